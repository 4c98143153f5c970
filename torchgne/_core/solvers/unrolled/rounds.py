"""One round of the paper's Algorithm 2: attention by proximal steps, then best responses."""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ...attention.exact import split_at
from ...attention.rule import Rule
from ...attention.steps.base import ACCEPTABLE_MISS, ActiveSet, ProximalSteps, marginal_ratio
from ...attention.steps.ties import pool_ties, tie_groups
from ...attention.terms import Terms
from ...network.base import Network, row_max
from ...precision import limits
from ..tensor.implicit import best_attention_at
from ..tensor.problem import Problem
from .checkpointing import checkpointed


class Sorted(NamedTuple):
    """What a round finds by sorting a block. None of it has a derivative."""

    block: int
    ties: Tensor | None
    active: ActiveSet | None


class Schedule(ABC):
    """Which of the rule's steps a round takes, and how many."""

    pools_ties = True

    def locate(
        self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, ties: Tensor | None
    ) -> ActiveSet | None:
        """The active set in which the steps end, if they need it beforehand."""
        return None

    @abstractmethod
    def take(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, found: Sorted) -> Tensor:
        """Take a block's attention from m toward the best at the stakes c."""

    def matched(self) -> Tensor | bool:
        """For each game, whether steps that were to reach the best attention did."""
        return True


def _steps(rule: Rule) -> ProximalSteps:
    assert rule.steps is not None
    return rule.steps


class PointStep(Schedule):
    def __init__(self, length: float) -> None:
        self._length = length

    def locate(
        self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, ties: Tensor | None
    ) -> ActiveSet | None:
        c, terms, m = pool_ties(c, terms, m, ties)
        origin = marginal_ratio(c, terms, rule.choose(c, terms).threshold)
        return _steps(rule).locate(c, terms, m, self._length, origin)

    def take(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, found: Sorted) -> Tensor:
        assert found.active is not None
        return _steps(rule).point_step(c, terms, m, self._length, found.active)


class LongestPointStep(Schedule):
    """The point step in the limit of its length, where it ends at the best attention.

    Its active set then follows from the threshold, with tied stakes as one block.
    """

    pools_ties = False

    def locate(
        self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, ties: Tensor | None
    ) -> ActiveSet | None:
        full, marginal = split_at(c, terms, rule.choose(c, terms).threshold, rule.tie)
        return ActiveSet(full > 0, marginal > 0)

    def take(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, found: Sorted) -> Tensor:
        assert found.active is not None
        return _steps(rule).longest_step(c, terms, found.active)


class GradientSteps(Schedule):
    def __init__(self, count: int) -> None:
        self._count = count

    def take(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, found: Sorted) -> Tensor:
        return _steps(rule).gradient_steps(c, terms, m, self._count)


class GradientStepsUntilMatched(Schedule):
    """As many steps as each row needs to perceive its stake to within ``slack``, a column."""

    def __init__(self, network: Network, slack: Tensor) -> None:
        self._network, self._slack = network, network.rows(slack)
        self._missed: dict[int, Tensor] = {}

    def take(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, found: Sorted) -> Tensor:
        plain = (c.detach(), terms.detach())
        best = rule.attention(*plain, rule.choose(*plain))
        m = _steps(rule).gradient_steps_until(c, terms, m, best, self._slack[found.block])
        self._missed[found.block] = row_max((m.detach() - best).abs())
        return m

    def matched(self) -> Tensor | bool:
        if not self._missed:  # The rule has no steps.
            return True
        missed = self._network.stack(list(self._missed.values()))
        return self._network.game_max(missed) <= ACCEPTABLE_MISS[missed.dtype]


class Responses(NamedTuple):
    """How a round lets the players respond, once their attention is set."""

    sweeps: int | Tensor
    """One number of sweeps, or one for each game. Only with the second does a round read values."""
    step: Tensor | None = None
    """The share of the way to the best response that a sweep goes; None for all of it."""
    at_zero_stakes: Tensor | None = None
    """Attention for the stakes that end at zero. It changes one-sided slopes, and no value."""


def run_round(
    problem: Problem, u: Tensor, m: Tensor, schedule: Schedule, responses: Responses
) -> tuple[Tensor, Tensor]:
    """The next u and m."""
    network, rule, may_branch = problem.network, problem.rule, isinstance(responses.sweeps, Tensor)
    # Sorting comes first, so that the backward pass, which runs the rest again, need not repeat it.
    sorts = [] if rule.steps is None else _sort(problem, u, m, schedule, may_branch)

    def stepped(c: Tensor, terms: Terms, last: Tensor, found: Sorted) -> Tensor:
        stepping, stakes = rule.before_steps(c, terms)
        row = (
            pool_ties(stakes, terms, last, found.ties)
            if schedule.pools_ties
            else (stakes, terms, last)
        )
        reached = schedule.take(stepping, *row, found)
        return rule.after_steps(c, terms, reached)

    def run(problem: Problem, u: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        if rule.steps is None:
            m = best_attention_at(problem, u)
        else:
            rows = (network.stakes(problem.weights, u), problem.row_terms, network.split(m), sorts)
            m = network.join([stepped(*row) for row in zip(*rows, strict=True)])
        extra = responses.at_zero_stakes
        return _respond(problem, m if extra is None else m + extra * (m == 0), u, responses), m

    return checkpointed(problem, run, u, m)


def _sort(
    problem: Problem, u: Tensor, m: Tensor, schedule: Schedule, may_branch: bool
) -> list[Sorted]:
    network, sorts = problem.network, []
    stakes = network.stakes(network.split(problem.influence.detach()), u.detach())
    for block, last in enumerate(network.split(m.detach())):
        terms = problem.row_terms[block].detach()
        rule, c = problem.rule.before_steps(stakes[block], terms)
        ties = tie_groups(c, terms, rule.tie, may_branch) if schedule.pools_ties else None
        sorts.append(Sorted(block, ties, schedule.locate(rule, c, terms, last, ties)))
    return sorts


def _respond(problem: Problem, m: Tensor, u: Tensor, responses: Responses) -> Tensor:
    """Jacobi sweeps at a fixed attention."""
    network, sweeps, step = problem.network, responses.sweeps, responses.step
    seen, ceiling = network.split(problem.influence * m), limits(u.dtype).ceiling
    # At least one, even for an empty batch, so that u depends on every input.
    for sweep in range(sweeps if isinstance(sweeps, int) else max(network.largest(sweeps), 1)):
        # A runaway game stays finite, or its zero gradient times infinity would reach the others.
        best = problem.response.to(network.weighted_sum(seen, u)).clamp(-ceiling, ceiling)
        best = best if step is None else torch.where(step == 1, best, u + step * (best - u))
        u = best if isinstance(sweeps, int) else torch.where(sweeps > sweep, best, u)
    return u
