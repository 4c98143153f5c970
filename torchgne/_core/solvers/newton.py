"""Newton's method on ``u = T(u)``: fast, but it may reach any equilibrium, or none."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..precision import limits
from .linear import LinearSystem
from .problem import Problem, Response

_MOST_STEPS = 60
_MOST_SETBACKS = 3
_TYPICAL_GAIN = 16.0
# The residual allowed in `reach`; dividing by its complement turns reach into an upper bound.
_REACH_SLACK = 0.25


class Candidate(NamedTuple):
    """Where Newton's method stopped. All but ``response`` and ``reach`` are per game."""

    response: Response
    found: Tensor
    """It is an equilibrium, to within ``error``."""
    error: Tensor
    residual: Tensor
    reach: Tensor
    """``w`` with ``w >= J w + 1``: how far a unit residual can move each player, relatively."""
    gain: Tensor
    """The largest reach."""
    steps: Tensor


def refine(
    problem: Problem,
    response: Response,
    games: Tensor,
    allowance: Tensor,
    tol: float,
    patience: int,
) -> Candidate:
    """Take Newton steps in these games, at most ``allowance`` in each, and bound their error.

    The residual that is needed depends on the gain, which is known only at the end. So the
    first attempt assumes a typical gain, the second the measured one, and the last goes on
    until rounding stops it.
    """
    network, eps = problem.network, limits(response.u.dtype).eps
    found, steps = torch.zeros_like(games), torch.zeros_like(allowance)
    error = torch.full_like(games, torch.inf, dtype=response.u.dtype)
    gain, reach = torch.full_like(error, _TYPICAL_GAIN), torch.ones_like(response.u)
    for share in (0.5, 0.25, 0.0):
        # Derivatives need the error to be small beside the distance to a fold, 1 / gain.
        wanted = (1e-3 / gain).clamp_max_(tol)
        goal = (wanted / gain).mul_(share).clamp_min_(4 * eps)
        response, residual, taken = _descend(
            problem, response, games, goal, allowance - steps, patience
        )
        steps, stuck = steps + taken, residual > goal
        games = games & (residual <= max(tol, 1e4 * eps))
        if not games.any():
            break
        w, stable = _reach(problem, response, games, patience)
        if not stable.all():
            # An unstable equilibrium counts only if the iteration already stood on it.
            games = games & (stable | ((residual <= 16 * eps) & (steps == 0)))
            w = torch.where(stable, w, 1.0)
        reach = torch.where(games, w, reach)
        gain = network.game_max(reach)
        # The factor 2 covers a fold, where the linear estimate is half the distance.
        error = torch.where(games, (residual + eps).mul_(gain).mul_(2.0), error)
        precise = error <= (1e-3 / gain).clamp_max_(tol)
        rounded = (residual <= 4 * eps) | (stuck & (residual <= 1e4 * eps))
        found = found | (games & (precise | (rounded & (error < 1.0)) | (stuck & (error <= tol))))
        games = games & ~(precise | rounded | stuck)
        if not games.any():
            break
    return Candidate(response, found, error, residual, reach, gain, steps)


def _descend(
    problem: Problem,
    response: Response,
    games: Tensor,
    goal: Tensor,
    allowance: Tensor,
    patience: int,
) -> tuple[Response, Tensor, Tensor]:
    """Step until each game's residual meets its goal or stops falling; also count the steps."""
    network, moved, fewest = problem.network, [], int(allowance.min())
    # A huge residual means that influence is still spreading to players who invest nothing.
    lowest, setbacks = torch.full_like(goal, 1e3), torch.zeros_like(games, dtype=torch.uint8)
    for step in range(_MOST_STEPS + 1):
        scale = response.scale
        change = (response.best - response.u).div_(scale)
        residual = network.game_max(change.abs())
        games = games & (residual > goal)
        if (worse := games & (residual >= lowest)).any():
            games = games & (setbacks.add_(worse) < _MOST_SETBACKS) & (residual < 1e3)
        if step >= fewest:
            games = games & (allowance > step)
        if step == _MOST_STEPS or not games.any():
            break
        lowest = torch.minimum(lowest, residual)
        system = LinearSystem(network, problem.jacobian(response, scale))
        move, solved = system.newton_step(torch.where(games, change, 0.0), residual, goal, patience)
        games = games & solved
        u = torch.maximum(response.u.addcmul(move, scale), problem.alone)
        response = problem.respond(torch.where(games, u, response.u), response)
        moved.append(games)
    return response, residual, torch.stack(moved).sum(0) if moved else torch.zeros_like(allowance)


def _reach(
    problem: Problem, response: Response, games: Tensor, patience: int
) -> tuple[Tensor, Tensor]:
    """The reach of these games, and which of them are stable.

    For J >= 0, a positive w with ``w > J w`` proves that the spectral radius is below 1.
    """
    network = problem.network
    system = LinearSystem(network, problem.jacobian(response, response.scale))
    w, solved = system.solve(games.expand_as(response.u).to(response.u), _REACH_SLACK, patience)
    stable = solved & network.game_all(w > 0.0) if problem.rule.monotone else solved
    return w.abs_().div_(1 - _REACH_SLACK), stable | ~games
