"""Attention to stakes of either sign, from a rule for stakes that are not negative.

Attention brings the unperceived stake s toward zero. At no attention s is the sum S of the row, so
only stakes with the sign of S are worth watching. *Turning* a row multiplies it by that sign. Its
negative stakes are then *opposed*: nobody watches them, and they count in s like any ignored one.

A row with opposed stakes has two more cases than one without:

- **Balanced.** A budget would take s past zero, so attention stops there and leaves the rest
  unspent. That is the price rule as the price falls to zero. A negative threshold records it.
- **Free.** The price is zero, or the budget buys every stake. Then all are watched.

In both, the perceived stake is S itself.
"""

import torch
from torch import Tensor

from ..network.base import Rows
from ..precision import limits
from .exact import rounding_band, split_at
from .rule import AttentionDerivatives, Choice, RowJacobian, Rule
from .steps.base import ActiveSet
from .steps.price import PriceSteps
from .terms import Terms


def _at_least_price(terms: Terms) -> Terms:
    least = torch.full_like(terms.level, limits(terms.level.dtype).price)
    return Terms(least, terms.temperature, terms.effort)


class Signed(Rule):
    signed = True

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule.tie, rule.root_steps)
        self.priced, self.budgeted, self.smooth = rule.priced, rule.budgeted, rule.smooth
        self.monotone, self.has_envelope, self.steps = rule.monotone, rule.has_envelope, rule.steps
        self.has_one_equilibrium, self.takes_segments = (
            rule.has_one_equilibrium,
            rule.takes_segments,
        )
        self._unsigned, self._price = rule, rule.for_opposed_stakes().on(rule.rows)
        self._main = rule if rule.budgeted else self._price

    def kernels(self) -> tuple[str, ...] | None:
        inner, opposed = self._unsigned.kernels(), self._price.kernels()
        return ("signed.SignedRow", *inner, *opposed) if inner and opposed else None

    def with_root_steps(self, steps: int) -> Rule:
        return Signed(self._unsigned.with_root_steps(steps))

    def level_in_units(self, level: Tensor, *units: Tensor) -> Tensor | None:
        return self._unsigned.level_in_units(level, *units)

    def on(self, rows: Rows) -> "Signed":
        if rows.whole:
            return self
        rule = Signed(self._unsigned.on(rows))
        rule.rows = rows
        return rule

    def _turn(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """The sign of each row's sum, and the row multiplied by it."""
        sign = 1 - 2 * (self.rows.sum(c.detach()) < 0).to(c.dtype)
        return sign, c * sign

    def _is_free(self, turned: Tensor, terms: Terms) -> Tensor:
        turned, terms = turned.detach(), terms.detach()
        if not self.budgeted:
            return (self.rows.min(turned) < 0) & (terms.level == 0)
        needed = self.rows.sum(terms.times_effort(turned.sign().abs()))
        return (self.rows.min(turned) < 0) & (needed <= terms.level * (1 + rounding_band(turned)))

    def choose(self, c: Tensor, terms: Terms, guess: Tensor | None = None) -> Choice:
        sign, turned = self._turn(c)
        total, whole = self.rows.sum(turned), self._is_free(turned, terms)
        guess = None if guess is None else guess.abs()
        perceived, threshold, m = self._main.choose(turned, terms, guess)
        if self.budgeted:
            balanced = (self.rows.min(turned) < 0) & (perceived > total) & ~whole
            other = self._price.choose(turned, _at_least_price(terms), guess)
            threshold, whole = torch.where(balanced, -other.threshold, threshold), whole | balanced
            if m is not None and other.attention is not None:
                m = torch.where(balanced, other.attention, m)
        return Choice(sign * torch.where(whole, total, perceived), threshold, m)

    def attention(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        turned = self._turn(c)[1]
        unsigned = Choice(choice.perceived, choice.threshold.abs(), choice.attention)
        m = self._main.attention(turned, terms, unsigned)
        if self.budgeted:
            balanced = self._price.attention(turned, _at_least_price(terms), unsigned)
            m = torch.where(choice.threshold < 0, balanced, m)
        return torch.where(self._is_free(turned, terms), c.sign().abs(), m)

    def sensitivity(
        self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor
    ) -> AttentionDerivatives:
        sign, turned = self._turn(c)
        found = self._main.sensitivity(turned, terms, m, threshold.abs())
        if self.budgeted:
            other = self._price.sensitivity(turned, _at_least_price(terms), m, threshold.abs())
            found = _either(threshold < 0, other, found)
        # In a free row nothing moves.
        moving = (~self._is_free(turned, terms)).to(c.dtype)
        return AttentionDerivatives(
            found.stakes.times(moving * sign),
            found.level * moving,
            None if found.temperature is None else found.temperature * moving,
            None if found.effort is None else found.effort.times(moving),
        )

    def derivatives(
        self, c: Tensor, terms: Terms, m: Tensor, threshold: Tensor
    ) -> tuple[Tensor, Terms]:
        # Turning changes the sign of the stakes and of their perceived sum, and so of no slope.
        sign, turned = self._turn(c)
        whole = (threshold < 0) | self._is_free(turned, terms)
        by_stake, by_terms = self._main.derivatives(turned, terms, m, threshold.abs())
        return torch.where(whole, 1.0, by_stake), by_terms.map(lambda x: x * (sign * ~whole))

    def slopes(self, c: Tensor, terms: Terms, choice: Choice) -> Tensor:
        turned = self._turn(c)[1]
        whole = (choice.threshold < 0) | self._is_free(turned, terms)
        return torch.where(whole, 1.0, self._main.slopes(turned, terms, choice))

    def at_zero_stakes(self, c: Tensor, terms: Terms) -> Tensor:
        turned = self._turn(c)[1]
        return self._main.at_zero_stakes(turned, terms)

    def envelope(
        self, c: Tensor, move: Tensor, terms: Terms, choice: Choice
    ) -> tuple[Tensor, Tensor]:
        sign, turned = self._turn(c)
        unsigned = Choice(sign * choice.perceived, choice.threshold, choice.attention)
        fall, rise = self._price.envelope(turned, move, terms, unsigned)
        fall, rise = torch.where(sign > 0, fall, rise), torch.where(sign > 0, rise, fall)
        free, moves = terms.level == 0, self.rows.sum(move)
        return torch.where(free, moves, fall), torch.where(free, moves, rise)

    def before_steps(self, c: Tensor, terms: Terms) -> tuple[Rule, Tensor]:
        turned = self._turn(c)[1]
        # In a free row the steps' result is not used, and without opposed stakes they end sooner.
        return self._main, torch.where(self._is_free(turned, terms) & (turned < 0), 0.0, turned)

    def after_steps(self, c: Tensor, terms: Terms, m: Tensor) -> Tensor:
        turned = self._turn(c)[1]
        if self.budgeted:
            plain = turned.detach()
            overshot = (self.rows.min(plain) < 0) & (
                self.rows.sum(m.detach() * plain) > self.rows.sum(plain)
            )
            m = torch.where(overshot, self._balanced(turned, terms), m)
        return torch.where(self._is_free(turned, terms), c.detach().sign().abs(), m)

    def _balanced(self, turned: Tensor, terms: Terms) -> Tensor:
        """The exact attention that leaves nothing unperceived, in operations that autograd sees."""
        plain = (turned.detach(), _at_least_price(terms.detach()))
        full, marginal = split_at(*plain, self._price.choose(*plain).threshold, self.tie)
        active = ActiveSet(full > 0, marginal > 0)
        return PriceSteps().longest_step(turned, _at_least_price(terms), active)


def _either(
    balanced: Tensor, price: AttentionDerivatives, budget: AttentionDerivatives
) -> AttentionDerivatives:
    """The price rule's derivatives in the balanced rows, and the budget rule's in the others."""

    def pick(first: Tensor | None, second: Tensor | None) -> Tensor | None:
        return None if first is None or second is None else torch.where(balanced, first, second)

    def pick_jacobian(first: RowJacobian, second: RowJacobian) -> RowJacobian:
        left = torch.where(balanced, first.left, second.left)
        right = torch.where(balanced, first.right, second.right)
        return RowJacobian(pick(first.diagonal, second.diagonal), left, right)

    effort = None
    if price.effort is not None and budget.effort is not None:
        effort = pick_jacobian(price.effort, budget.effort)
    return AttentionDerivatives(
        pick_jacobian(price.stakes, budget.stakes),
        torch.where(balanced, 0.0, budget.level),
        pick(price.temperature, budget.temperature),
        effort,
    )
