"""Proofs of where fixed-point iteration ends: at Newton's candidate, or nowhere.

**Selection.** Take a segment from the candidate u out to a point beyond the iterate. If T moves
every point of it toward u, no equilibrium lies on the way, and the iteration ends at u. The
segment runs along the amplification w, since ``J w <= w - 1`` pulls every player back at once.

The rule's *envelope* bounds how far T can move over the segment. Over a share of the segment, T
moves by at most that share of the bound, so only the far end needs checking. From below only T's
fall matters, from above its rise, and from anywhere else, or with negative influence, both. A rule
without an envelope has only the plainest proof: that the iterate has arrived.

**Runaway.** If attention times influence maps a vector of growth to one at least as large, its
spectral radius is 1 or more, and investment grows for ever.
"""

import torch
from torch import Tensor

from ...constants import (
    FOLD_CLEARANCE,
    GROWTH_ROUNDING,
    LEAST_GROWTH,
    LEAST_PULL,
    MOST_PRUNINGS,
    ROUNDING_ULPS,
    SHORTEST_SEGMENT,
    SMOOTH_GROWTH,
    WIDEST_OFFSET,
    Side,
)
from ...precision import RESIDUAL_ULPS, limits
from ...transforms import symbolic
from .newton import Candidate
from .problem import Evaluation, Problem

_MOST_WIDENINGS = 4
_FIXED_PRUNINGS = 4  # For a program that cannot ask whether it is done.


def error_if_selected(
    problem: Problem, candidate: Candidate, iterate: Tensor, side: int, games: Tensor, tol: float
) -> Tensor:
    """The candidate's error in the ``games`` whose iteration provably ends there, else inf."""
    network, error = problem.network, candidate.error
    distance = (iterate - candidate.at.u).abs() / candidate.scale
    farthest = network.game_max(distance)
    proven = farthest <= error
    if problem.rule.has_envelope:
        shortest = SHORTEST_SEGMENT * (candidate.residual + limits(iterate.dtype).eps)
        length = torch.maximum(network.game_max(distance / candidate.amplification), shortest)
        open_games = games & ~proven & ~candidate.estimated
        proven = proven | _pulls_back(problem, candidate, length, side, open_games)
    arrived = 2 * farthest <= (FOLD_CLEARANCE / candidate.condition).clamp_max(tol)
    error = torch.where(proven, error, torch.where(arrived, error + farthest, torch.inf))
    if not problem.rule.signed:
        return error
    # Where stability is unproven the candidate may be a saddle, which sweeps pass and then leave.
    rounding = ROUNDING_ULPS * limits(iterate.dtype).eps * candidate.condition
    passing = candidate.estimated & problem.mixed() & (farthest + candidate.residual > rounding)
    return error.masked_fill(passing, torch.inf)


def _pulls_back(
    problem: Problem, candidate: Candidate, length: Tensor, side: int, games: Tensor
) -> Tensor:
    """Check the segment's far end. Where that fails, move the end outward and check again."""
    network, offset = problem.network, length * candidate.amplification
    proven, mixed = torch.zeros_like(games), problem.mixed()
    for _ in range(_MOST_WIDENINGS):
        if not network.any(games):
            break
        fall, rise = _movement(problem, candidate, offset)
        fall = torch.where(mixed | (side != Side.ABOVE), fall, 0.0)
        rise = torch.where(mixed | (side != Side.BELOW), rise, 0.0)
        image = torch.maximum(fall, rise) / candidate.scale
        proven = proven | (games & (network.game_max(image - offset) <= -LEAST_PULL * length))
        games = games & ~proven & (network.game_max(image) < WIDEST_OFFSET)
        offset = torch.maximum(offset, image + length)
    return proven


def _movement(problem: Problem, candidate: Candidate, offset: Tensor) -> tuple[Tensor, Tensor]:
    """How far each best response can fall and rise, if everyone moves by their relative offset."""
    network, at = problem.network, candidate.at
    if problem.rule.signed:
        moves = network.stakes([w.abs() for w in problem.weights], offset * candidate.scale)
    else:
        moves = network.stakes(at.stakes, offset)
    bounds = map(problem.rule.envelope, at.stakes, moves, problem.row_terms, at.choices)
    fall, rise = (network.stack(each) / problem.cost for each in zip(*bounds, strict=True))
    if problem.lower is None:
        return fall, rise
    # A player whom a bound holds does not move further out, and moves in only past the slack.
    (at_lower, at_upper), slack = (
        problem.response.held(at.unclipped),
        (at.unclipped - at.best).abs(),
    )
    return torch.where(at_lower, 0.0, fall - slack), torch.where(at_upper, 0.0, rise - slack)


def runs_away(problem: Problem, at: Evaluation, earlier: Tensor) -> Tensor:
    """For each game, whether some players amplify each other's growth since ``earlier``.

    Exact attention only ever perceives more from there on. Smooth attention has no such
    guarantee, so it must also have grown by ``SMOOTH_GROWTH``.
    """
    network, rule = problem.network, problem.rule
    rounding = max(GROWTH_ROUNDING, RESIDUAL_ULPS * limits(earlier.dtype).eps)
    growth = _unhindered_growth(problem, at, earlier, rounding)
    seen = list(map(torch.mul, problem.attention(at), problem.weights))
    for _ in range(_FIXED_PRUNINGS if symbolic(earlier) else MOST_PRUNINGS):
        sustained = network.weighted_sum(seen, growth) / problem.cost >= growth * (1 - rounding)
        closed = network.game_all(sustained)
        if not symbolic(earlier) and not network.any(~closed):
            break
        growth = growth * sustained
    growing = closed & (network.game_max(growth / problem.rough_scale(at.u)) > LEAST_GROWTH)
    if rule.smooth or not rule.monotone:
        start = network.game_max(problem.response.unclipped(0.0).abs())
        return growing & (network.game_max(at.u.abs()) > SMOOTH_GROWTH * start)
    return growing


def _unhindered_growth(
    problem: Problem, at: Evaluation, earlier: Tensor, rounding: float
) -> Tensor:
    """How far each player has moved in the direction that all take, unless something may stop them.

    That is a bound, negative influence, or stakes whose sum is still of the other sign.
    """
    network, slack = problem.network, rounding * at.u.abs()
    rising = network.game_all(at.best - at.u >= -slack)
    # Investment can run away downward only with signs, and then the proof is a mirror image.
    direction = torch.where(rising, 1.0, -1.0).to(at.u.dtype)
    free = rising
    if problem.rule.signed:
        total = network.sum_by_player(at.stakes)
        together = rising | network.game_all(at.best - at.u <= slack)
        free = together & ~problem.mixed() & (direction * total > 0)
    if problem.lower is not None and problem.upper is not None:
        unbounded = torch.where(rising, problem.upper, problem.lower).abs() == torch.inf
        free = free & unbounded & (at.best == at.unclipped)
    return (direction * (at.u - earlier)).clamp_min(0.0) * free
