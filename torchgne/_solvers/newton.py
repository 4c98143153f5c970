"""Newton's method on ``u = T(u)``: fast, but it may reach any equilibrium, or none."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._precision import limits
from .linear import LinearSystem
from .problem import Problem, Response

_MOST_STEPS = 60
_MOST_SETBACKS = 3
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
    steps: Tensor


def refine(
    problem: Problem,
    response: Response,
    active: Tensor,
    allowance: Tensor,
    tol: float,
    patience: int,
) -> Candidate:
    """Take Newton steps in the ``active`` games, at most ``allowance`` in each."""
    network, eps = problem.network, limits(response.u.dtype).eps
    found, steps = torch.zeros_like(active), torch.zeros_like(allowance)
    setbacks, reach = steps, torch.ones_like(response.u)
    lowest = error = torch.full_like(active, torch.inf, dtype=reach.dtype)
    gain = torch.full_like(error, 8.0)
    for step in range(_MOST_STEPS + 1):
        scale = response.scale
        change = (response.best - response.u).div_(scale)
        residual = network.game_max(change.abs())
        setbacks = setbacks + (residual >= lowest)
        lowest = torch.minimum(lowest, residual)
        stuck = (setbacks >= _MOST_SETBACKS) | (allowance <= step) | (step == _MOST_STEPS)
        # A huge residual means that influence is still spreading to players who invest nothing.
        active = active & (residual < 1e3)
        system = LinearSystem(network, problem.jacobian(response))

        rounded = (residual <= 4 * eps) | (stuck & (residual <= 1e4 * eps))
        near = active & ((residual <= tol) | rounded)
        if near.any():
            reach, gain, stable = _measure(problem, system, near, reach, gain, patience)
            # An unstable equilibrium counts only if the iteration already stood on it.
            resting = ~stable & (residual <= 16 * eps) & (step == 0)
            gain = gain.masked_fill(near & resting, 1.0)
            # The factor 2 covers a fold, where the linear estimate is half the distance.
            estimate = torch.where(stable | resting, 2 * gain * (residual + eps), torch.inf)
            error = torch.where(near, estimate, error)
            # Derivatives need the error to be small beside the distance to a fold, 1 / gain.
            precise = (error <= tol) & (error * gain <= 1e-3)
            settled = near & (error < 1) & (precise | rounded | (stuck & (error <= tol)))
            found, active = found | settled, active & ~settled & ~(near & rounded)
        active = active & ~stuck
        if not active.any():
            break

        enough = (tol / (4 * gain)).clamp_max(residual / 8)
        goal = torch.maximum(residual * residual.clamp(1e-3, 0.05), enough)
        move = system.solve(torch.where(active, change, 0.0), goal, patience)[0]
        active = active & (network.game_max(move.abs()) < torch.inf)
        u = torch.maximum(response.u.addcmul(move, scale), problem.alone)
        response = problem.respond(torch.where(active, u, response.u), response)
        steps = steps + active
    return Candidate(response, found, error, residual, reach, steps)


def _measure(
    problem: Problem,
    system: LinearSystem,
    games: Tensor,
    reach: Tensor,
    gain: Tensor,
    patience: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Update ``reach`` and its maximum ``gain``, and say which games are stable.

    For J >= 0, a positive w with ``w > J w`` proves that the spectral radius is below 1.
    """
    network = problem.network
    w, solved = system.solve(games.expand_as(reach).to(reach.dtype), _REACH_SLACK, patience)
    stable = solved & network.game_all(w > 0) if problem.rule.monotone else solved
    w = w.abs_().div_(1 - _REACH_SLACK)
    known = games & stable
    return torch.where(known, w, reach), torch.where(known, network.game_max(w), gain), stable
