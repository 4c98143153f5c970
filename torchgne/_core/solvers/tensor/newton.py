"""Newton's method on ``u = T(u)``: fast, but it may reach any equilibrium, or none.

A step solves ``x = J x + residual`` and moves u by x, with J the Jacobian of T. Both are relative
to each player's scale.

A small residual does not yet mean a small error, since the game amplifies it by ``(I - J)^-1``.
For J >= 0, any positive w with ``w >= J w + 1`` proves that the equilibrium is stable and that no
player's error exceeds w times the residual. We call w the *amplification*, and its largest entry
the *condition*. With negative influence the same holds for ``|J|``. Where that has no such w, or
where the rule is not monotone, w comes from J itself and is only an estimate.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...constants import (
    AMPLIFICATION_TOL,
    FOLD_CLEARANCE,
    HOPELESS_RESIDUAL,
    MOST_INCREASES,
    MOST_NEWTON_STEPS,
    ON_EQUILIBRIUM_ULPS,
    STAGNANT_ULPS,
    TYPICAL_CONDITION,
)
from ...precision import RESIDUAL_ULPS, limits
from .linear import LinearSystem
from .problem import Evaluation, LinearModel, Problem

_STAGNANT_FLOAT32_ULPS = 64


class Candidate(NamedTuple):
    """Where Newton's method stopped. From ``found`` on, there is one value for each game."""

    at: Evaluation
    scale: Tensor
    amplification: Tensor
    found: Tensor
    """Whether it is an equilibrium, to within ``error``."""
    estimated: Tensor
    """Whether the amplification is only an estimate, which no proof may use."""
    error: Tensor
    residual: Tensor
    condition: Tensor
    steps: Tensor


def refine(
    problem: Problem, at: Evaluation, games: Tensor, max_steps: Tensor, tol: float, products: int
) -> Candidate:
    """Take Newton steps in these games, and bound their error.

    The residual that is needed depends on the condition, which is known only at the end. So the
    first attempt assumes a typical one, the second the measured one, and the last goes on
    until rounding stops it. A linear solve may take about so many ``products``.
    """
    network, eps = problem.network, limits(at.u.dtype).eps
    found, estimated = torch.zeros_like(games), torch.zeros_like(games)
    error = torch.full_like(games, torch.inf, dtype=at.u.dtype)
    condition, amplification = torch.full_like(error, TYPICAL_CONDITION), torch.ones_like(at.u)
    steps, linear = torch.zeros_like(max_steps), problem.linearize(at)
    single = error.dtype == torch.float32
    noise = (_STAGNANT_FLOAT32_ULPS if single else STAGNANT_ULPS) * eps
    # float32 has no digits to spare, so there every solve goes on to rounding.
    for share in (0.0,) if single else (0.5, 0.25, 0.0):
        wanted = (FOLD_CLEARANCE / condition).clamp_max(tol)
        goal = (share * wanted / condition).clamp_min(RESIDUAL_ULPS * eps)
        at, linear, taken = _take_steps(
            problem, at, linear, games, goal, max_steps - steps, products
        )
        residual = network.game_max(linear.residual.abs())
        steps, stagnant = steps + taken, residual > goal
        games = games & (residual <= max(tol, noise))
        if not network.any(games):
            break
        w, stable, rough = _amplification(problem, linear, games, products)
        # An unstable equilibrium counts only if the iteration already stood on it.
        games = games & (stable | ((residual <= ON_EQUILIBRIUM_ULPS * eps) & (steps == 0)))
        amplification = torch.where(games, torch.where(stable, w, 1.0), amplification)
        estimated = torch.where(games, rough, estimated)
        condition = network.game_max(amplification).clamp_min(1.0)
        # The factor 2 covers a fold, where the linear estimate is half the distance.
        error = torch.where(games, 2 * condition * (residual + eps), error)
        precise = error <= (FOLD_CLEARANCE / condition).clamp_max(tol)
        rounded = (residual <= RESIDUAL_ULPS * eps) | (stagnant & (residual <= noise))
        usable = precise | (rounded & (error < 1.0)) | (stagnant & (error <= tol))
        found = found | (games & usable)
        games = games & ~(precise | rounded | stagnant)
        if not network.any(games):
            break
    per_game = (found, estimated, error, residual, condition, steps)
    return Candidate(at, linear.scale, amplification, *per_game)


def _take_steps(
    problem: Problem,
    at: Evaluation,
    linear: LinearModel,
    games: Tensor,
    goal: Tensor,
    max_steps: Tensor,
    products: int,
) -> tuple[Evaluation, LinearModel, Tensor]:
    """Step until each game's residual meets its goal or stops falling; also count the steps."""
    network, lowest = problem.network, torch.full_like(goal, HOPELESS_RESIDUAL)
    steps, increases = torch.zeros_like(max_steps), torch.zeros_like(max_steps)
    for step in range(MOST_NEWTON_STEPS):
        residual = network.game_max(linear.residual.abs())
        increases = increases + (residual >= lowest)
        hopeful = (increases < MOST_INCREASES) & (residual < HOPELESS_RESIDUAL)
        games = games & (residual > goal) & hopeful & (max_steps > step)
        if not network.any(games):
            break
        lowest = torch.minimum(lowest, residual)
        system = LinearSystem(network, linear.jacobian, signed=problem.rule.signed)
        b = torch.where(games, linear.residual, 0)
        move, solved = system.newton_step(b, residual, goal, products)
        del system  # It may hold a copy of the Jacobian.
        games, u = games & solved, at.u + move * linear.scale
        if not problem.rule.signed:
            # With no negative stake, nobody invests less than they would alone.
            u = torch.maximum(u, problem.response.unclipped(0.0))
        at = problem.evaluate(torch.where(games, problem.response.clip(u), at.u), at)
        linear, steps = problem.linearize(at), steps + games
    return at, linear, steps


def _amplification(
    problem: Problem, linear: LinearModel, games: Tensor, products: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The amplification in these games, which are stable, and where it is only an estimate."""
    network, rule = problem.network, problem.rule

    def solve(jacobian: list[Tensor], games: Tensor, signed: bool) -> tuple[Tensor, Tensor]:
        ones = games.expand_as(linear.scale).to(linear.scale)
        if signed:  # Equal entries could miss a direction in which the game is nearly singular.
            ones = 2 * ones * network.quasi_random(ones)
        return LinearSystem(network, jacobian, signed=signed).solve(
            ones, AMPLIFICATION_TOL, products
        )

    sizes = [block.abs() if rule.signed and rule.monotone else block for block in linear.jacobian]
    w, stable = solve(sizes, games, signed=rule.signed and not rule.monotone)
    estimated = torch.full_like(games, not rule.monotone)
    if rule.monotone:
        stable = stable & network.game_all(w > 0.0)
    # The signs of the influence can keep stable what its sizes would not.
    if rule.signed and rule.monotone and network.any(again := games & ~stable & problem.mixed()):
        estimate, solved = solve(list(linear.jacobian), again, signed=True)
        w, stable, estimated = torch.where(again, estimate, w), stable | (again & solved), again
    # w - J w >= 1 - AMPLIFICATION_TOL, so dividing by that makes w an upper bound.
    return w.abs() / (1 - AMPLIFICATION_TOL), stable | ~games, estimated
