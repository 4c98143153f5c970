"""Newton's method on ``u = T(u)``: fast, but it may reach any equilibrium, or none."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..precision import RESIDUAL_ULPS, limits
from .linear import LinearSystem
from .problem import Problem, Response

MOST_NEWTON_STEPS = 60  # At a fold the error only halves, so 53 steps reach rounding.
MOST_INCREASES = 3  # Of the residual, which can rise while rows change whom they watch.
HOPELESS_RESIDUAL = 1e3  # Influence is then still spreading to players who invest nothing.
TYPICAL_CONDITION = 16.0
# A fold is about 1 / condition away, and derivatives need the error to be this share of that.
FOLD_CLEARANCE = 1e-3
# A residual that stops falling below this many ulps is put down to rounding.
STAGNANT_ULPS, STAGNANT_FLOAT32_ULPS = 1e4, 64
ON_EQUILIBRIUM_ULPS = 16  # A start with a smaller residual is itself an equilibrium.
AMPLIFICATION_TOL = 0.25  # The residual allowed in ``w = J w + 1``.


class Candidate(NamedTuple):
    """Where Newton's method stopped. All but ``response`` and ``amplification`` are per game."""

    response: Response
    found: Tensor
    """It is an equilibrium, to within ``error``."""
    error: Tensor
    residual: Tensor
    amplification: Tensor
    """``w`` with ``w >= J w + 1``: how far a unit residual can move each player, relatively."""
    condition: Tensor
    """The largest amplification."""
    steps: Tensor


def refine(
    problem: Problem,
    response: Response,
    games: Tensor,
    max_steps: Tensor,
    tol: float,
    max_products: int,
) -> Candidate:
    """Take Newton steps in these games, and bound their error.

    The residual that is needed depends on the condition, which is known only at the end. So the
    first attempt assumes a typical one, the second the measured one, and the last goes on
    until rounding stops it.
    """
    network, eps = problem.network, limits(response.u.dtype).eps
    found, steps = torch.zeros_like(games), torch.zeros_like(max_steps)
    error = torch.full_like(games, torch.inf, dtype=response.u.dtype)
    condition, amplification = (
        torch.full_like(error, TYPICAL_CONDITION),
        torch.ones_like(response.u),
    )
    single = error.dtype == torch.float32
    noise = (STAGNANT_FLOAT32_ULPS if single else STAGNANT_ULPS) * eps
    # float32 has no digits to spare, so there every solve goes on to rounding.
    for share in (0.0,) if single else (0.5, 0.25, 0.0):
        wanted = (FOLD_CLEARANCE / condition).clamp_max(tol)
        goal = (share * wanted / condition).clamp_min(RESIDUAL_ULPS * eps)
        response, residual, taken = _newton_steps(
            problem, response, games, goal, max_steps - steps, max_products
        )
        steps, stagnant = steps + taken, residual > goal
        games = games & (residual <= max(tol, noise))
        if not games.any():
            break
        w, stable = _amplification(problem, response, games, max_products)
        # An unstable equilibrium counts only if the iteration already stood on it.
        games = games & (stable | ((residual <= ON_EQUILIBRIUM_ULPS * eps) & (steps == 0)))
        amplification = torch.where(games, torch.where(stable, w, 1.0), amplification)
        condition = network.game_max(amplification)
        # The factor 2 covers a fold, where the linear estimate is half the distance.
        error = torch.where(games, 2 * condition * (residual + eps), error)
        precise = error <= (FOLD_CLEARANCE / condition).clamp_max(tol)
        rounded = (residual <= RESIDUAL_ULPS * eps) | (stagnant & (residual <= noise))
        usable = precise | (rounded & (error < 1.0)) | (stagnant & (error <= tol))
        found = found | (games & usable)
        games = games & ~(precise | rounded | stagnant)
        if not games.any():
            break
    return Candidate(response, found, error, residual, amplification, condition, steps)


def _newton_steps(
    problem: Problem,
    response: Response,
    games: Tensor,
    goal: Tensor,
    max_steps: Tensor,
    max_products: int,
) -> tuple[Response, Tensor, Tensor]:
    """Step until each game's residual meets its goal or stops falling; also count the steps."""
    network, lowest = problem.network, torch.full_like(goal, HOPELESS_RESIDUAL)
    steps, increases = torch.zeros_like(max_steps), torch.zeros_like(max_steps)
    for step in range(MOST_NEWTON_STEPS + 1):
        change = (response.best - response.u) / response.scale
        residual = network.game_max(change.abs())
        increases = increases + (residual >= lowest)
        hopeful = (increases < MOST_INCREASES) & (residual < HOPELESS_RESIDUAL)
        games = games & (residual > goal) & hopeful & (max_steps > step)
        if step == MOST_NEWTON_STEPS or not games.any():
            break
        lowest = torch.minimum(lowest, residual)
        system, b = LinearSystem(network, problem.jacobian(response)), torch.where(games, change, 0)
        move, solved = system.newton_step(b, residual, goal, max_products)
        games = games & solved
        u = torch.maximum(response.u + move * response.scale, problem.inattentive)
        response = problem.respond(torch.where(games, u, response.u), response)
        steps = steps + games
    return response, residual, steps


def _amplification(
    problem: Problem, response: Response, games: Tensor, max_products: int
) -> tuple[Tensor, Tensor]:
    """That of these games, and which of them are stable.

    For J >= 0, a positive w with ``w > J w`` proves that the spectral radius is below 1.
    """
    network = problem.network
    system = LinearSystem(network, problem.jacobian(response))
    ones = games.expand_as(response.u).to(response.u)
    w, solved = system.solve(ones, AMPLIFICATION_TOL, max_products)
    stable = solved & network.game_all(w > 0.0) if problem.rule.monotone else solved
    # w - J w >= 1 - AMPLIFICATION_TOL, so dividing by that makes w an upper bound.
    return w.abs() / (1 - AMPLIFICATION_TOL), stable | ~games
