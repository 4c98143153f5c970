"""One local search: sequential quadratic programming in a trust region, along any cliffs.

Each step d solves a quadratic model of the problem at the present point x:

    maximize    g . d - d . H d / 2
    subject to  excess + a . d <= 0,   0 <= x + d <= high,   |d_i| <= radius,
                normal . (x + d - at) >= clearance   for each known cliff.

Here g and a are the gradients of the value and of the excess, and H is a quasi-Newton estimate of
the curvature. If the step gains, it is taken and the radius may grow. Otherwise the radius shrinks.
A step that falls off a cliff adds that cliff's tangent plane to the constraints.

A feasible climb raises the value and stays feasible. One that starts infeasible, typically past a
tipping point and over budget, first swaps the two roles: it lowers the excess and keeps its value
above that of the best feasible plan, its rival. What a climb is raising at present is its merit.

Lengths here are in units of ``SearchProblem.scale``.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .cliffs import Cliff
from .problem import Trial
from .quadratic import MOST_DENSE, QuadraticStep, best_step, updated_curvature

# These are shares of the length of the starting point.
_FIRST_RADIUS, _LEAST_RADIUS = 0.25, 1e-7
_LEAST_CLEARANCE = 1e-5  # The distance to keep from a cliff, so that rounding cannot cross it.
_NEARBY = 0.02  # The tangent of a cliff that was found this near is still accurate.

# The next radius, as a multiple of the last step's length.
_GROW, _SHRINK, _SHRINK_AT_CLIFF = 2.0, 0.3, 0.8
# A step along the very tangent of a curved cliff would fall, so it keeps this many radii away.
_CLEARANCE = 0.04
_PARALLEL = 0.995  # The cosine from which a new tangent replaces an old one.
_MOST_CLIFFS = 16
# This share of the first curvature is always added, to keep the program well conditioned.
_LEAST_CURVATURE = 1e-3
_INSIDE = 1e-10  # A step aims at an excess of minus this, so that rounding leaves it feasible.
_CAUTION = 1.2  # How many times the constraint's expected curvature a step allows for.
_LEAD_SPENT = 0.5  # The share of its lead that one step toward feasibility may give up.
_SURPRISE = 0.25  # An error below this share of the predicted change is put down to curvature.
_SMALLEST_JUMP = 1e-3  # Jumps below this share of the value are not worth finding.


@dataclass
class Climb:
    """The state of one local search."""

    here: Trial
    """The present point. It has both gradients, but no ``u``, which would take much memory."""
    length: float
    """The length of the starting point, by which all other lengths are judged."""
    radius: float
    """The most by which the next step may change any unknown."""
    curvature: np.ndarray | None = None
    """H of the model; None until a step has measured it."""
    constraint_curvature: float = 0.0
    """How far the constraint lay beyond its linear model, per squared length of step."""
    cliffs: list[Cliff] = field(default_factory=list)
    cliff_searches: int = 0
    """How many cliffs the climb has located, including those that it has since forgotten."""
    history: list[float] = field(default_factory=list)
    """The merit after each step since the climb became feasible, or since its start."""
    restarted_at: float | None = None
    """The merit at the last restart."""
    done: bool = False

    @classmethod
    def start(cls, trial: Trial, scale: np.ndarray) -> "Climb":
        length = float(np.linalg.norm(trial.x / scale)) or 1.0
        return cls(replace(trial, u=None), length, _FIRST_RADIUS * length)

    @property
    def merit(self) -> float:
        """What the climb is raising: the value, or while it is infeasible, minus the excess."""
        return self.here.value if self.here.feasible else -self.here.excess

    def propose(
        self, scale: np.ndarray, high: np.ndarray, rival: float, tolerance: float
    ) -> QuadraticStep | None:
        """The next step, or None if none promises to raise the merit by ``tolerance``.

        ``rival`` is the best feasible value so far.
        """
        g, a = self._gradients(self.here, scale)
        room = -self.here.excess - _INSIDE  # How much the constrained quantity may rise.
        if not self.here.feasible:
            room = _LEAD_SPENT * min(self.here.value - rival, abs(self.here.value))
        while g.any() and self.radius > _LEAST_RADIUS * self.length:
            step = self._best_step(g, a, room, scale, high)
            if step and self.constraint_curvature and step.multipliers[0]:
                allowance = _CAUTION * self.constraint_curvature * (step.d @ step.d)
                step = self._best_step(g, a, room - allowance, scale, high)
            if step and g @ step.d > tolerance:
                return step
            # Clearances and the allowance shrink with the radius, so a shorter step may gain.
            shorter_may_gain = not step or self.cliffs or self.constraint_curvature
            if not shorter_may_gain or np.abs(g).sum() * self.radius < tolerance:
                break
            self.radius *= _SHRINK
        if self._restart(scale, tolerance):
            return self.propose(scale, high, rival, tolerance)
        self.done = True
        return None

    def is_surprised(self, trial: Trial) -> bool:
        """Whether the trial is so much worse than predicted that a jump may lie between."""
        here, d = self.here, trial.x - self.here.x
        predicted_gain, predicted_excess = d @ here.gradient, d @ here.excess_gradient
        shortfall = here.value + predicted_gain - trial.value
        overrun = trial.excess - here.excess - predicted_excess
        return bool(
            shortfall > _SURPRISE * abs(predicted_gain) + _SMALLEST_JUMP * abs(here.value)
            or (trial.excess > 0 and overrun > _SURPRISE * abs(predicted_excess) + _SMALLEST_JUMP)
        )

    def improves(self, trial: Trial, rival: float) -> bool:
        """Whether the trial has more merit than the present point, and keeps the constraint."""
        if self.here.feasible:
            return trial.feasible and trial.value > self.here.value
        return trial.value > rival and trial.excess < self.here.excess

    def avoid(self, cliff: Cliff, step: QuadraticStep, scale: np.ndarray) -> None:
        """Take note of the cliff off which this step fell."""
        normal = cliff.normal * scale / np.linalg.norm(cliff.normal * scale)
        others = [old for old in self.cliffs if old.normal @ normal < _PARALLEL]
        self.cliffs = [*others, Cliff(cliff.at, normal)][-_MOST_CLIFFS:]
        self.cliff_searches += 1
        self.radius = _SHRINK_AT_CLIFF * float(np.abs(step.d).max())
        self.history.append(self.merit)

    def learn(self, trial: Trial, step: QuadraticStep, scale: np.ndarray, rival: float) -> None:
        """Update the model from a step that crossed no cliff, and take it if it is better."""
        here, step_length = self.here, float(np.abs(step.d).max())
        if trial.solved and (s := (trial.x - here.x) / scale).any():
            (g, a), (new_g, new_a) = (self._gradients(end, scale) for end in (here, trial))
            # How much the gradient of the Lagrangian fell along the step.
            fall = g - new_g - step.multipliers[0] * (a - new_a)
            self.curvature = updated_curvature(self._curvature(g), s, fall)
            change = trial.excess - here.excess if here.feasible else here.value - trial.value
            error = change - a @ step.d
            self.constraint_curvature = (
                float(error / (step.d @ step.d)) if error > _INSIDE / 2 else 0.0
            )
        if self.improves(trial, rival):
            self.here, self.radius = (
                replace(trial, u=None),
                max(_GROW * step_length, self.radius / 2),
            )
            if trial.feasible and not here.feasible:
                self.curvature, self.constraint_curvature, self.history = None, 0.0, []
                self.radius = max(self.radius, _FIRST_RADIUS * self.length / 2)
        else:
            self.radius = _SHRINK * step_length
        self.history.append(self.merit)

    def state(self) -> dict[str, Any]:
        """The climb as plain data. The keys are part of the checkpoint format, and never change."""
        here = self.here
        plain = {
            "here": {
                "x": here.x,
                "value": here.value,
                "excess": here.excess,
                "gradient": here.gradient,
                "excess_gradient": here.excess_gradient,
                "investment": here.investment,
            },
            "length": self.length,
            "radius": self.radius,
            "curvature": self.curvature,
            "bend": self.constraint_curvature,
            "cliffs": [[cliff.at, cliff.normal] for cliff in self.cliffs],
            "searches": self.cliff_searches,
            "history": self.history,
            "restarted_at": self.restarted_at,
            "done": self.done,
        }
        return tree_map_only((np.ndarray, np.generic), torch.tensor, plain)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Climb":
        plain = tree_map_only(Tensor, lambda values: values.cpu().numpy(), state)
        here = plain["here"]
        return cls(
            here=Trial(
                x=here["x"],
                value=here["value"],
                excess=here["excess"],
                gradient=here["gradient"],
                excess_gradient=here["excess_gradient"],
                investment=here["investment"],
            ),
            length=plain["length"],
            radius=plain["radius"],
            curvature=plain["curvature"],
            constraint_curvature=plain["bend"],
            cliffs=[Cliff(at, normal) for at, normal in plain["cliffs"]],
            cliff_searches=plain["searches"],
            history=plain["history"],
            restarted_at=plain["restarted_at"],
            done=plain["done"],
        )

    def _gradients(self, trial: Trial, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients g of the merit and a of the constrained quantity, in scaled units."""
        assert trial.gradient is not None and trial.excess_gradient is not None
        value, excess = trial.gradient * scale, trial.excess_gradient * scale
        return (value, excess) if self.here.feasible else (-excess, -value)

    def _curvature(self, g: np.ndarray) -> np.ndarray:
        """The curvature H. At first, it makes a free step as long as the starting point."""
        if self.curvature is not None:
            return self.curvature
        return np.asarray(_identity(len(g)) * np.linalg.norm(g) / self.length)

    def _best_step(
        self, g: np.ndarray, a: np.ndarray, room: float, scale: np.ndarray, high: np.ndarray
    ) -> QuadraticStep | None:
        """The best step with ``a . d <= room``, within the radius and clear of the cliffs."""
        x, rows, bounds = self.here.x, [a], [room]
        for cliff in self.cliffs:
            distance = cliff.normal @ ((x - cliff.at) / scale)
            clearance = max(_CLEARANCE * self.radius, min(_LEAST_CLEARANCE * self.length, distance))
            rows.append(-cliff.normal)
            bounds.append(distance - clearance)
        least = _identity(len(g)) * _LEAST_CURVATURE * np.linalg.norm(g) / self.length
        down, up = np.maximum(-x / scale, -self.radius), np.minimum((high - x) / scale, self.radius)
        return best_step(g, self._curvature(g) + least, np.array(rows), np.array(bounds), down, up)

    def _restart(self, scale: np.ndarray, tolerance: float) -> bool:
        """Forget what was learned elsewhere, unless the last such restart led to nothing."""
        x, reach = self.here.x, _NEARBY * self.length
        near = [cliff for cliff in self.cliffs if np.linalg.norm((cliff.at - x) / scale) < reach]
        smooth = not self.cliffs and self.radius > reach * _SMALLEST_JUMP
        if smooth or (self.restarted_at is not None and self.merit < self.restarted_at + tolerance):
            return False
        self.cliffs, self.curvature, self.constraint_curvature = near, None, 0.0
        self.restarted_at, self.radius = self.merit, _FIRST_RADIUS * self.length / 2
        return True


def _identity(size: int) -> np.ndarray:
    """The identity matrix; for many unknowns, the number 1, which stands for it."""
    return np.eye(size) if size <= MOST_DENSE else np.ones(())
