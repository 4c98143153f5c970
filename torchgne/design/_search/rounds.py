"""The outer loop of the search: screen guesses, climb from the best, and repeat.

A ray is one guess, tried at several rising strengths. Each round does this:

1. It solves the game at every point of some rays. The first round's rays are spread widely, and
   later ones lie around the best point so far.
2. It climbs from the best feasible points. In the first round it also climbs with smooth attention
   at falling temperatures (annealing), and starts from where that leads.
3. It climbs from infeasible points at which a ray has just tipped the network. The large gains lie
   past such tipping points, where no gradient leads. These climbs look for the cheapest way to
   stay tipped, and give up if even that is infeasible.

Another round follows only while tipping points are in sight and the best value still rises.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import check_count
from ...training._internal import Run
from .lockstep import ROUGH, Lockstep
from .problem import SearchProblem, Trial, as_array, ranked
from .starts import WORTHWHILE, choose_starts, just_tipped


class SearchLimits(NamedTuple):
    """How hard a search tries."""

    rays: int
    """The number of guesses that are screened in each round."""
    starts: int
    """The number of climbs from feasible guesses in each round."""
    tipped_starts: int
    """The number of climbs from infeasible guesses in each round."""
    rounds: int
    cliffs: int
    """How often one climb may look for a cliff."""
    steps: int
    """The most steps that one climb may take."""
    precision: float
    """The relative gain in value below which the best climb stops."""
    temperatures: tuple[float, ...]
    """The falling temperatures of annealing."""


# The limits up to each ``SearchProblem.size``, which stands for the cost of one solve.
_BY_SIZE = {
    2e4: SearchLimits(
        rays=48,
        starts=4,
        tipped_starts=8,
        rounds=4,
        cliffs=60,
        steps=200,
        precision=1e-9,
        temperatures=(0.3, 0.1, 0.02),
    ),
    3e5: SearchLimits(
        rays=12,
        starts=2,
        tipped_starts=2,
        rounds=2,
        cliffs=10,
        steps=60,
        precision=1e-6,
        temperatures=(0.2, 0.04),
    ),
    float("inf"): SearchLimits(
        rays=3,
        starts=1,
        tipped_starts=1,
        rounds=1,
        cliffs=2,
        steps=20,
        precision=1e-4,
        temperatures=(0.1,),
    ),
}

# A near miss is a climb that ends infeasible, but far ahead of the best. It earns more rounds.
_LEAD_OF_A_MISS = 0.05  # Its value exceeds the best by at least this share.
_EXCESS_OF_A_MISS = 0.6  # It breaks the constraint by at most this share.
_ROUNDS_FOR_A_MISS = 3  # After this round, only a better value keeps the search going.


def limits_for(size: int, starts: int | None = None, steps: int | None = None) -> SearchLimits:
    """The limits for a problem of this size, changed by the user's ``starts`` and ``steps``."""
    default = next(limits for most, limits in _BY_SIZE.items() if size <= most)
    for name, count in {"starts": starts, "steps": steps}.items():
        if count is not None:
            check_count(name, count)
    starts = starts or default.starts
    return default._replace(
        rays=default.rays * starts // default.starts,
        starts=starts,
        tipped_starts=default.tipped_starts * starts // default.starts,
        steps=steps or default.steps,
    )


