"""Proving that plain iteration would reach the equilibrium that Newton's method found.

In price mode T is monotone. Let ``bound`` be a plain iterate and u the candidate. If a segment
runs from some point below ``bound`` up to u, and T strictly raises every point on it, then no
equilibrium lies on the way and iteration ends at u or above. The mirror image holds from above.
The least equilibrium needs the proof from below, the greatest from above, a warm start both.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._attention.exact import rounding_band
from .._attention.rule import Choice, above
from .._network.base import row_max, row_min, row_sum
from .._precision import limits
from .newton import Candidate
from .problem import Problem

_MOST_WIDENINGS = 4

Envelope = Callable[[Tensor], Tensor]
"""How far a row's perceived stake can move, given how far each of its stakes has."""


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
    envelopes = [
        [side(c, terms[0], choice) for side in sides]
        for c, terms, choice in zip(
            response.stakes, problem.row_terms, response.choices, strict=True
        )
    ]
    size = problem.cost * response.scale
    offset, proven = length * candidate.reach, torch.zeros_like(games)
    for _ in range(_MOST_WIDENINGS):
        moves = []
        for c, offset_j, row in zip(
            response.stakes, network.neighbors(offset), envelopes, strict=True
        ):
            dc = c * offset_j
            moves.append(row[0](dc) if len(row) == 1 else torch.maximum(row[0](dc), row[1](dc)))
        image = network.stack(moves) / size
        proven = proven | (network.game_max(image - offset) <= length / -16)
        games = games & ~proven & (network.game_max(image) < 1e3)
        if not games.any():
            break
        offset = torch.maximum(offset, image + length)
    return proven


def _fall(c: Tensor, price: Tensor, choice: Choice) -> Envelope:
    """Keep the watched set A: T perceives at least ``min(sum_A c, sum c - price / min_A c)``."""
    guard, (perceived, threshold, total, _) = limits(c.dtype), choice
    watched = above(c, threshold * (1 - rounding_band(c)))
    watched_spare, total_spare = row_sum(c * watched) - perceived, total - perceived
    blind = row_max(watched)

    def envelope(dc: Tensor) -> Tensor:
        smallest = row_min((c - dc).add_(1.0 - watched, alpha=guard.ceiling**2))
        by_price = row_sum(dc) - total_spare + price / smallest.clamp_min_(guard.stake)
        return torch.maximum(row_sum(dc * watched) - watched_spare, by_price * blind)

    return envelope


def _rise(c: Tensor, price: Tensor, choice: Choice) -> Envelope:
    """Keep the set B that is not fully watched.

    T perceives at most ``max(sum c - sum_B c, sum c - price / max_B c)``, and the tangent at the
    threshold makes the second term convex.
    """
    perceived, threshold, *_ = choice
    full = above(c, threshold * (1 + rounding_band(c)))
    full_short, unperceived = perceived - row_sum(c * full), price / threshold

    def envelope(dc: Tensor) -> Tensor:
        largest = row_max((c + dc).mul_(1.0 - full))
        by_price = row_sum(dc) + unperceived * (largest / threshold - 1)
        return torch.maximum(row_sum(dc * full) - full_short, by_price)

    return envelope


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
