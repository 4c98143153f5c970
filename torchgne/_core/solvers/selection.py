"""Proving that plain iteration would reach the equilibrium that Newton's method found.

In price mode T is monotone. Let ``bound`` be a plain iterate and u the candidate. If a segment
runs from some point below ``bound`` up to u, and T strictly raises every point on it, then no
equilibrium lies on the way and iteration ends at u or above. The mirror image holds from above.
The least equilibrium needs the proof from below, the greatest from above, a warm start both.
"""

import functools

import torch
from torch import Tensor

from ..attention.exact import rounding_band
from ..attention.rule import Choice, above
from ..network.base import row_max, row_min, row_sum
from ..precision import limits
from .newton import Candidate
from .problem import Problem

_MOST_WIDENINGS = 4


def is_selected(
    problem: Problem, candidate: Candidate, bound: Tensor, select: str, games: Tensor
) -> Tensor:
    """For each of ``games``, whether iterating T from ``bound`` provably ends at the candidate."""
    if not problem.rule.priced or not games.any():
        return games
    network, response = problem.network, candidate.response
    distance = (bound - response.u).abs_().div_(response.scale)
    arrived = network.game_max(distance) <= candidate.error
    # The segment runs along `reach`, the direction in which T pulls back hardest.
    length = network.game_max(distance / candidate.reach)
    length = torch.maximum(length, 64 * (candidate.residual + limits(bound.dtype).eps))
    if problem.rule.smooth:
        return games & (arrived | _contracts(problem, candidate, length))
    return games & (arrived | _pulls_back(problem, candidate, length, select, games & ~arrived))


def _pulls_back(
    problem: Problem, candidate: Candidate, length: Tensor, select: str, games: Tensor
) -> Tensor:
    """The proof for exact attention, by concave and convex envelopes that touch T at u.

    Because of their shape, only the far end of the segment needs checking. Where that fails,
    the end is moved outward and checked again.
    """
    network, response = problem.network, candidate.response
    sides = {"least": [_fall], "greatest": [_rise]}.get(select, [_fall, _rise])
    size = problem.cost * response.scale
    offset, proven = length * candidate.reach, torch.zeros_like(games)
    for _ in range(_MOST_WIDENINGS):
        rows = zip(
            response.stakes,
            network.neighbors(offset),
            problem.row_terms,
            response.choices,
            strict=True,
        )
        moves = [
            functools.reduce(torch.maximum, (side(c, offset_j, price, choice) for side in sides))
            for c, offset_j, (price,), choice in rows
        ]
        image = network.stack(moves) / size
        proven = proven | (network.game_max(image - offset) <= length / -16)
        games = games & ~proven & (network.game_max(image) < 1e3)
        if not games.any():
            break
        offset = torch.maximum(offset, image + length)
    return proven


def _fall(c: Tensor, offset: Tensor, price: Tensor, choice: Choice) -> Tensor:
    """The most that the perceived stake can fall when each stake falls by its relative offset.

    With the watched set A kept, T perceives at least ``min(sum_A c, sum c - price / min_A c)``.
    """
    guard, lowered = limits(c.dtype), c.addcmul(c, offset, value=-1.0)
    unwatched = above(choice.threshold * (1 - rounding_band(c)), c)
    smallest = row_min(lowered.add(unwatched, alpha=guard.ceiling**2)).clamp_min_(guard.stake)
    unperceived = torch.maximum(row_sum(unwatched.mul_(lowered)), price / smallest)
    # A row that watches nobody has nothing to lose.
    return (choice.perceived - row_sum(lowered)).add_(unperceived).mul_(smallest < guard.ceiling)


def _rise(c: Tensor, offset: Tensor, price: Tensor, choice: Choice) -> Tensor:
    """The same for a rise, with the set B that is not fully watched kept.

    T perceives at most ``max(sum c - sum_B c, sum c - price / max_B c)``, and the tangent at the
    threshold makes the second term convex.
    """
    threshold, raised = choice.threshold, c.addcmul(c, offset)
    rest = above(threshold * (1 + rounding_band(c)), c).mul_(raised)
    unperceived = torch.minimum(
        row_sum(rest), price / threshold * (2.0 - row_max(rest) / threshold)
    )
    return (row_sum(raised) - choice.perceived).sub_(unperceived)


def _contracts(problem: Problem, candidate: Candidate, length: Tensor) -> Tensor:
    """The proof for smooth attention: T is a contraction on the box ``u (1 +- length * reach)``.

    Across a box of logarithmic radius x, logits move by at most ``2 x / t``. A slope, and its
    distance from 1, are ratios of terms in m and 1 - m, and move by the factor below at most.
    """
    network, response, reach = problem.network, candidate.response, candidate.reach
    gain = candidate.gain
    radius = -torch.log1p(-(length * gain).clamp_max(1.0))
    growth = torch.expm1(radius * (2 + 6 / problem.terms[1]))
    total = network.stack([choice.total for choice in response.choices]) / problem.cost
    unperceived = (total - (response.best - problem.alone)).clamp_min(0.0) / response.scale
    exposed = torch.minimum(reach, gain * unperceived)
    return network.game_all((growth * exposed < 0.9) | (exposed == 0))
