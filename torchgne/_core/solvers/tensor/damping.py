"""How far a sweep goes toward the best response.

Where T is monotone it goes all the way. Otherwise T can oscillate, as when two free riders each
leave the work to the other, and then both take it up. Half steps mostly end that. In a game with
negative influence, a step that still oscillates is halved again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...constants import OSCILLATING_SWEEPS, OSCILLATION
from .problem import Problem


class Damping(NamedTuple):
    """All but ``move`` have one value for each game."""

    step: Tensor
    reversals: Tensor
    """How many moves in a row have undone the one before."""
    move: Tensor

    def toward(self, u: Tensor, best: Tensor) -> Tensor:
        return torch.where(self.step == 1, best, u + self.step * (best - u))

    def after(self, problem: Problem, move: Tensor) -> "Damping":
        """The damping for the next sweep, after one that moved u by this much."""
        dot = problem.network.game_dot
        undone = dot(move, self.move) < -OSCILLATION * dot(self.move, self.move)
        reversals = (self.reversals + 1) * (undone & (self.step < 1))
        halved = reversals == OSCILLATING_SWEEPS
        return Damping(torch.where(halved, self.step / 2, self.step), reversals * ~halved, move)


def initial_damping(problem: Problem, prove: bool) -> Damping | None:
    """None if no game can need any. With a monotone rule, one that needs no proof contracts."""
    if problem.rule.monotone and not (problem.rule.signed and prove):
        return None
    mixed, r = problem.mixed(), problem.r.detach()
    damped = mixed if problem.rule.monotone else torch.ones_like(mixed)
    step = 1 - damped.to(r.dtype) / 2
    return Damping(step, torch.zeros_like(mixed, dtype=torch.int64), torch.zeros_like(r))
