"""The fixed-point problem ``u = T(u)``: best attention, then one best response."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..attention.rule import Choice, Rule, Terms
from ..network.base import Blocks, Network
from ..precision import limits


class Response(NamedTuple):
    """``T`` evaluated at ``u``, with what was found on the way."""

    u: Tensor
    best: Tensor
    stakes: Blocks
    choices: list[Choice]

    @property
    def scale(self) -> Tensor:
        """What errors are relative to."""
        return self.u.clamp_min(limits(self.u.dtype).investment)


@dataclass
class Problem:
    """A batch of games in the network's layout. ``terms`` are those of the attention rule."""

    network: Network
    rule: Rule
    influence: Tensor
    cost: Tensor
    r: Tensor
    terms: Terms

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.influence, self.cost, self.r, *self.terms)

    def with_tensors(self, influence: Tensor, cost: Tensor, r: Tensor, *terms: Tensor) -> "Problem":
        return Problem(self.network, self.rule, influence, cost, r, terms)

    def pick(self, index: Tensor) -> "Problem":
        """Some games of the batch."""
        return self.with_tensors(*(tensor[index] for tensor in self.tensors))

    @cached_property
    def weights(self) -> Blocks:
        return self.network.split(self.influence)

    @cached_property
    def row_terms(self) -> list[tuple[Tensor, ...]]:
        return self.network.rows_of(self.terms)

    @cached_property
    def alone(self) -> Tensor:
        """Investment with no attention, which no equilibrium is below."""
        return self.r / self.cost

    def respond(self, u: Tensor, nearby: Response | None = None) -> Response:
        """Evaluate ``T(u)``. A response to similar investment speeds it up."""
        stakes, choices = [], []
        for block, u_j in enumerate(self.network.neighbors(u)):
            stakes.append(self.weights[block] * u_j)
            hint = None if nearby is None else nearby.choices[block]
            choices.append(self.rule.choose(stakes[-1], self.row_terms[block], hint))
        perceived = self.network.stack([choice.perceived for choice in choices])
        return Response(u, self.alone.addcdiv(perceived, self.cost), stakes, choices)

    def advance(self, response: Response, sweeps: int, from_below: bool) -> Response:
        """Rough sweeps, which never overtake T on its way up from below, or down from above."""
        u, hints = response.best, response.choices
        for _ in range(sweeps):
            blocks = zip(
                self.weights, self.network.neighbors(u), self.row_terms, hints, strict=True
            )
            hints = [
                self.rule.bound(w * u_j, terms, hint, from_below) for w, u_j, terms, hint in blocks
            ]
            best = self.alone.addcdiv(self.network.stack([h.perceived for h in hints]), self.cost)
            u = torch.maximum(u, best) if from_below else torch.minimum(u, best)
        return response._replace(best=u, choices=hints)

    def attention(self, response: Response) -> Blocks:
        return list(map(self.rule.attention, response.stakes, self.row_terms, response.choices))

    def packed_choice(self, response: Response) -> tuple[Tensor, Tensor]:
        """Packed attention and the column of thresholds."""
        threshold = self.network.stack([choice.threshold for choice in response.choices])
        return self.network.join(self.attention(response)), threshold

    def jacobian(self, response: Response, scale: Tensor) -> Blocks:
        """The derivative of T for relative changes in u, which has no units."""
        slopes = map(self.rule.elasticity, response.stakes, self.row_terms, response.choices)
        sizes = self.network.rows((self.cost * scale).reciprocal_())
        return [slope.mul_(size) for slope, size in zip(slopes, sizes, strict=True)]
