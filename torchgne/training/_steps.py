"""Rules for the next step. Their memory is plain data, so that a checkpoint can hold it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

Memory = dict[str, Any]
Path = Callable[[float], Tensor]
"""The point that a fraction of the full step leads to."""


@dataclass(frozen=True)
class Point:
    """An objective's answer. Its ``x`` may differ from the one asked for, to be feasible."""

    x: Tensor
    loss: float
    gradient: Tensor
    warm: Tensor | None = None
    """An investment from which to start the next solve."""
    watched: Mapping[str, Tensor | float] = field(default_factory=dict)
    """Scalars and histograms for TensorBoard."""
    limit: tuple[Tensor, float] | None = None
    """A constraint ``normal . x <= bound`` that holds near here."""


class StepRule(ABC):
    descends = True
    """Whether every step must lower the loss."""

    @abstractmethod
    def path(self, point: Point, memory: Memory) -> Path: ...

    @abstractmethod
    def remember(self, memory: Memory, old: Point, new: Point, fraction: float) -> Memory: ...


@dataclass(frozen=True)
class QuasiNewton(StepRule):
    """L-BFGS within bounds, which ``torch.optim.LBFGS`` lacks, as it does backing off."""

    curvature: Tensor
    """A positive guess at the Hessian's diagonal."""
    low: Tensor
    high: Tensor
    reach: float
    """No entry moves further than this in one step."""
    history: int = 12

    def path(self, point: Point, memory: Memory) -> Path:
        x, slope = point.x, point.gradient
        free = ((x > self.low) | (slope < 0)) & ((x < self.high) | (slope > 0))
        masked = ((s * free, y * free) for s, y in memory.get("pairs", ()))
        pairs = [(s, y, bend) for s, y in masked if (bend := float(s @ y)) > 0]
        step, weights = -slope * free, []
        for s, y, bend in reversed(pairs):
            weights.append(float(s @ step) / bend)
            step = step.add(y, alpha=-weights[-1])
        step = step / self.curvature
        if pairs:
            _, y, bend = pairs[-1]
            step = step * (bend / (y @ (y / self.curvature)))
        for (s, y, bend), weight in zip(pairs, reversed(weights), strict=True):
            step = step.add(s, alpha=weight - float(y @ step) / bend)
        step = step / max(1.0, float(step.abs().max()) / memory.get("reach", self.reach))
        return lambda fraction: (x + fraction * step).clamp(self.low, self.high)

    def remember(self, memory: Memory, old: Point, new: Point, fraction: float) -> Memory:
        pair = (new.x - old.x, new.gradient - old.gradient)
        # After backing off, full steps would only run into the same wall again.
        last = memory.get("reach", self.reach) if fraction == 1 else float(pair[0].abs().max())
        pairs = [*memory.get("pairs", ()), pair][-self.history :]
        return {"pairs": pairs, "reach": min(3 * last, self.reach)}


@dataclass(frozen=True)
class Projected(StepRule):
    """Gradient steps of Barzilai and Borwein's length, projected onto what is allowed."""

    project: Callable[[Tensor, Point], Tensor]
    reach: float
    """The norm of a typical x."""

    def path(self, point: Point, memory: Memory) -> Path:
        step = self._rate(point, memory) * point.gradient
        return lambda fraction: self.project(point.x - fraction * step, point)

    def remember(self, memory: Memory, old: Point, new: Point, fraction: float) -> Memory:
        moved, rate = new.x - old.x, self._rate(old, memory) * fraction
        bend = float(moved @ (new.gradient - old.gradient))
        return {"rate": min(float(moved @ moved) / bend, 4 * rate) if bend > 0 else 4 * rate}

    def _rate(self, point: Point, memory: Memory) -> float:
        across = self.reach / (float(point.gradient.norm()) or 1.0)
        return min(memory.get("rate", across), 1e4 * across)


@dataclass(frozen=True)
class Adam(StepRule):
    """``torch.optim.Adam`` on the flat vector."""

    rate: float
    descends = False

    def path(self, point: Point, memory: Memory) -> Path:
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
