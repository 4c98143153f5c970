"""The loop that fits, designs and ``train`` share. A run is a sequence of stages.

A stage minimizes one objective. A step rule proposes a step, and the loop shortens it until the
loss falls enough (Armijo's condition), or, for Adam, until the game has an equilibrium there.

Each solve starts from the last equilibrium. Such warm starts can follow an equilibrium that a cold
solve would not select, so every ten steps a cold solve confirms the loss. If it does not, those
steps are taken again without warm starts. A checkpoint is written only at confirmed points, and so
never needs to hold a warm start.

Resuming replays the caller's code, in which the stages that had ended return at once.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._core import ConvergenceError, check_count, check_seed, map_tensors
from . import _checkpoint as checkpoint
from ._display import Display
from ._process_group import ProcessGroup
from ._steps import Iterative, Memory, Point, StepRule

Location: TypeAlias = str | os.PathLike[str] | None
Objective = Callable[[Tensor, Tensor | None], Point]
"""A function from x and a warm start to the loss and gradient, summed over all ranks."""

TRIAL_ITERATIONS = {"implicit": 400, "unrolled": None}
"""The limit on a solve inside the loop. Near a tipping point it is cheaper to shorten the step."""

_STEPS_PER_CHECKPOINT = 10
# The line search: Armijo's share of the predicted decrease, and how it backtracks.
_SUFFICIENT_DECREASE, _BACKTRACK_FACTOR, _MOST_BACKTRACKS = 1e-4, 4, 12
# Losses within this relative distance differ by the solver's error, not by their equilibrium.
_SAME_LOSS = 1e-6


@dataclass(frozen=True)
class Settings:
    """The options that every run takes. ``steps`` is the limit for each stage."""

    steps: int
    seed: int
    log_dir: Location
    checkpoint: Location
    progress: bool | None

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        check_seed(self.seed)


@dataclass(frozen=True)
class Stage:
    """How far the minimization of one objective has come."""

    name: str
    x: Tensor
    loss: float = math.inf
    """The lowest loss so far."""
    steps: int = 0
    ending: str | None = None
    """Why it stopped: "converged", "limit" of steps, or "blocked" by games with no equilibrium."""
    idle_steps: int = 0
    """How many steps in a row have gained less than the tolerance."""
    warm_starts: bool = True
    """False once warm starts have led to another equilibrium."""
    memory: Memory = field(default_factory=dict)
    """What the step rule remembers of earlier steps."""

    def stored(self) -> dict[str, Any]:
        """The stage as a checkpoint holds it. These keys are part of the file format."""
        return {
            "name": self.name,
            "x": self.x,
            "loss": self.loss,
            "steps": self.steps,
            "ending": self.ending,
            "idle": self.idle_steps,
            "warm_starts": self.warm_starts,
            "memory": self.memory,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Stage":
        return cls(
            name=stored["name"],
            x=stored["x"],
            loss=stored["loss"],
            steps=stored["steps"],
            ending=stored["ending"],
            idle_steps=stored["idle"],
            warm_starts=stored["warm_starts"],
            memory=stored["memory"],
        )


@contextmanager
def start(task: str, inputs: Any, settings: Settings, ranks: ProcessGroup) -> Iterator["Run"]:
    """Start a run. It leaves the caller's random state and grad mode as they were.

    Args:
        task: the name on the progress bar and in TensorBoard.
        inputs: nested tensors and plain values, in which a checkpoint must agree.
    """
    with ranks.sharing_errors(), torch.random.fork_rng([]), torch.inference_mode(False):
        torch.default_generator.manual_seed(settings.seed)
        with closing(Run(task, inputs, settings, ranks)) as run, torch.enable_grad():
            yield run


class Run:
    """The stages of one task, with their checkpoint and display. Only rank 0 writes and shows."""

    def __init__(self, task: str, inputs: Any, settings: Settings, ranks: ProcessGroup) -> None:
        self.ranks, self.steps = ranks, 0
        self._limit, self._ended, self._saved = settings.steps, list[Stage](), list[Stage]()
        leads, self._file = ranks.rank == 0, None
        if settings.checkpoint is not None:
            own = checkpoint.fingerprint([task, settings.seed, inputs])
            self._problem = checkpoint.fingerprint(ranks.gather(own))
            self._file = Path(settings.checkpoint) if leads else None
            found = checkpoint.load(self._file, self._problem) if self._file else []
            self._saved = [Stage.from_stored(stage) for stage in ranks.gather(found)[0]]
        log_dir = Path(settings.log_dir) if leads and settings.log_dir is not None else None
        done = sum(stage.steps for stage in self._saved)
        self._display = Display(task, log_dir, settings.progress if leads else False, done)

    @property
    def last_saved(self) -> Stage | None:
        """Where the checkpoint ends, unless the run has already passed that."""
        return self._saved[-1] if self._saved else None

    def close(self) -> None:
        self._display.close()

    def minimize(
        self,
        name: str,
        objective: Objective,
        x: Tensor,
        rule: StepRule,
        tolerance: float,
        patience: int = 4,
        steps: int | None = None,
    ) -> Stage:
        """Run a stage from x, until ``patience`` steps in a row gain less than ``tolerance``."""
        limit = min(self._limit, steps or self._limit)
        stage = self._resume(name, x.device, limit) or Stage(name, x.detach())
        descent = _Descent(objective, rule, self.ranks, tolerance, patience, limit)
        point = None if stage.ending else descent.evaluate(stage.x, None)
        while point is not None and not stage.ending:
            reached, visited = descent.advance(stage, point)
            cold = descent.confirm(visited[-1], reached) if visited else point
            if cold is None:
                stage = replace(stage, warm_starts=False)
                continue
            for k, seen in enumerate(visited, 1):
                self._display.show(name, self.steps + stage.steps + k, seen, k == len(visited))
            stage, point = reached, cold
            self._save(stage)
        self._ended.append(stage)
        self.steps += stage.steps
        return stage

    def repeat(self, name: str, method: Iterative, steps: int) -> None:
        """Run a stage of a method that chooses its own steps, until it converges or runs out."""
        stage = self._resume(name, torch.device("cpu"), steps) or Stage(name, torch.empty(0))
        method.load_state(stage.memory)
        while not stage.ending:
            with self.ranks.sharing_errors():
                point, converged = method.step()
            ending = "converged" if converged else None
            if not converged and stage.steps + 1 == steps:
                ending = "limit"
            stage = Stage(name, point.x, point.loss, stage.steps + 1, ending)
            due = bool(ending) or stage.steps % _STEPS_PER_CHECKPOINT == 0
            self._display.show(name, self.steps + stage.steps, point, due)
            if due and self._file is not None:
                self._save(stage := replace(stage, memory=method.state()))
        self._ended.append(stage)
        self.steps += stage.steps

    @property
    def saved(self) -> list[Stage]:
        """The stages of the checkpoint that have not been resumed yet."""
        return list(self._saved)

    def _resume(self, name: str, device: torch.device, limit: int) -> Stage | None:
        """This stage as saved, unless a change of the limit would have sent it elsewhere."""
        saved = self._saved.pop(0) if self._saved else None
        if saved is None or saved.name != name or saved.steps > limit:
            self._saved = []
            return None
        if saved.ending == "limit" and saved.steps < limit:
            self._saved = []
            return None
        return Stage.from_stored(map_tensors(lambda tensor: tensor.to(device), saved.stored()))

    def _save(self, current: Stage) -> None:
        if self._file is not None:
            stages = [stage.stored() for stage in (*self._ended, current)]
            checkpoint.save(self._file, self._problem, stages)


@dataclass(frozen=True)
class _Descent:
    """The steps of one stage, with their line search."""

    objective: Objective
    rule: StepRule
    ranks: ProcessGroup
    tolerance: float
    patience: int
    limit: int

    def evaluate(self, x: Tensor, warm: Tensor | None) -> Point:
        with self.ranks.sharing_errors():
            point = self.objective(x, warm)
        if not (math.isfinite(point.loss) and point.gradient.isfinite().all()):
            raise ConvergenceError("the objective or its gradient is not finite")
        return point

    def advance(self, stage: Stage, point: Point) -> tuple[Stage, list[Point]]:
        """The steps up to the next checkpoint, and the points that they visit."""
        visited: list[Point] = []
        stage = replace(stage, x=point.x, loss=min(stage.loss, point.loss))
        while len(visited) < _STEPS_PER_CHECKPOINT and not stage.ending:
            found = "limit" if stage.steps >= self.limit else self._step(stage, point)
            if isinstance(found, str):
                stage = replace(stage, ending=found, memory={})
                break
            point, memory = found
            visited.append(point)
            idle = 0 if point.loss < stage.loss - self.tolerance else stage.idle_steps + 1
            loss, steps = min(stage.loss, point.loss), stage.steps + 1
            stage = replace(
                stage, x=point.x, loss=loss, steps=steps, idle_steps=idle, memory=memory
            )
            if idle >= self.patience:
                stage = replace(stage, ending="converged", memory={})
        return stage, visited

    def confirm(self, point: Point, stage: Stage) -> Point | None:
        """The point solved cold, or None if warm starts had followed another equilibrium."""
        if point.warm is None or not stage.warm_starts:
            return point
        try:
            cold = self.evaluate(point.x, None)
        except ConvergenceError:
            return None
        agree = abs(cold.loss - point.loss) <= 10 * self.tolerance + _SAME_LOSS * abs(point.loss)
        return cold if agree else None

    def _step(self, stage: Stage, point: Point) -> tuple[Point, Memory] | str:
        """The next point and the rule's memory; or the stage's ending, if no step will do."""
        path, fraction, blocked = self.rule.path(point, stage.memory), 1.0, False
        for _ in range(_MOST_BACKTRACKS):
            x = path(fraction)
            predicted = float(point.gradient @ (point.x - x))
            if self.rule.descends and 0 <= predicted <= self.tolerance / 10:
                break
            try:
                new = self.evaluate(x, point.warm if stage.warm_starts else None)
            except ConvergenceError:
                blocked = True
            else:
                required = _SUFFICIENT_DECREASE * abs(predicted)
                if not self.rule.descends or new.loss < point.loss - required:
                    return new, self.rule.remember(stage.memory, point, new, fraction)
                blocked = False
            fraction /= _BACKTRACK_FACTOR
        if stage.memory and self.rule.descends:
            # What the rule remembers may have misled it, so try once more without.
            return self._step(replace(stage, memory={}), point)
        return "blocked" if blocked else "converged"
