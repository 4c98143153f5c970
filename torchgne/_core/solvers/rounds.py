"""One round of the paper's Algorithm 2: attention by proximal steps, then best responses."""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..attention import proximal, proximal_point
from ..attention.proximal import ActiveSet
from ..attention.rule import Rule, Terms
from ..network.base import Network, row_max
from ..precision import limits
from ..transforms import is_plain, symbolic
from .implicit import best_attention_at
from .problem import Problem

# Below this size the saved tensors are smaller than the graph that would recompute them.
_CHECKPOINT_FROM_SLOTS = 4096


class Choices(NamedTuple):
    """What a round finds by sorting a block. None of it has a derivative."""

    block: int
    ties: Tensor | None
    active: ActiveSet | None


class Steps(ABC):
    """How a round takes a block's attention from m toward the best at the stakes c."""

    def locate(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, ties: Tensor | None) -> Any:
        """The active set in which the steps end, if they need it beforehand."""
        return None

    @abstractmethod
    def take(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, found: Choices) -> Tensor: ...

    def matched(self) -> Tensor | bool:
        """For each game, whether steps that were to reach the best attention did."""
        return True


class PointStep(Steps):
    def __init__(self, length: float) -> None:
        self._length = length

    def locate(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, ties: Tensor | None) -> Any:
        return proximal_point.locate(rule, *proximal.pool_ties(c, terms, m, ties), self._length)

    def take(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, found: Choices) -> Tensor:
        assert found.active is not None
        return proximal_point.step(rule, c, terms, m, self._length, found.active)


class GradientSteps(Steps):
    def __init__(self, count: int) -> None:
        self._count = count

    def take(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, found: Choices) -> Tensor:
        return proximal.gradient_steps(rule.priced, c, terms, m, self._count)


class GradientStepsUntilMatched(Steps):
    """As many as each row needs to perceive its stake to within ``slack``, a column."""

    def __init__(self, network: Network, slack: Tensor) -> None:
        self._network, self._slack = network, network.rows(slack)
        self._missed: dict[int, Tensor] = {}

    def take(self, rule: Rule, c: Tensor, terms: Terms, m: Tensor, found: Choices) -> Tensor:
        plain = (c.detach(), terms.detach())
        best = rule.attention(*plain, rule.choose(*plain))
        m = proximal.gradient_steps_until(rule.priced, c, terms, m, best, self._slack[found.block])
        self._missed[found.block] = row_max((m.detach() - best).abs())
        return m

    def matched(self) -> Tensor | bool:
        if not self._missed:  # Smooth attention takes no steps.
            return True
        missed = self._network.stack(list(self._missed.values()))
        return self._network.game_max(missed) <= proximal.ACCEPTABLE_MISS[missed.dtype]


def run_round(
    problem: Problem,
    u: Tensor,
    m: Tensor,
    steps: Steps,
    sweeps: int | Tensor,
    at_zero_stakes: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The next u and m. Only with ``sweeps`` for each game, not one number, does it read values."""
    network, rule = problem.network, problem.rule
    # Sorting comes first, so that the backward pass, which runs the rest again, need not repeat it.
    choices = [] if rule.smooth else _choose(problem, u, m, steps, isinstance(sweeps, Tensor))

    def attention(problem: Problem, u: Tensor, m: Tensor) -> Tensor:
        rows = (network.stakes(problem.weights, u), problem.row_terms, network.split(m), choices)
        return network.join(
            [
                steps.take(rule, *proximal.pool_ties(c, terms, last, found.ties), found)
                for c, terms, last, found in zip(*rows, strict=True)
            ]
        )

    def run(problem: Problem, u: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        m = best_attention_at(problem, u) if rule.smooth else attention(problem, u, m)
        shares = m if at_zero_stakes is None else m + at_zero_stakes * (m == 0)
        return _best_responses(problem, shares, u, sweeps), m

    return _checkpointed(problem, run, u, m)


def _choose(
    problem: Problem, u: Tensor, m: Tensor, steps: Steps, may_branch: bool
) -> list[Choices]:
    network, rule, choices = problem.network, problem.rule, []
    stakes = network.stakes(network.split(problem.influence.detach()), u.detach())
    for block, last in enumerate(network.split(m.detach())):
        c, terms = stakes[block], problem.row_terms[block].detach()
        ties = proximal.tie_groups(c, terms, rule.tie, may_branch)
        choices.append(Choices(block, ties, steps.locate(rule, c, terms, last, ties)))
    return choices


def _best_responses(problem: Problem, m: Tensor, u: Tensor, sweeps: int | Tensor) -> Tensor:
    """Jacobi sweeps at a fixed attention: the same number in every game, or each its own."""
    network = problem.network
    seen = network.split(problem.influence * m)
    # At least one, even for an empty batch, so that u depends on every input.
    most = sweeps if isinstance(sweeps, int) else int(pad(sweeps.flatten(), (0, 1), value=1).max())
    for sweep in range(most):
        # A runaway game stays finite, or its zero gradient times infinity would reach the others.
        best = (problem.r + network.weighted_sum(seen, u)) / problem.cost
        best = best.clamp_max(limits(u.dtype).ceiling)
        u = best if isinstance(sweeps, int) else torch.where(sweeps > sweep, best, u)
    return u


def _checkpointed(problem: Problem, run: Callable[..., Any], u: Tensor, m: Tensor) -> Any:
    """Keep only the round's inputs for the backward pass, which runs the round again."""
    # A compiler chooses for itself what to keep, and torch.func and forward mode need the steps.
    if symbolic(u) or not (torch.is_grad_enabled() and all(map(is_plain, (u, *problem.tensors)))):
        return run(problem, u, m)
    if problem.influence.numel() < _CHECKPOINT_FROM_SLOTS:
        return run(problem, u, m)

    def of_tensors(u: Tensor, m: Tensor, *tensors: Tensor) -> Any:
        return run(problem.with_tensors(*tensors), u, m)

    return _Checkpoint.apply(of_tensors, u, m, *problem.tensors)


class _Checkpoint(torch.autograd.Function):
    """Unlike PyTorch's, it records no graph going forward: those nodes fragment the heap."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *tensors: Tensor) -> Any:
        ctx.function = function
        ctx.save_for_backward(*tensors)
        return function(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        higher, needed = torch.is_grad_enabled(), ctx.needs_input_grad[1:]
        with torch.enable_grad():
            # Views, so that each gets its partial derivative, though u depends on the others.
            inputs = [
                x.view_as(x) if higher else x.detach().requires_grad_(need)
                for x, need in zip(ctx.saved_tensors, needed, strict=True)
            ]
            pairs = zip(ctx.function(*inputs), grads, strict=True)
        outputs, weights = zip(*[pair for pair in pairs if pair[0].requires_grad], strict=True)
        wanted = list(itertools.compress(inputs, needed))
        found = iter(
            torch.autograd.grad(outputs, wanted, weights, create_graph=higher, allow_unused=True)
        )
        return None, *[next(found) if need else None for need in needed]
