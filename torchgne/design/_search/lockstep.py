"""Several climbs that take their steps together, so that their trials share one solve.

In each step, the climbs that cannot win are given up, and each of the others proposes a point. All
points are solved as one batch. A climb whose point is far worse than it predicted looks for a
cliff on the way there; every other climb learns from its point, and moves to it if it is better.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ...training._internal import Memory, Point
from .cliffs import find_cliffs
from .climb import Climb
from .problem import SearchProblem, Trial, as_array, ranked
from .quadratic import QuadraticStep

ROUGH = 1e-4  # The precision of a climb that is not the best, or that follows a cliff.
# A climb is given up if, at the pace of its last _WINDOW steps, _HORIZON times as many would
# not make it feasible, or the best.
_WINDOW, _HORIZON = 8, 6
# A climb with an excess this small and no lead is only nearing the best point from outside.
_NEARLY_FEASIBLE = 1e-3
_SAME_POINT = 0.02  # Climbs this near each other, relatively, would end at the same place.


@dataclass
class Lockstep:
    """The climbs from some starts, as a method that ``Run.repeat`` can step, save and resume."""

    problem: SearchProblem
    starts: Sequence[np.ndarray]
    rival: float
    """The best feasible value before the climbs start."""
    precision: float
    most_cliff_searches: int
    climbs: list[Climb] = field(default_factory=list)

    def load_state(self, memory: Memory) -> None:
        if memory:
            self.climbs = [Climb.from_state(state) for state in memory["climbs"]]
            return
        starts, scale = self.problem.trials(self.starts, gradients=True), self.problem.scale
        self.climbs = [Climb.start(trial, as_array(scale)) for trial in starts if trial.solved]

    def state(self) -> Memory:
        return {"climbs": [climb.state() for climb in self.climbs]}

    def step(self) -> tuple[Point, bool]:
        """Advance every climb. Return the best point, for the log, and whether all are done."""
        scale = as_array(self.problem.scale)
        self._advance(scale)
        if feasible := ranked(climb.here for climb in self.climbs):
            x, gradient = torch.tensor(feasible[0].x), torch.tensor(feasible[0].gradient)
        else:
            x = gradient = torch.tensor(np.zeros_like(scale))
        running = sum(not climb.done for climb in self.climbs)
        watched: dict[str, Tensor | float] = {"unknowns": x, "climbs": running}
        # A run minimizes, so its loss is minus the value.
        return Point(x, -self._best_value(), -gradient, watched=watched), not running

    def _best_value(self) -> float:
        return max([self.rival, *(c.here.value for c in self.climbs if c.here.feasible)])

    def _advance(self, scale: np.ndarray) -> None:
        best = self._best_value()
        moves: list[tuple[Climb, QuadraticStep]] = []
        points = []
        for climb in self.climbs:
            climb.done = climb.done or self._is_hopeless(climb, best, scale)
            if climb.done:
                continue
            high = self.problem.high_from(climb.here)
            if step := climb.propose(scale, high, best, self._tolerance(climb, best)):
                moves.append((climb, step))
                points.append(self._destination(climb.here, step, scale, high))
        trials = self.problem.trials(points, gradients=True)

        falls = {
            k: (climb.here.x, trial)
            for k, ((climb, _), trial) in enumerate(zip(moves, trials, strict=True))
            if self._may_have_fallen(climb, trial, best)
        }
        cliffs = dict(zip(falls, find_cliffs(self.problem, list(falls.values())), strict=True))
        for k, ((climb, step), trial) in enumerate(zip(moves, trials, strict=True)):
            if cliff := cliffs.get(k):
                climb.avoid(cliff, step, scale)
            else:
                climb.learn(trial, step, scale, best)

    def _destination(
        self, here: Trial, step: QuadraticStep, scale: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        x = (here.x + step.d * scale).clip(0.0, high)
        x[step.d <= -here.x / scale] = 0.0  # A step to the bound ends on it, in spite of rounding.
        return self.problem.retract(x) if here.feasible else x

    def _may_have_fallen(self, climb: Climb, trial: Trial, best: float) -> bool:
        """Whether to look for a cliff between the climb and this trial."""
        return (
            trial.solved
            and climb.cliff_searches < self.most_cliff_searches
            and not (climb.here.feasible and climb.improves(trial, best))
            and climb.is_surprised(trial)
        )

    def _tolerance(self, climb: Climb, best: float) -> float:
        """The least gain in merit for which this climb takes another step."""
        if not climb.here.feasible:
            return ROUGH * climb.here.excess
        precise = climb.here.value >= best and not climb.cliff_searches
        precision = self.precision if precise else max(self.precision, ROUGH)
        return precision * abs(best) + self.problem.resolution

    def _is_hopeless(self, climb: Climb, best: float, scale: np.ndarray) -> bool:
        """Whether the climb has lost its lead, trails another one closely, or is too slow."""
        here = climb.here
        if not here.feasible:
            lead = here.value - best
            if lead <= 0 or (lead < ROUGH * abs(best) and here.excess < _NEARLY_FEASIBLE):
                return True
        for other in self.climbs:
            if other.here.feasible == here.feasible and other.merit > climb.merit:
                distance = np.linalg.norm((other.here.x - here.x) / scale)
                if distance < _SAME_POINT * climb.length and not other.done:
                    return True
        if len(climb.history) <= _WINDOW:
            return False
        needed = best - here.value if here.feasible else here.excess
        return _HORIZON * (climb.merit - climb.history[-1 - _WINDOW]) < needed
