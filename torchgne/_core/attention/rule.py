"""What a solver asks of an attention rule.

Rules work on one block of stakes ``c``, of shape ``[batch, rows, width]``. Their ``terms`` are
columns: first the budget beta or the price ``alpha * cost``, then any temperature.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.base import row_sum
from ..transforms import transformed

Terms = Sequence[Tensor]


class Choice(NamedTuple):
    """Every row's best attention, in brief."""

    perceived: Tensor
    """``sum_j m_j c_j``."""
    threshold: Tensor
    """Larger stakes are watched, and smaller ones are not."""
    total: Tensor
    """``sum_j c_j``."""
    attention: Tensor | None = None
    """``m``, where finding the threshold yields it anyway."""


class Sensitivity(NamedTuple):
    """The derivative of attention, which is diagonal plus rank one in each row.

    ``dm = own * dc + share * sum(pull * dc) + sum over terms of (by_term * dterm)``
    """

    own: Tensor | None
    share: Tensor
    pull: Tensor
    by_term: Terms

    def push(self, dc: Tensor, dterms: Terms) -> Tensor:
        """The change in attention."""
        dm = self.share * row_sum(self.pull * dc)
        for by_term, dterm in zip(self.by_term, dterms, strict=True):
            dm = dm + by_term * dterm
        return dm if self.own is None else dm + self.own * dc

    def to_stakes(self, grad_m: Tensor) -> Tensor:
        grad_c = self.pull * row_sum(self.share * grad_m)
        return grad_c if self.own is None else grad_c + self.own * grad_m

    def to_terms(self, grad_m: Tensor) -> Terms:
        return [row_sum(by_term * grad_m) for by_term in self.by_term]


class Rule(ABC):
    """Only ``sensitivity`` and ``derivatives`` are themselves differentiable."""

    priced = False
    """Price mode, where there can be several equilibria."""
    smooth = False

    def __init__(self, tie: float) -> None:
        self.tie = tie

    @property
    def monotone(self) -> bool:
        """Whether larger stakes never lower the perceived stake."""
        return self.priced or not self.smooth

    @abstractmethod
    def choose(self, c: Tensor, terms: Terms, hint: Choice | None) -> Choice:
        """Solve every row. ``hint`` is the choice for nearby stakes."""

    def bound(self, c: Tensor, terms: Terms, hint: Choice, from_below: bool) -> Choice:
        """A quicker choice, whose perceived stake may err to this side. It serves as a hint."""
        return self.choose(c, terms, hint)

    def _guess(self, hint: Choice, total: Tensor) -> Tensor:
        """The hint's threshold, moved as it would if all stakes had grown alike."""
        growth = total / hint.total
        return (
            (growth.sqrt_() if self.priced else growth).nan_to_num_(1.0, 1.0).mul_(hint.threshold)
        )

    @abstractmethod
    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor: ...

    @abstractmethod
    def sensitivity(self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor) -> Sensitivity: ...

    def derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor
    ) -> tuple[Tensor, Terms]:
        """The derivatives of the perceived stake in each stake and in each term."""
        sensitivity = self.sensitivity(c, terms, m, threshold)
        return m + self.latent(c, terms) + sensitivity.to_stakes(c), sensitivity.to_terms(c)

    def latent(self, c: Tensor, terms: Terms) -> Tensor:
        """The attention that each zero stake would get if it were just above zero."""
        positive, level = c.detach().sign(), terms[0].detach()
        spare = level == 0 if self.priced else (level - row_sum(positive)).clamp(0.0, 1.0)
        return (1.0 - positive) * spare

    def elasticity(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        """The derivative of the perceived stake in the logarithm of each stake."""
        m = self.attention(c, terms, choice)
        return c * self.derivatives(c, terms, m, choice.threshold)[0]


class FullAttention(Rule):
    """Everyone sees everything. Its one term is ignored."""

    def choose(self, c: Tensor, terms: Terms, hint: Choice | None) -> Choice:
        total = row_sum(c)
        return Choice(total, torch.zeros_like(total), total)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        return c.sign()

    def sensitivity(self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor) -> Sensitivity:
        zeros = torch.zeros_like(c)
        return Sensitivity(None, zeros, zeros, [zeros])

    def latent(self, c: Tensor, terms: Terms) -> Tensor:
        return 1 - c.detach().sign()

    def elasticity(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        return c.clone()


def above(left: Tensor, right: Tensor) -> Tensor:
    """``left > right`` as zeros and ones, which multiply several times faster than booleans."""
    if transformed():
        return (left - right).detach().sign().relu()
    block = left if left.shape[-1] >= right.shape[-1] else right
    return torch.gt(left.detach(), right.detach(), out=torch.empty_like(block.detach()))