def search(
    run: Run,
    name: str,
    problem: SearchProblem,
    limits: SearchLimits,
    known: Sequence[np.ndarray],
    rivals: Sequence[Trial] = (),
) -> list[Trial]:
    """The feasible points found, the best first.

    Args:
        name: what the run's stages are called, in its log and its checkpoint.
        known: points to screen with the first round's guesses.
        rivals: feasible points that need no solve, and are no place to start from.
    """
    random = np.random.default_rng(torch.initial_seed())
    found: list[Trial] = []
    centers: list[Trial | None] = [None]
    untried: list[list[Trial]] = []
    for number in range(1, limits.rounds + 1):
        first, count = number == 1, max(limits.rays // len(centers), 1)
        rays = [ray for at in centers for ray in _tried(problem, problem.rays(at, count, random))]
        uniform_ray = rays[-1]
        if first:
            rays += [[trial] for trial in problem.trials(known)]
        if not (feasible := ranked([*found, *rivals, *itertools.chain(*rays)])):
            break
        best = feasible[0]

        within = limits.starts if first else (limits.starts + 1) // 2
        beyond = limits.tipped_starts
        chosen = choose_starts(problem, rays, best.value, within, beyond)
        # New guesses lie near the best plan. Those left from the first round keep the search wide.
        chosen += choose_starts(problem, untried, best.value, within // 2, beyond // 2)
        untried = [ray for ray in (untried or rays) if not any(t in chosen for t in ray)]
        starts = [trial.x for trial in chosen]
        if first:
            to_anneal = starts[:within]
            if limits.starts > 1:
                # This guess treats all alike, and so lets the smooth game choose among them.
                to_anneal += [trial.x for trial in ranked(uniform_ray)[:1]]
            starts += _annealed(run, name, problem, limits, to_anneal)

        before = found[0].value if found else -np.inf
        ends = _climb_ends(run, f"{name}, round {number}", problem, limits, starts, [best])
        found = ranked([*found, *ends])
        miss = _near_miss(ends, found[0].value)
        tipping_in_sight = miss or any(just_tipped(problem, ray) for ray in rays)
        improved = found[0].value - before > WORTHWHILE * abs(found[0].value)
        promising = improved or (miss and number < _ROUNDS_FOR_A_MISS)
        if not (tipping_in_sight and promising):
            break
        centers = [found[0], *miss]
    return found


def exchange(
    run: Run,
    name: str,
    problem: SearchProblem,
    limits: SearchLimits,
    found: list[Trial],
    neighbors: Callable[[Trial], Tensor],
) -> list[Trial]:
    """Climb from the best of the rays that ``neighbors`` gives for the best point, while it gains.

    That makes the moves which no climb can, such as funding one player in place of another.
    """
    for number in range(1, limits.steps + 1):
        best = found[0]
        rays = _tried(problem, neighbors(best))
        chosen = choose_starts(problem, rays, best.value, limits.starts, limits.tipped_starts // 2)
        starts = [trial.x for trial in chosen]
        found = climb_from(run, f"{name}, exchange {number}", problem, limits, starts, found)
        if found[0].value - best.value <= ROUGH * abs(best.value) + problem.resolution:
            break
    return found


def _tried(problem: SearchProblem, rays: Tensor) -> list[list[Trial]]:
    """The trials along each of the rays ``[rays, strengths, n]``."""
    trials, width = problem.trials(rays.flatten(0, 1)), rays.shape[1]
    return [trials[k : k + width] for k in range(0, len(trials), width)]


def _near_miss(ends: list[Trial], best: float) -> list[Trial]:
    """The infeasible end, if any, that offers the most for how far it is from feasible."""
    ahead = [
        end for end in ends if end.value > best + _LEAD_OF_A_MISS * abs(best) and end.excess > 0
    ]
    near = [end for end in ahead if end.excess < _EXCESS_OF_A_MISS]
    return sorted(near, key=lambda end: (best - end.value) / end.excess)[:1]


def verified(
    run: Run, name: str, whole_margin: SearchProblem, limits: SearchLimits, found: list[Trial]
) -> list[Trial]:
    """What was found at the ends of a margin, judged at errors between them too.

    The worst case is usually at an end. If it is not, the best points climb on.
    """
    points = [trial.x for trial in found[: limits.starts]]
    trials = whole_margin.trials(points)
    claimed = found[0].value - WORTHWHILE * abs(found[0].value)
    if trials[0].feasible and trials[0].value >= claimed:
        return ranked(trials)
    return climb_from(run, f"{name}, whole margin", whole_margin, limits, points, ranked(trials))


def earlier_points(run: Run, size: int) -> list[np.ndarray]:
    """The points in a checkpoint that holds one climb in each stage, as release 0.1 wrote it."""
    stages = [stage for stage in run.saved if "climbs" not in stage.memory]
    return [as_array(stage.x) for stage in stages if stage.x.shape == (size,)]


def climb_from(
    run: Run,
    name: str,
    problem: SearchProblem,
    limits: SearchLimits,
    starts: Sequence[np.ndarray],
    rivals: Sequence[Trial] = (),
) -> list[Trial]:
    """The feasible ends of climbs from these points, with the ``rivals``; the best first."""
    return ranked(_climb_ends(run, name, problem, limits, starts, rivals))


def _climb_ends(
    run: Run,
    name: str,
    problem: SearchProblem,
    limits: SearchLimits,
    starts: Sequence[np.ndarray],
    rivals: Sequence[Trial],
) -> list[Trial]:
    """Where climbs from these points end, feasible or not, followed by the ``rivals``."""
    rival = max((trial.value for trial in rivals), default=-np.inf)
    lockstep = Lockstep(problem, starts, rival, limits.precision, limits.cliffs)
    run.repeat(name, lockstep, limits.steps)
    ends = [climb.here for climb in lockstep.climbs]
    return [*ends, *(Trial(t.x, t.value, t.excess) for t in rivals)]


def _annealed(
    run: Run, name: str, problem: SearchProblem, limits: SearchLimits, points: list[np.ndarray]
) -> list[np.ndarray]:
    """Where climbs from these points end as attention is made smooth, and then less so.

    Exact attention is flat in its price over whole intervals, and has a kink for each neighbor.
    Smooth attention shows a climb the way across both. That pays in large games with a subsidy on
    attention, where few guesses can be screened; in small games it gains nothing.
    """
    rough = limits._replace(precision=max(limits.precision, ROUGH), cliffs=0)
    ends: list[np.ndarray] = []
    for temperature in limits.temperatures:
        if (smooth := problem.smoothed(temperature)) is not None:
            stage = f"{name}, temperature {temperature:g}"
            ends = [end.x for end in climb_from(run, stage, smooth, rough, ends or points)]
    return ends
