"""The search that all designs share: screen guesses, climb from the best, and repeat.

The large gains lie past tipping points, where no gradient leads. So each guess is also tried at
strengths that break the constraint. One that tips there is a start too: its climb looks for the
cheapest way to tip, and gives up if even that is infeasible.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import check_count
from ...training._internal import Memory, Point, Run
from .cliffs import find_cliffs
from .climb import Climb
from .problem import SearchProblem, Trial, as_array, ranked
from .starts import WORTHWHILE, choose_starts, steps_up


class SearchLimits(NamedTuple):
    """How hard a search tries."""

    rays: int
    """Guesses screened in each round."""
    starts: int
    """Climbs from feasible guesses in each round."""
    tipped_starts: int
    """Climbs from infeasible ones."""
    rounds: int
    cliffs: int
    """How often one climb may look for a cliff."""
    steps: int
    precision: float
    """Of the value, relatively."""
    temperatures: tuple[float, ...]
    """To anneal through."""


# By SearchProblem.size, which stands for the cost of one solve.
_BY_SIZE = {
    2e4: SearchLimits(48, 4, 8, 4, 60, 200, 1e-9, (0.3, 0.1, 0.02)),
    3e5: SearchLimits(12, 2, 2, 2, 10, 60, 1e-6, (0.2, 0.04)),
    float("inf"): SearchLimits(3, 1, 1, 1, 2, 20, 1e-4, (0.1,)),
}

ROUGH = 1e-4  # The precision of a climb that is not the best, or that follows a cliff.
# An infeasible end with this lead and at most this excess earns further rounds, up to this one.
_BIG_LEAD, _NEAR_MISS, _ROUNDS_FOR_A_MISS = 0.05, 0.6, 3
# A climb is given up if, at the pace of its last _WINDOW steps, _HORIZON times as many would
# not make it feasible, or the best.
_WINDOW, _HORIZON = 8, 6
_NEARLY = 1e-3  # An excess this small, with no lead left, is the best point seen from outside.
_SAME_POINT = 0.02  # Climbs this near, relatively, would end at the same place.


def limits_for(size: int, starts: int | None = None, steps: int | None = None) -> SearchLimits:
    """The default for a problem of this size, with the user's choices."""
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
        known: points to screen with the first round's guesses.
        rivals: feasible points that need no solve, and are no place to start from.
    """
    random, found = np.random.default_rng(torch.initial_seed()), list[Trial]()
    centers: list[Trial | None] = [None]
    untried: list[list[Trial]] = []
    for number in range(1, limits.rounds + 1):
        count = max(limits.rays // len(centers), 1)
        rays = [ray for at in centers for ray in _tried(problem, problem.rays(at, count, random))]
        # The last guess treats all alike, and so lets the smooth game choose among them.
        even = [trial.x for trial in ranked(rays[-1])[: limits.starts > 1]]
        rays += [[trial] for trial in problem.trials(known if number == 1 else [])]
        if not (best := ranked([*found, *rivals, *itertools.chain(*rays)])[:1]):
            break
        within = limits.starts if number == 1 else (limits.starts + 1) // 2
        chosen = choose_starts(problem, rays, best[0].value, within, limits.tipped_starts)
        # New guesses lie near the best plan. Those left from the first round keep the search wide.
        chosen += choose_starts(
            problem, untried, best[0].value, within // 2, limits.tipped_starts // 2
        )
        untried = [ray for ray in (untried or rays) if not any(t in chosen for t in ray)]
        starts = [trial.x for trial in chosen]
        if number == 1:
            starts += _annealed(run, name, problem, limits, starts[:within] + even)
        before = found[0].value if found else -np.inf
        ends = _ends(run, f"{name}, round {number}", problem, limits, starts, best)
        found = ranked([*found, *ends])
        miss, tips = _near_miss(ends, found[0].value), any(steps_up(problem, ray) for ray in rays)
        improved = found[0].value - before > WORTHWHILE * abs(found[0].value)
        if not (tips or miss) or not (improved or (miss and number < _ROUNDS_FOR_A_MISS)):
            break
        centers = [found[0], *miss]
    return found


def _tried(problem: SearchProblem, rays: Tensor) -> list[list[Trial]]:
    trials, width = problem.trials(rays.flatten(0, 1)), rays.shape[1]
    return [trials[k : k + width] for k in range(0, len(trials), width)]


def _near_miss(ends: list[Trial], best: float) -> list[Trial]:
    """The infeasible end, if any, that offers the most for how far it is from feasible."""
    ahead = [end for end in ends if end.value > best + _BIG_LEAD * abs(best) and end.excess > 0]
    near = [end for end in ahead if end.excess < _NEAR_MISS]
    return sorted(near, key=lambda end: (best - end.value) / end.excess)[:1]


def verified(
    run: Run, name: str, strict: SearchProblem, limits: SearchLimits, found: list[Trial]
) -> list[Trial]:
    """What was found at the ends of a margin, judged at errors between them too.

    The worst case is usually at an end. If it is not, the best points climb on.
    """
    points = [trial.x for trial in found[: limits.starts]]
    trials = strict.trials(points)
    claimed = found[0].value - WORTHWHILE * abs(found[0].value)
    if trials[0].feasible and trials[0].value >= claimed:
        return ranked(trials)
    return climb_from(run, f"{name}, whole margin", strict, limits, points, ranked(trials))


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
    return ranked(_ends(run, name, problem, limits, starts, rivals))


def _ends(
    run: Run,
    name: str,
    problem: SearchProblem,
    limits: SearchLimits,
    starts: Sequence[np.ndarray],
    rivals: Sequence[Trial],
) -> list[Trial]:
    climbs = _ClimbGroup(problem, limits, starts, max((t.value for t in rivals), default=-np.inf))
    run.repeat(name, climbs, limits.steps)
    ends = [each.here for each in climbs.climbs]
    return [*ends, *(Trial(t.x, t.value, t.excess) for t in rivals)]


def _annealed(
    run: Run, name: str, problem: SearchProblem, limits: SearchLimits, points: list[np.ndarray]
) -> list[np.ndarray]:
    """Where climbs from these points end as attention is made smooth, and then less so.

    Exact attention is flat in its price over whole intervals, and has a kink for each neighbor.
    """
    rough = limits._replace(precision=max(limits.precision, ROUGH), cliffs=0)
    ends: list[np.ndarray] = []
    for temperature in limits.temperatures:
        if (smooth := problem.smoothed(temperature)) is not None:
            stage = f"{name}, temperature {temperature:g}"
            ends = [end.x for end in climb_from(run, stage, smooth, rough, ends or points)]
    return ends


@dataclass
class _ClimbGroup:
    """Several climbs in step with each other, so that their trials share a solve."""

    problem: SearchProblem
    limits: SearchLimits
    starts: Sequence[np.ndarray]
    rival: float
    """The best feasible value before they start."""
    climbs: list[Climb] = field(default_factory=list)

    def load_state(self, memory: Memory) -> None:
        if memory:
            self.climbs = list(map(Climb.from_state, memory["climbs"]))
            return
        starts, scale = self.problem.trials(self.starts, gradients=True), self.problem.scale
        self.climbs = [Climb.start(trial, as_array(scale)) for trial in starts if trial.solved]

    def state(self) -> Memory:
        return {"climbs": [each.state() for each in self.climbs]}

    def step(self) -> tuple[Point, bool]:
        climbs, scale = self.climbs, as_array(self.problem.scale)
        self._step(climbs, scale)
        best = next(iter(ranked(each.here for each in climbs)), None)
        x, slope = map(torch.tensor, (0 * scale,) * 2 if best is None else (best.x, best.gradient))
        running = sum(not each.done for each in climbs)
        watched: dict[str, Tensor | float] = {"unknowns": x, "climbs": running}
        return Point(x, -self._best(climbs), -slope, watched=watched), not running

    def _best(self, climbs: list[Climb]) -> float:
        return max([self.rival, *(each.here.value for each in climbs if each.here.feasible)])

    def _step(self, climbs: list[Climb], scale: np.ndarray) -> None:
        problem, high, best = self.problem, as_array(self.problem.high), self._best(climbs)
        moves, points = [], []
        for each in climbs:
            each.done = each.done or _is_hopeless(each, climbs, best, scale)
            step = (
                None if each.done else each.propose(scale, high, best, self._tolerance(each, best))
            )
            if step:
                x = (each.here.x + step.d * scale).clip(0.0, high)
                x[step.d <= -each.here.x / scale] = 0.0  # Exactly, in spite of rounding.
                moves.append((each, step))
                points.append(problem.retract(x) if each.here.feasible else x)
        trials = problem.trials(points, gradients=True)
        suspects = {
            k: (each.here.x, trial)
            for k, ((each, _), trial) in enumerate(zip(moves, trials, strict=True))
            if trial.solved
            and each.cliff_searches < self.limits.cliffs
            and not (each.here.feasible and each.improves(trial, best))
            and each.is_surprised(trial)
        }
        cliffs = dict(zip(suspects, find_cliffs(problem, list(suspects.values())), strict=True))
        for k, ((each, step), trial) in enumerate(zip(moves, trials, strict=True)):
            if cliff := cliffs.get(k):
                each.cliff_searches += 1
                each.avoid(cliff, step, scale)
            else:
                each.learn(trial, step, scale, best)

    def _tolerance(self, each: Climb, best: float) -> float:
        if not each.here.feasible:
            return ROUGH * each.here.excess
        precise = each.here.value >= best and not each.cliff_searches
        precision = self.limits.precision if precise else max(self.limits.precision, ROUGH)
        return precision * abs(best) + self.problem.resolution


def _is_hopeless(each: Climb, climbs: list[Climb], best: float, scale: np.ndarray) -> bool:
    here = each.here
    lead = here.value - best
    if not here.feasible and (lead <= 0 or (lead < ROUGH * abs(best) and here.excess < _NEARLY)):
        return True
    for other in climbs:
        if other.here.feasible == here.feasible and other.merit > each.merit:
            near = np.linalg.norm((other.here.x - here.x) / scale) < _SAME_POINT * each.length
            if near and not other.done:
                return True
    if len(each.history) <= _WINDOW:
        return False
    needed = best - here.value if here.feasible else here.excess
    return _HORIZON * (each.merit - each.history[-1 - _WINDOW]) < needed
