"""The fixed-point problem ``u = T(u)``, where T is best attention and then one best response."""

from dataclasses import dataclass, replace
from functools import cached_property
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

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.influence, self.cost, self.r, *(x for x in self.terms if x is not None))

    def with_tensors(self, influence: Tensor, cost: Tensor, r: Tensor, *rest: Tensor) -> "Problem":
        """The inverse of ``tensors``."""
        given = iter(rest)
        terms = Terms._make(None if term is None else next(given) for term in self.terms)
        return Problem(self.network, self.rule, influence, cost, r, terms)

    def pick(self, index: Tensor) -> "Problem":
        """Some games of the batch."""
        return self.with_tensors(*(tensor[index] for tensor in self.tensors))

    def rational(self) -> "Problem":
        """The same games at full attention."""
        return replace(self, rule=FullAttention(self.rule.tie), terms=Terms(self.terms.level))

    @cached_property
    def weights(self) -> Blocks:
        return self.network.split(self.influence)

    @cached_property
    def row_terms(self) -> list[Terms]:
        return self.terms.split(self.network)

    @cached_property
    def inattentive(self) -> Tensor:
        """Investment with no attention, which no equilibrium is below."""
        return self.r / self.cost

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
