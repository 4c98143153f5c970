"""The fixed-point problem ``u = T(u)``, where T is best attention and then one best response."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..attention.rule import Choice, FullAttention, Rule, Terms
from ..network.base import Blocks, Network
from ..precision import limits


class Response(NamedTuple):
    """``T`` evaluated at ``u``, with what was found on the way."""

    u: Tensor
    best: Tensor
    """``T(u)``."""
    stakes: Blocks
    choices: list[Choice]

    @property
    def scale(self) -> Tensor:
        """What errors are relative to."""
        return self.u.clamp_min(limits(self.u.dtype).investment)


class Solution(NamedTuple):
    """A column ``u`` and packed ``m``. From ``status`` on, there is one value for each game."""

    u: Tensor
    m: Tensor
    threshold: Tensor
    status: Tensor
    error: Tensor
    """A bound on the relative error of u; infinite where there is none."""
    condition: Tensor
    """A bound on the norm of ``(I - J)^-1``: by how much the game amplifies a small change."""
    iterations: Tensor


@dataclass
class Problem:
    """A batch of games in the network's layout."""

    network: Network
    rule: Rule
    influence: Tensor
    cost: Tensor
    r: Tensor
    terms: Terms

    def __post_init__(self) -> None:
        self.weights = self.network.split(self.influence)
        self.row_terms = self.terms.split(self.network)
        # Investment with no attention, which no equilibrium is below.
        self.inattentive = self.r / self.cost

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.influence, self.cost, self.r, *(x for x in self.terms if x is not None))

    def with_tensors(self, influence: Tensor, cost: Tensor, r: Tensor, *rest: Tensor) -> "Problem":
        """The inverse of ``tensors``."""
        given = list(rest)
        terms = self.terms.map(lambda _: given.pop(0))
        return Problem(self.network, self.rule, influence, cost, r, terms)

    def pick(self, index: Tensor) -> "Problem":
        """Some games of the batch."""
        return self.with_tensors(*(tensor[index] for tensor in self.tensors))

    def with_rule(self, rule: Rule, terms: Terms) -> "Problem":
        return Problem(self.network, rule, self.influence, self.cost, self.r, terms)

    def rational(self) -> "Problem":
        """The same games at full attention."""
        return self.with_rule(FullAttention(self.rule.tie), Terms(self.terms.level))

    def nondimensional(self, u: Tensor | None = None) -> tuple["Problem", Tensor]:
        """The games with every cost and the largest u (or r / cost) near 1, and their units of u.

        float32 has too little range to leave the units to the caller. Dividing a row by a
        constant changes no equilibrium, and with powers of two not even its rounding.
        """
        network, terms = self.network, self.terms
        row = _power_of_two(self.cost)
        unit = _power_of_two(network.game_max(self.inattentive if u is None else u))
        pairs = zip(self.weights, network.rows(row), strict=True)
        influence, stake = network.join([w / divisor for w, divisor in pairs]), row * unit
        if self.rule.priced:
            terms = Terms(terms.level / stake / stake, terms.temperature, terms.effort)
        return Problem(network, self.rule, influence, self.cost / row, self.r / stake, terms), unit

    def respond(self, u: Tensor, nearby: Response | None = None) -> Response:
        """Evaluate ``T(u)``. A response to similar investment speeds it up."""
        stakes = self.network.stakes(self.weights, u)
        guesses = [None] * len(stakes) if nearby is None else [c.threshold for c in nearby.choices]
        choices = list(map(self.rule.choose, stakes, self.row_terms, guesses))
        perceived = self.network.stack([choice.perceived for choice in choices])
        return Response(u, self.inattentive + perceived / self.cost, stakes, choices)

    def attention(self, response: Response) -> Blocks:
        return list(map(self.rule.attention, response.stakes, self.row_terms, response.choices))

    def packed_choice(self, response: Response) -> tuple[Tensor, Tensor]:
        """Packed attention and the column of thresholds."""
        threshold = self.network.stack([choice.threshold for choice in response.choices])
        return self.network.join(self.attention(response)), threshold

    def jacobian(self, response: Response) -> Blocks:
        """``J_ij = (dT_i / du_j) u_j / u_i``: for relative changes, so free of units."""
        slopes = map(self.rule.elasticity, response.stakes, self.row_terms, response.choices)
        return list(map(torch.div, slopes, self.network.rows(self.cost * response.scale)))


def _power_of_two(values: Tensor) -> Tensor:
    """The nearest one, as a constant; 1 for a zero."""
    return torch.where(values > 0, values.detach(), 1.0).log2().round().exp2()
