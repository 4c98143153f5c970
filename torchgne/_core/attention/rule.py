"""What a solver asks of an attention rule.

A rule works on one block of stakes ``c``, of shape ``[batch, rows, width]``. Every rule ranks a
row by stake per effort, and watches what lies above a threshold.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.base import Network, row_sum


class Terms(NamedTuple):
    """What attention depends on besides the stakes; or derivatives in those, shaped alike."""

    level: Tensor
    """A column: the budget beta, or the price ``alpha * cost``."""
    temperature: Tensor | None = None
    """A column, or None for exact attention."""
    effort: Tensor | None = None
    """For each edge, or None if it is 1 throughout."""

    def per_effort(self, values: Tensor) -> Tensor:
        return values if self.effort is None else values / self.effort

    def times_effort(self, values: Tensor) -> Tensor:
        return values if self.effort is None else values * self.effort

    def map(self, function: Callable[[Tensor], Tensor]) -> "Terms":
        level, temperature, effort = self
        return Terms(
            function(level),
            None if temperature is None else function(temperature),
            None if effort is None else function(effort),
        )

    def detach(self) -> "Terms":
        return self.map(lambda term: term.detach())

    def split(self, network: Network) -> list["Terms"]:
        """The terms of each block."""
        levels = network.rows(self.level)
        absent = [None] * len(levels)
        temperatures = absent if self.temperature is None else network.rows(self.temperature)
        efforts = absent if self.effort is None else network.split(self.effort)
        return [Terms(*block) for block in zip(levels, temperatures, efforts, strict=True)]

    @staticmethod
    def join(network: Network, blocks: Sequence["Terms"]) -> "Terms":
        """The inverse of ``split``."""
        levels, temperatures, efforts = zip(*blocks, strict=True)
        return Terms(
            network.stack(levels),
            None if temperatures[0] is None else network.stack(temperatures),
            None if efforts[0] is None else network.join(efforts),
        )


class Choice(NamedTuple):
    """Every row's best attention, in brief."""

    perceived: Tensor
    """``sum_j m_j c_j``."""
    threshold: Tensor
    """Of stake per effort: larger ones are watched, and smaller ones are not."""
    attention: Tensor | None = None
    """``m``, where finding the threshold yields it anyway."""


class RowJacobian(NamedTuple):
    """Diagonal plus rank one in each row: ``dm = diagonal * dx + left * sum(right * dx)``."""

    diagonal: Tensor | None
    left: Tensor
    right: Tensor

    def jvp(self, dx: Tensor) -> Tensor:
        dm = self.left * row_sum(self.right * dx)
        return dm if self.diagonal is None else dm + self.diagonal * dx

    def vjp(self, grad_m: Tensor) -> Tensor:
        grad_x = self.right * row_sum(self.left * grad_m)
        return grad_x if self.diagonal is None else grad_x + self.diagonal * grad_m


class Sensitivity(NamedTuple):
    """The derivatives of attention in the stakes and in each term."""

    stakes: RowJacobian
    level: Tensor
    temperature: Tensor | None = None
    effort: RowJacobian | None = None

    def jvp(self, dc: Tensor, d_terms: Terms) -> Tensor:
        dm = self.stakes.jvp(dc) + self.level * d_terms.level
        if self.temperature is not None and d_terms.temperature is not None:
            dm = dm + self.temperature * d_terms.temperature
        if self.effort is not None and d_terms.effort is not None:
            dm = dm + self.effort.jvp(d_terms.effort)
        return dm

    def vjp(self, grad_m: Tensor) -> tuple[Tensor, Terms]:
        return self.stakes.vjp(grad_m), Terms(
            row_sum(self.level * grad_m),
            None if self.temperature is None else row_sum(self.temperature * grad_m),
            None if self.effort is None else self.effort.vjp(grad_m),
        )


class Rule(ABC):
    """Only ``sensitivity`` and ``derivatives`` are themselves differentiable."""

    priced = False
    """Price mode, where there can be several equilibria."""
    smooth = False

    def __init__(self, tie: float, root_steps: int | None = None) -> None:
        self.tie = tie
        self.root_steps = root_steps
        """If given, a rule that iterates takes exactly this many steps, and reads no value."""

    @property
    def monotone(self) -> bool:
        """Whether larger stakes never lower the perceived stake."""
        return self.priced or not self.smooth

    @abstractmethod
    def choose(self, c: Tensor, terms: Terms, guess: Tensor | None = None) -> Choice:
        """Solve every row. A rule that iterates may start from a ``guess`` of the threshold."""

    @abstractmethod
    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor: ...

    @abstractmethod
    def sensitivity(self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor) -> Sensitivity: ...

    def derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor
    ) -> tuple[Tensor, Terms]:
        """Of the perceived stake ``sum(m c)``, in each stake and in each term."""
        through_m, by_terms = self.sensitivity(c, terms, m, threshold).vjp(c)
        return m + self.at_zero_stakes(c, terms) + through_m, by_terms

    def at_zero_stakes(self, c: Tensor, terms: Terms) -> Tensor:
        """The attention that each zero stake would get just above zero: its one-sided slope."""
        positive, terms = c.detach().sign(), terms.detach()
        if self.priced:
            return (1.0 - positive) * (terms.level == 0)
        unspent = terms.level - row_sum(terms.times_effort(positive))
        return (1.0 - positive) * terms.per_effort(unspent).clamp(0.0, 1.0)

    def elasticity(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        """The derivative of the perceived stake in the logarithm of each stake."""
        m = self.attention(c, terms, choice)
        return c * self.derivatives(c, terms, m, choice.threshold)[0]


class FullAttention(Rule):
    """Everyone sees everything, whatever the terms."""

    def choose(self, c: Tensor, terms: Terms, guess: Tensor | None = None) -> Choice:
        total = row_sum(c)
        return Choice(total, torch.zeros_like(total))

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        return c.sign()

    def sensitivity(self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor) -> Sensitivity:
        zeros = torch.zeros_like(c)
        return Sensitivity(RowJacobian(None, zeros, zeros), zeros)

    def at_zero_stakes(self, c: Tensor, terms: Terms) -> Tensor:
        return 1 - c.detach().sign()

    def elasticity(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        return c


def above(left: Tensor, right: Tensor) -> Tensor:
    """``left > right`` as zeros and ones."""
    return (left > right).to(left.dtype)
