"""Finding the tipping surface between two candidates, so that a climb can follow its edge.

A cliff is a surface across which investment jumps. Bisection tells it from a steep slope: halving
an interval halves a smooth change, whereas a jump stays whole in one of the halves. Once the
bracket is narrow, one backward pass gives the surface's normal (see ``tipping_signal``).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import ConvergenceError
from .._setting import chunks
from .problem import SearchProblem, Trial

_HALVINGS = 8
# A half of an interval that keeps more than this share of its change holds a jump.
JUMP_SHARE = 0.62


class Cliff(NamedTuple):
    """The tangent plane of a tipping surface: the side to stay on is ``normal . (x - at) >= 0``."""

    at: np.ndarray
    normal: np.ndarray


@dataclass
class _Bracket:
    """Two points that may have a jump between them."""

    safe: Trial
    """The end on the climb's side."""
    fallen: Trial
    """The end beyond the cliff."""
    has_jump: bool = True


def find_cliffs(
    problem: SearchProblem, steps: list[tuple[np.ndarray, Trial]]
) -> list[Cliff | None]:
    """For each step from a point to a trial, the jump in investment that it crossed, if any."""
    origins = problem.trials([x for x, _ in steps])
    brackets = [
        _Bracket(origin, end, origin.solved and end.solved)
        for origin, (_, end) in zip(origins, steps, strict=True)
    ]
    for _ in range(_HALVINGS):
        _halve(problem, [bracket for bracket in brackets if bracket.has_jump])
    jumps = [bracket for bracket in brackets if bracket.has_jump]
    normals = (normal for part in chunks(jumps, problem.size) for normal in _normals(problem, part))
    cliffs: list[Cliff | None] = []
    for bracket in brackets:
        normal = next(normals) if bracket.has_jump else np.zeros_like(bracket.safe.x)
        side = np.sign(normal @ (bracket.safe.x - bracket.fallen.x))
        cliffs.append(Cliff(bracket.safe.x, side * normal) if abs(side) == 1 else None)
    return cliffs


def _halve(problem: SearchProblem, brackets: list[_Bracket]) -> None:
    """Narrow each bracket to the half in which investment changes more."""
    if not brackets:
        return
    middles = problem.trials([(bracket.safe.x + bracket.fallen.x) / 2 for bracket in brackets])
    safe, fallen = (
        _investment([b.safe for b in brackets]),
        _investment([b.fallen for b in brackets]),
    )
    changes = torch.stack(
        [(_investment(middles) - end).abs().sum((1, 2)) for end in (safe, fallen)], 1
    )
    halves = problem.ranks.sum(changes).tolist()
    for bracket, middle, (first, second) in zip(brackets, middles, halves, strict=True):
        bracket.has_jump = middle.solved and max(first, second) > JUMP_SHARE * (first + second)
        if first > second:
            bracket.fallen = middle
        else:
            bracket.safe = middle


def _normals(problem: SearchProblem, brackets: list[_Bracket]) -> np.ndarray:
    """The normal of the cliff in each bracket, ``[K, n]``, of either sign.

    It is taken at the end with less investment, since it is that equilibrium which ceases to exist.
    """
    safe, fallen = [b.safe for b in brackets], [b.fallen for b in brackets]
    jump = _investment(safe) - _investment(fallen)
    falls = problem.ranks.sum(jump.sum((1, 2))).tolist()
    ends = [(b, a) if fall > 0 else (a, b) for a, b, fall in zip(safe, fallen, falls, strict=True)]
    lower, upper = (problem.tensor(np.stack([pair[k].x for pair in ends])) for k in (0, 1))
    # Extrapolating two widths of the bracket is sure to pass the surface.
    behind, ahead = (
        (lower + widths * (upper - lower)).clamp_min(0.0).minimum(problem.high)
        for widths in (-2, 2)
    )
    u_step = _investment([pair[0] for pair in ends]) - _investment(problem.trials(behind))
    try:
        with problem.ranks.sharing_errors(), torch.enable_grad():
            x = lower.requires_grad_()
            return problem.gradient(problem.tipping_signal(x, ahead, u_step, jump.abs()), x)
    except ConvergenceError:
        return np.zeros(lower.shape)


def _investment(trials: list[Trial]) -> Tensor:
    """The investment in these trials, ``[K, games, N]``."""
    return torch.stack([trial.u for trial in trials if trial.u is not None])
