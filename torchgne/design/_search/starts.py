"""Where climbs start: guesses at whom to favor, and the choice among them once they are tried.

A network is cheapest to tip through a few who watch each other, so many guesses favor one group or
one neighborhood. Each is tried along a ray, which is that guess at several rising strengths. A ray
offers its best feasible point as a start, and any infeasible point at which it has just tipped.
"""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import Groups, graph_of
from ...training._internal import ProcessGroup
from .._setting import Setting
from .problem import SearchProblem, Trial, as_array, ranked

# The standard deviations of the logarithm of random weights: from nearly even to a few groups.
_SPREADS = (0.5, 1.5, 3.0)
_KEPT = (0.2, 0.8)  # The range of the share that the best plan has in a mixture.
WORTHWHILE = 2e-3  # The least relative gain that earns a climb, or another round.
_STEP_IN_SLOPE = 1.3  # A ray whose slope falls by this factor has just passed a tipping point.
_TIPPED = 1.5  # A player counts as tipped who invests this many times their least in any guess.


def initial_allocations(
    setting: Setting,
    ranks: ProcessGroup,
    groups: Groups,
    promise: Tensor,
    best: Tensor | None,
    count: int,
    random: np.random.Generator,
) -> Tensor:
    """About ``count`` weightings of the groups, ``[K, G]``, each with a sum of 1.

    The first is in proportion to the promise. Others favor one group alone, or one with its
    neighbors, and the rest are random. If there is a ``best`` plan so far, they are mixed into
    it, to tip one cluster more than it does.

    Args:
        promise: ``[G]``, the worth of a unit for each group; minus infinity if it may get none.
    """
    usable = promise > -torch.inf
    order = promise.argsort(descending=True, stable=True)[: int(usable.sum())]
    if best is not None:
        order = order[torch.from_numpy(random.permutation(len(order))).to(order)]
    leaders = order[: max(2 * count // 5, 1)]
    alone = (leaders[:, None] == torch.arange(len(promise), device=leaders.device)).to(promise)
    near = _normalized(
        groups.sum(_ties(setting, ranks, alone[:, groups.member_of])).square() * usable
    )
    found = [promise.clamp_min(0.0)[None], alone, alone / 2 + near]
    random_count = min(count - 1 - 2 * len(alone), count // 3) if len(order) > 1 else 0
    spreads = np.resize(_SPREADS, max(random_count, 0))[:, None]
    found.append(torch.from_numpy(random.lognormal(0, spreads, (len(spreads), len(promise)))))
    weights = _normalized(torch.cat([part.to(promise) for part in found]) * usable)
    if best is not None:
        kept = torch.from_numpy(random.uniform(*_KEPT, (len(weights), 1))).to(weights)
        weights = kept * _normalized(best) + (1 - kept) * weights
    return weights if len(order) > 1 else usable[None].to(weights)


def _ties(setting: Setting, ranks: ProcessGroup, chosen: Tensor) -> Tensor:
    """``[K, N]``: how strongly each player is tied to the chosen ones, in either direction."""
    game, graph = setting.game, graph_of(setting.game)
    coupling = (game.influence / graph.at_player(game.cost)).sum_to_size(graph.edge_shape)
    watchers = graph.sum_by_player(coupling * graph.at_neighbor(chosen))
    return ranks.sum(watchers + graph.sum_by_neighbor(coupling * graph.at_player(chosen)))


def _normalized(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny)


def choose_starts(
    problem: SearchProblem, rays: list[list[Trial]], rival: float, within: int, beyond: int
) -> list[Trial]:
    """The trials to climb from.

    Up to ``within`` of them are feasible. Up to ``beyond`` are not, but exceed the ``rival`` value.
    """
    # Each candidate comes with a key to sort by, the lowest first.
    feasible: list[tuple[Any, Trial]] = []
    infeasible: list[tuple[Any, Trial]] = []
    for ray in rays:
        ray = [trial for trial in ray if trial.solved]
        feasible += [(-_value_at_constraint(ray, best), best) for best in ranked(ray)[:1]]
        ahead = [t for t in ray if not t.feasible and t.value > rival + WORTHWHILE * abs(rival)]
        tipped = just_tipped(problem, ray)
        untipped_starts = 1 if len(ray) == 1 else problem.untipped_starts
        chosen = [t for k, t in enumerate(ahead) if t in tipped or k < untipped_starts]
        infeasible += [((t not in tipped, round(t.excess, 3), -t.value), t) for t in chosen]
    return _varied(problem, feasible, within) + _varied(problem, infeasible, beyond)


def _value_at_constraint(ray: list[Trial], best: Trial) -> float:
    """The value that the ray has where it meets the constraint, by interpolation."""
    after = ray[min(ray.index(best) + 1, len(ray) - 1)]
    if after.feasible or after.value < best.value:
        return best.value
    return best.value + (after.value - best.value) * best.excess / (best.excess - after.excess)


def just_tipped(problem: SearchProblem, ray: list[Trial]) -> list[Trial]:
    """The trials just past a tipping point: investment rose steeply to them, then levelled off."""
    ray, scale = [trial for trial in ray if trial.solved], as_array(problem.scale)
    if len(ray) < 3:
        return []
    strength = np.diff([(trial.x / scale).sum() for trial in ray])
    rise = np.diff([trial.investment for trial in ray])
    slopes = np.divide(rise, strength, out=np.zeros_like(rise), where=strength > 0)
    # The last has nothing after it, and is held against the one before.
    after = np.append(slopes[1:], _STEP_IN_SLOPE * slopes[-2])
    steep = (slopes > _STEP_IN_SLOPE * after) & (slopes > 0) & np.append(strength[1:] > 0, True)
    return list(itertools.compress(ray[1:], steep))


def _varied(problem: SearchProblem, candidates: list[tuple[Any, Trial]], count: int) -> list[Trial]:
    """Up to ``count`` of the candidates.

    Half are the first by their keys. The rest are taken in turn from sets that tip different
    players, so that the climbs do not all end at one point.
    """
    # Equal values mostly come from mirror images.
    distinct = {f"{t.value:.9e} {t.excess:.6f}": (key, t) for key, t in reversed(candidates)}
    trials = [trial for _, trial in sorted(distinct.values(), key=lambda pair: pair[0])]
    if len(trials) <= count:
        return trials
    u = problem.ranks.sum(torch.stack([t.u.sum(0) for t in trials if t.u is not None]))
    kinds: dict[bytes, list[Trial]] = {}
    for trial, tipped in zip(trials, (u > _TIPPED * u.amin(0)).cpu().numpy(), strict=True):
        if trial.value > 0:
            kinds.setdefault(tipped.tobytes(), []).append(trial)
    turns = filter(None, itertools.chain(*itertools.zip_longest(*kinds.values())))
    return list(dict.fromkeys([*trials[: (count + 1) // 2], *turns, *trials]))[:count]
