"""Looking for the best subsidy among local optima: screen many guesses, then climb from a few."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from .._core import ConvergenceError
from ..training._loop import Run
from ..training._steps import Projected
from ._budgeted import Budgeted, Tried
from ._effort import Effort

_ROUGH = 1e-4


def best_plan(
    run: Run, name: str, problem: Budgeted, effort: Effort, nothing: Tried, known: list[Tried]
) -> Tried:
    """At least as good as doing nothing, and as every known plan."""
    ranked = _best(known, effort.starts)
    for shape in _guesses(problem, nothing.x, effort.screened):
        ranked = _best([*ranked, problem.attempt(problem.filled(shape))], effort.starts)
    gain = max((abs(plan.score - nothing.score) for plan in ranked), default=0.0)
    gain = max(gain, 1e-6 * abs(nothing.score))
    best = _best([nothing, *ranked], 1)[0]
    # The plateaus of exact attention and the kinks of a tail both need smoothing.
    smoothed = problem.tail < 1 or problem.setting.level.any()
    ladders = [(), effort.warmths] if problem.ranks.any(smoothed) else [()]
    for number, start in enumerate(ranked or [nothing], 1):
        rule = Projected(problem.project, float(start.x.norm()) or 1.0)
        for ladder in ladders:
            x = start.x
            with suppress(ConvergenceError):
                for warmth in (*ladder, 0.0):
                    objective = partial(problem.point, warmth, warmth * gain / 10)
                    title = f"{name} {number}, temperature {warmth:g}"
                    x = run.minimize(
                        title, objective, x, rule, gain * max(_ROUGH, effort.precision)
                    ).x
            best = _best([best, problem.attempt(x)], 1)[0]
    if effort.precision < _ROUGH and best.x.any():
        best = _polished(run, name, problem, best, gain, effort.precision)
    return best


def _polished(
    run: Run, name: str, problem: Budgeted, best: Tried, gain: float, precision: float
) -> Tried:
    rule = Projected(problem.project, float(best.x.norm()))
    for blur in (1e-3, 1e-4, 0.0) if problem.tail < 1 else (0.0,):
        objective = partial(problem.point, 0.0, blur * gain)
        with suppress(ConvergenceError):
            stage = run.minimize(f"{name}, polish", objective, best.x, rule, gain * precision)
            best = _best([best, problem.attempt(stage.x)], 1)[0]
    return best


def _best(plans: Iterable[Tried | None], count: int) -> list[Tried]:
    """The best with different scores: those that tie are mostly mirror images."""
    distinct: dict[str, Tried] = {}
    for plan in sorted(filter(None, plans), key=lambda plan: -plan.score):
        distinct.setdefault(f"{plan.score:.11e}", plan)
    return list(distinct.values())[:count]


def _guesses(problem: Budgeted, zero: Tensor, count: int) -> Iterator[Tensor]:
    """Along the gradient; all to one, the most promising first; and random mixtures."""
    try:
        with problem.ranks.sharing_errors():
            slope = problem.point(0.0, 0.0, zero, None).gradient
        promise = -slope / problem.lever.counts.clamp_min(1)
    except ConvergenceError:
        promise = torch.ones_like(zero)
    yield promise
    usable = (problem.lever.caps > 0).nonzero().squeeze(1)
    ranking = usable[promise[usable].argsort(descending=True, stable=True)]
    singles = ranking[: count * 3 // 4]
    for group in singles:
        yield zero.index_fill(0, group, 1.0)
    generator = torch.Generator().manual_seed(torch.initial_seed())
    for k in range(min(count - len(singles) - 1, count // 4) if len(usable) > 1 else 0):
        draws = torch.randn(len(zero), generator=generator, device=generator.device)
        yield (draws.to(zero) * (1 + k % 3)).exp()
