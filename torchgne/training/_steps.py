"""Rules for the next step. Their memory is plain data, so that a checkpoint can hold it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

Memory = dict[str, Any]
StepPath = Callable[[float], Tensor]
"""A function from a fraction of the full step to the point that it leads to."""

_RADIUS = "reach"  # Checkpoints hold the trust radius under this key.
# How fast a step may grow back after it had to be shortened.
_RADIUS_GROWTH = 3


@dataclass(frozen=True)
class Point:
    """An objective's value and gradient at ``x``, which it may have moved to be feasible."""

    x: Tensor
    loss: float
    gradient: Tensor
    warm: Tensor | None = None
    """An investment from which to start the next solve."""
    watched: Mapping[str, Tensor | float] = field(default_factory=dict)
    """Scalars and histograms for TensorBoard."""


class Iterative(Protocol):
    """A method that chooses and judges its own steps."""

    def step(self) -> tuple[Point, bool]:
        """Take a step, and return the best point so far and whether the method has converged."""

    def state(self) -> Memory:
        """All that the method needs to go on, as plain data for a checkpoint."""

    def load_state(self, memory: Memory) -> None:
        """Go on from a saved state, or start if it is empty."""


class StepRule(ABC):
    """A way to propose steps, which the loop then shortens as needed."""

    descends = True
    """Whether every step must lower the loss."""

    @abstractmethod
    def path(self, point: Point, memory: Memory) -> StepPath:
        """The step proposed from this point."""

    @abstractmethod
    def remember(self, memory: Memory, old: Point, new: Point, fraction: float) -> Memory:
        """The memory after the loop has accepted this fraction of the step."""


@dataclass(frozen=True)
class QuasiNewton(StepRule):
    """L-BFGS within bounds and a trust region.

    The step is ``-H gradient`` on the entries that no bound holds, cut to the radius and clamped
    to the bounds. H is a guess at the inverse Hessian, updated with the last ``history`` steps.
    ``torch.optim.LBFGS`` has no bounds, and cannot retreat from a point with no equilibrium.
    """

    curvature: Tensor
    """A positive guess at the Hessian's diagonal."""
    low: Tensor
    high: Tensor
    radius: float
    """The radius of the trust region: no entry moves further than this in one step."""
    history: int = 12
    factor: Tensor | None = None
    """A term of low rank in the guess at the inverse Hessian, which gains ``factor @ factor.T``."""

    def path(self, point: Point, memory: Memory) -> StepPath:
        x, slope = point.x, point.gradient
        free = ((x > self.low) | (slope < 0)) & ((x < self.high) | (slope > 0))
        # The two-loop recursion, on the entries that no bound holds. Only pairs of a step s and
        # a change of gradient y with s.y > 0 keep the inverse Hessian positive definite.
        masked = ((s * free, y * free) for s, y in memory.get("pairs", ()))
        pairs = [(s, y, sy) for s, y in masked if (sy := float(s @ y)) > 0]
        step, weights = -slope * free, []
        for s, y, sy in reversed(pairs):
            weights.append(float(s @ step) / sy)
            step = step.add(y, alpha=-weights[-1])
        step = self._precondition(step) * free
        if pairs:
            _, y, sy = pairs[-1]
            step = step * (sy / (y @ self._precondition(y)))
        for (s, y, sy), weight in zip(pairs, reversed(weights), strict=True):
            step = step.add(s, alpha=weight - float(y @ step) / sy)
        step = step / max(1.0, float(step.abs().max()) / memory.get(_RADIUS, self.radius))
        return lambda fraction: (x + fraction * step).clamp(self.low, self.high)

    def remember(self, memory: Memory, old: Point, new: Point, fraction: float) -> Memory:
        pair = (new.x - old.x, new.gradient - old.gradient)
        # After backing off, full steps would only run into the same wall again.
        last = memory.get(_RADIUS, self.radius) if fraction == 1 else float(pair[0].abs().max())
        pairs = [*memory.get("pairs", ()), pair][-self.history :]
        return {"pairs": pairs, _RADIUS: min(_RADIUS_GROWTH * last, self.radius)}

    def _precondition(self, vector: Tensor) -> Tensor:
        scaled = vector / self.curvature
        return scaled if self.factor is None else scaled + self.factor @ (vector @ self.factor)


@dataclass(frozen=True)
class Adam(StepRule):
    """``torch.optim.Adam`` on the flat vector."""

    rate: float
    descends = False

    def path(self, point: Point, memory: Memory) -> StepPath:
        step = self._advance(point, memory)[0] - point.x
        return lambda fraction: point.x + fraction * step

    def remember(self, memory: Memory, old: Point, new: Point, fraction: float) -> Memory:
        return self._advance(old, memory)[1]

    def _advance(self, point: Point, memory: Memory) -> tuple[Tensor, Memory]:
        x = point.x.clone()
        x.grad = point.gradient
        optimizer = torch.optim.Adam([x], lr=self.rate)
        optimizer.state[x].update({name: value.clone() for name, value in memory.items()})
        optimizer.step()
        return x, dict(optimizer.state[x])
