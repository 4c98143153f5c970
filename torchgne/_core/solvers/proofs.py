"""Proofs of where fixed-point iteration ends: at Newton's candidate, or nowhere.

In price mode T is monotone. Let ``bound`` be an iterate and u the candidate. If a segment runs
from some point below ``bound`` up to u, and T strictly raises every point on it, then no
equilibrium lies on the way and iteration ends at u or above. The mirror image holds from above.
The least equilibrium needs the proof from below, the greatest from above, a warm start both.
"""

import functools

import torch
from torch import Tensor

from ..attention.exact import rounding_band
from ..attention.rule import Choice, Terms
from ..network.base import row_max, row_min, row_sum
from ..precision import RESIDUAL_ULPS, limits
from ..transforms import symbolic
from .newton import Candidate
from .problem import Problem, Response

MOST_WIDENINGS = 4
SHORTEST_SEGMENT = 64  # In residuals: along a shorter one, the residual would hide T's pull.
# T must move the far end inward by this share of the length, which rounding cannot feign.
LEAST_PULL = 1 / 16
WIDEST_OFFSET = 1e3  # Relative. Widening has then diverged.
CONTRACTION_SLACK = 0.9  # Of the unit slack in w >= J w + 1, what J's variation may use up.

MOST_PRUNINGS = 24
FIXED_PRUNINGS = 4  # For a program that cannot ask whether it is done.
LEAST_GROWTH = 1e-6  # Relative. Anything less could be the last digits of convergence.
GROWTH_ROUNDING = 1e-11  # Lets a spectral radius of exactly 1 count as runaway.
SMOOTH_GROWTH = 1e3


def is_selected(
    problem: Problem, candidate: Candidate, bound: Tensor, select: str, games: Tensor
) -> Tensor:
    """For each of ``games``, whether iterating T from ``bound`` provably ends at the candidate."""
    if not problem.rule.priced or not games.any():
        return games
    network, response = problem.network, candidate.response
    distance = (bound - response.u).abs() / response.scale
    arrived = network.game_max(distance) <= candidate.error
    # The segment runs along the amplification w, since J w <= w - 1 pulls every player back.
    shortest = SHORTEST_SEGMENT * (candidate.residual + limits(bound.dtype).eps)
    length = torch.maximum(network.game_max(distance / candidate.amplification), shortest)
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
    offset, proven = length * candidate.amplification, torch.zeros_like(games)
    for _ in range(MOST_WIDENINGS):
        blocks = (response.stakes, network.neighbors(offset), problem.row_terms, response.choices)
        moves = [
            functools.reduce(torch.maximum, (side(*block) for side in sides))
            for block in zip(*blocks, strict=True)
        ]
        image = network.stack(moves) / (problem.cost * response.scale)
        proven = proven | (network.game_max(image - offset) <= -LEAST_PULL * length)
        games = games & ~proven & (network.game_max(image) < WIDEST_OFFSET)
        if not games.any():
            break
        offset = torch.maximum(offset, image + length)
    return proven


def _fall(c: Tensor, offset: Tensor, terms: Terms, choice: Choice) -> Tensor:
    """The most that the perceived stake can fall when each stake falls by its relative offset.

    With the watched set A kept, the unperceived stake is at most the larger of the stakes outside
    A and ``price / min_A (c / effort)``.
    """
    lowered = c * (1 - offset)
    watched = terms.per_effort(c) >= choice.threshold * (1 - rounding_band(c))
    lowest = row_min(torch.where(watched, terms.per_effort(lowered), torch.inf))
    at_the_price = terms.level / lowest.clamp_min(limits(c.dtype).stake)
    unperceived = torch.maximum(row_sum(lowered * ~watched), at_the_price)
    perceived = row_sum(lowered) - unperceived
    # A row that watches nobody has nothing to lose.
    return torch.where(lowest.isfinite(), choice.perceived - perceived, 0.0)


def _rise(c: Tensor, offset: Tensor, terms: Terms, choice: Choice) -> Tensor:
    """The same for a rise, with the set B that is not fully watched kept.

    The unperceived stake is at least the smaller of the stakes in B and
    ``price / max_B (c / effort)``. Its tangent at the threshold is lower still, and concave.
    """
    threshold, raised = choice.threshold, c * (1 + offset)
    in_part = raised * (terms.per_effort(c) < threshold * (1 + rounding_band(c)))
    tangent = terms.level / threshold * (2.0 - row_max(terms.per_effort(in_part)) / threshold)
    perceived = row_sum(raised) - torch.minimum(row_sum(in_part), tangent)
    return perceived - choice.perceived


def _contracts(problem: Problem, candidate: Candidate, length: Tensor) -> Tensor:
    """The proof for smooth attention: T is a contraction on the box ``u (1 +- length * w)``.

    Across a box of logarithmic radius x, logits move by at most ``2 x / t``. A slope, and its
    distance from 1, are ratios of terms in m and 1 - m, and change by a factor of at most
    ``exp(x (2 + 6 / t))``. So row i of ``J w`` changes by that share of ``w_i``, or of
    ``max(w)`` times the relative unperceived stake, whichever is less.
    """
    network, response, temperature = problem.network, candidate.response, problem.terms.temperature
    assert temperature is not None
    radius = -torch.log1p(-(length * candidate.condition).clamp_max(1.0))
    variation = torch.expm1(radius * (2 + 6 / temperature))
    attentive = (
        problem.inattentive + network.stack(list(map(row_sum, response.stakes))) / problem.cost
    )
    unperceived = (attentive - response.best).clamp_min(0.0) / response.scale
    exposed = torch.minimum(candidate.amplification, candidate.condition * unperceived)
    return network.game_all((variation * exposed < CONTRACTION_SLACK) | (exposed == 0))


def runs_away(problem: Problem, response: Response, earlier: Tensor) -> Tensor:
    """For each game, whether some players amplify each other's growth since ``earlier``.

    If attention times influence maps a growth vector to one at least as large, its spectral
    radius is 1 or more, and exact attention only ever perceives more from here on. Smooth
    attention has no such guarantee, so it must also have grown by ``SMOOTH_GROWTH``.
    """
    network = problem.network
    seen = list(map(torch.mul, problem.attention(response), problem.weights))
    almost = 1 - max(GROWTH_ROUNDING, RESIDUAL_ULPS * limits(earlier.dtype).eps)
    rising = network.game_all(response.best >= response.u * almost)
    growth = (response.u - earlier).clamp_min(0.0) * rising
    for _ in range(FIXED_PRUNINGS if symbolic(earlier) else MOST_PRUNINGS):
        image = network.weighted_sum(seen, growth) / problem.cost
        sustained = image >= growth * almost
        closed = network.game_all(sustained)
        if not symbolic(earlier) and closed.all():
            break
        growth = growth * sustained
    scale = response.u.clamp_min(limits(earlier.dtype).investment)
    growing = closed & (network.game_max(growth / scale) > LEAST_GROWTH)
    if problem.rule.smooth:
        start = network.game_max(problem.inattentive)
        return growing & (network.game_max(response.u) > SMOOTH_GROWTH * start)
    return growing
