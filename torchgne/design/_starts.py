"""Choosing, among the guesses that were tried, those to climb from.

A ray is one guess at several rising strengths.
"""

import itertools
from typing import Any

import numpy as np
import torch

from ._problem import Problem, Trial, as_array, ranked

WORTHWHILE = 2e-3  # The least relative gain that earns a climb, or another round.
_STEP_IN_SLOPE = 1.3  # A ray whose slope falls by this factor has just passed a tipping point.
_TIPPED = 1.5  # Guesses count as alike if the same players invest this many times their least.


def choose_starts(
    problem: Problem, rays: list[list[Trial]], rival: float, within: int, beyond: int
) -> list[Trial]:
    """So many feasible points to climb from, and so many infeasible ones that beat the rival."""
    feasible: list[tuple[Any, Trial]] = []
    infeasible: list[tuple[Any, Trial]] = []
    for ray in rays:
        ray = [trial for trial in ray if trial.solved]
        feasible += [(-_promise(ray, best), best) for best in ranked(ray)[:1]]
        ahead = [t for t in ray if not t.feasible and t.value > rival + WORTHWHILE * abs(rival)]
        steps, others = steps_up(problem, ray), 1 if len(ray) == 1 else problem.smooth_starts
        chosen = [t for k, t in enumerate(ahead) if t in steps or k < others]
        infeasible += [((t not in steps, round(t.excess, 3), -t.value), t) for t in chosen]
    return _varied(problem, feasible, within) + _varied(problem, infeasible, beyond)


def _promise(ray: list[Trial], best: Trial) -> float:
    """The value that the ray has where it meets the constraint, by interpolation."""
    after = ray[min(ray.index(best) + 1, len(ray) - 1)]
    if after.feasible or after.value < best.value:
        return best.value
    return best.value + (after.value - best.value) * best.excess / (best.excess - after.excess)


def steps_up(problem: Problem, ray: list[Trial]) -> list[Trial]:
    """The trials at which the ray has just taken a step up: investment rose, then levelled off."""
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


def _varied(problem: Problem, candidates: list[tuple[Any, Trial]], count: int) -> list[Trial]:
    """The first by their keys, taking turns among those that tip different players."""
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
