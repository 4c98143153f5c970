"""The paper's Algorithm 2, with autograd through every step.

A round forms every player's attention by proximal steps (or the smooth rule), then runs the
best-response dynamics at that attention. The implicit method serves as a reference solver: it
says how far the iterate is from the equilibrium, and supplies no value or derivative of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..attention import proximal, proximal_point
from ..attention.rule import Terms
from ..errors import GameError
from ..network.base import row_max
from ..precision import limits
from ..transforms import is_mapped, symbolic, transformed
from . import monitor
from .forward import DEFAULT_MAX_ITER
from .implicit import attach, best_attention_at
from .problem import Problem, Solution

DEFAULT_MAX_ROUNDS = 1000
# Below this size the saved tensors are smaller than the graph that would recompute them.
_CHECKPOINT_FROM_SLOTS = 4096
# Far from the equilibrium, gradient steps may misperceive a stake by this share of u's error.
_INEXACTNESS = 1e-4
_FIRST_RELOCATION = 8  # The round from which a warm start's reference is solved for again.

Observer = Callable[[Tensor, Tensor], None]
Attend = Callable[[int, Tensor, Terms, Tensor], Tensor]
"""A block's new attention, from its number, its stakes, its terms and its last attention."""


class Depth(NamedTuple):
    rounds: int
    proximal_steps: int
    response_steps: int


class Start(NamedTuple):
    u: Tensor
    m: Tensor
    from_below: bool
    """Whether the rounds climb to the least equilibrium, or there is only one."""
    missing: Tensor | None = None
    """The games that lack the fully rational equilibrium from which they were to descend."""


def start_of(problem: Problem, select: str, init: Tensor | None, tol: float) -> Start:
    nobody, priced = torch.zeros_like(problem.influence), problem.rule.priced
    if init is not None:
        return Start(init, nobody, not priced)
    if select == "least" or not priced:
        return Start(problem.inattentive, nobody, True)
    if symbolic(problem.r):
        u, exists = _rational_by_elimination(problem)
        m = problem.network.join(problem.network.stakes(problem.weights, u)).detach().sign()
    else:
        rational = problem.rational()
        top = monitor.reference(rational, "least", None, tol, DEFAULT_MAX_ITER)
        exists, m = monitor.is_located(top), top.m
        u = attach(rational, top._replace(status=top.status * ~exists), tol)[0]
    return Start(torch.where(exists, u, problem.inattentive), m, False, ~exists)


def _rational_by_elimination(problem: Problem) -> tuple[Tensor, Tensor]:
    """Investment at full attention with no iteration, and the games in which it exists."""
    network, identity = problem.network, torch.eye(problem.network.size, device=problem.r.device)
    coupling = network.matrix(problem.influence) / problem.cost
    # For A >= 0, the spectral radius is below 1 exactly if (I - A) x = 1 has a positive solution.
    x = torch.linalg.solve_ex(identity - coupling.detach(), torch.ones_like(problem.r))[0]
    exists = network.game_all((x > 0) & x.isfinite())
    u = torch.linalg.solve_ex(identity - coupling * exists, problem.inattentive)[0]
    return u.clamp_min(0.0), exists


def run_fixed(
    problem: Problem, start: Start, depth: Depth, point: bool, observe: Observer
) -> tuple[Tensor, Tensor, Tensor]:
    """Run exactly ``depth``, and return u, m and the u before the last round.

    The derivative is that of the truncated program.
    """

    def attend(_: int, c: Tensor, terms: Terms, m: Tensor) -> Tensor:
        return proximal.gradient_steps(problem.rule.priced, c, terms, m, depth.proximal_steps)

    u, m, earlier = start.u, start.m, start.u
    longest = proximal_point.longest(u.dtype)
    # From above or from a warm start, a short first step would lose the branch.
    length = 1.0 if start.from_below else longest
    observe(u, m)
    for _ in range(depth.rounds):
        earlier = u
        u, m = _round(problem, u, m, length if point else attend, depth.response_steps)
        length = min(length * proximal_point.GROWTH, longest)
        observe(u, m)
    return u, m, earlier


def run_to_tolerance(
    problem: Problem,
    select: str,
    init: Tensor | None,
    tol: float,
    max_rounds: int,
    point: bool,
    observe: Observer,
) -> Solution:
    """Run until u is within ``tol`` of the equilibrium and its derivative has settled."""
    network = problem.network
    init = None if init is None else init.detach()
    target = monitor.reference(problem, select, init, tol, DEFAULT_MAX_ITER)
    if is_mapped(target.u):
        raise GameError(
            "under vmap the unrolled method cannot stop when it has converged, because that "
            "depends on the data. Give it a fixed depth, such as depth=30, use "
            "method='implicit', or pass the batch as a leading dimension"
        )
    running = solvable = monitor.is_located(target)
    start = start_of(problem, select, init, tol)
    u, m = start.u, start.m
    observe(u, m)
    rounds, done = torch.zeros_like(target.iterations), torch.zeros_like(running)
    error = monitor.distance(problem, target, u)
    for count in range(max_rounds):
        # From a warm start, these rounds and the reference solver may head for different
        # equilibria, so the reference is found again whenever the count has doubled.
        relocate = init is not None and count >= _FIRST_RELOCATION and count.bit_count() == 1
        if relocate:
            target = monitor.relocated(problem, target, u, running & (error > tol), tol)
        if relocate or count == 0:
            derivative = monitor.DerivativeError(problem, target)
            at_zero_stakes = _attention_at_zero_stakes(problem, target.u)
        sweeps, far = derivative.sweeps, error > max(tol, monitor.NEAR)
        if not start.from_below:
            # Many responses at one attention could then jump to another equilibrium.
            sweeps = torch.where(error > monitor.NEAR, 1, sweeps)
        slack = _INEXACTNESS * error.clamp_max(1.0) * (error > tol) * (problem.cost * u).detach()
        # Short point steps would only add rounds here. The longest ends at the same attention from
        # anywhere, so it always sets out from the start, and the backward pass keeps no other m.
        steps = _StepsUntilMatched(problem, slack)
        attend, last = (proximal_point.longest(u.dtype), start.m) if point else (steps, m)
        u, new_m = _round(problem, u, last, attend, sweeps * running, at_zero_stakes)
        switched = monitor.active_set_changed(problem, m, new_m) & (error > tol)
        m = new_m if running.all() else network.where_edges(running, new_m, m)
        # Even if no game can be solved, one round ties the result to every input's graph.
        if not running.any():
            break
        observe(u, m)
        settled = derivative.advance(restart=switched | far, tol=tol) & steps.matched()
        error, rounds = monitor.distance(problem, target, u), rounds + running
        done = done | (running & (error <= tol) & settled)
        running = running & ~done
        if not running.any():
            break
    if not solvable.all():
        u, m = torch.where(solvable, u, target.u), network.where_edges(solvable, m, target.m)
    return monitor.outcome(target, u, m, error, done, rounds)


class _StepsUntilMatched:
    """An ``Attend`` that takes as many gradient steps as each row needs."""

    def __init__(self, problem: Problem, slack: Tensor) -> None:
        self._rule, self._network, self._slack = problem.rule, problem.network, slack
        self._missed: dict[int, Tensor] = {}

    def __call__(self, block: int, c: Tensor, terms: Terms, m: Tensor) -> Tensor:
        rule, plain = self._rule, (c.detach(), terms.detach())
        best, slack = rule.attention(*plain, rule.choose(*plain)), self._network.rows(self._slack)
        m = proximal.gradient_steps_until(rule.priced, c, terms, m, best, slack[block])
        self._missed[block] = row_max((m.detach() - best).abs())
        return m

    def matched(self) -> Tensor | bool:
        """For each game, whether the steps, if any were taken, reached the best attention."""
        if not self._missed:
            return True
        missed = self._network.stack(list(self._missed.values()))
        return self._network.game_max(missed) <= proximal.ACCEPTABLE_MISS[missed.dtype]


def _round(
    problem: Problem,
    u: Tensor,
    m: Tensor,
    attend: Attend | float,
    sweeps: int | Tensor,
    at_zero_stakes: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """One round. A number for ``attend`` is the length of one proximal point step.

    Sorting has no derivative, so it is done first, and the backward pass need not repeat it.
    """
    network, rule = problem.network, problem.rule
    groups: list[Tensor | None] = []
    active: list[proximal.ActiveSet] = []
    if not rule.smooth:
        stakes = network.stakes(network.split(problem.influence.detach()), u.detach())
        for c, terms, last in zip(stakes, problem.row_terms, network.split(m), strict=True):
            row = (c, terms.detach(), last.detach())
            groups.append(proximal.tie_groups(c, row[1], rule.tie, isinstance(sweeps, Tensor)))
            if isinstance(attend, float):
                pooled = proximal.pool_ties(*row, groups[-1])
                active.append(proximal_point.locate(rule, *pooled, attend))

    def attention(u: Tensor, m: Tensor) -> Tensor:
        stakes, lasts, blocks = network.stakes(problem.weights, u), network.split(m), []
        for k, terms in enumerate(problem.row_terms):
            pooled = proximal.pool_ties(stakes[k], terms, lasts[k], groups[k])
            if isinstance(attend, float):
                blocks.append(proximal_point.step(rule, *pooled, attend, active[k]))
            else:
                blocks.append(attend(k, *pooled))
        return network.join(blocks)

    def run(u: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        m = best_attention_at(problem, u) if rule.smooth else attention(u, m)
        shares = m if at_zero_stakes is None else m + at_zero_stakes * (m == 0)
        return _best_responses(problem, shares, u, sweeps), m

    return _checkpointed(problem, run, u, m)


def _best_responses(problem: Problem, m: Tensor, u: Tensor, sweeps: int | Tensor) -> Tensor:
    """Jacobi sweeps at a fixed attention: the same number in every game, or each its own."""
    network = problem.network
    seen = network.split(problem.influence * m)
    for sweep in range(sweeps if isinstance(sweeps, int) else max([1, *sweeps.unique().tolist()])):
        # A runaway game stays finite, or its zero gradient times infinity would reach the others.
        best = (problem.r + network.weighted_sum(seen, u)) / problem.cost
        best = best.clamp_max(limits(u.dtype).ceiling)
        u = best if isinstance(sweeps, int) else torch.where(sweeps > sweep, best, u)
    return u


def _checkpointed(problem: Problem, function: Callable[..., Any], *tensors: Tensor) -> Any:
    """Keep only the round's inputs for the backward pass, which runs the round again."""
    # torch.func lacks the hooks that this rests on, and a compiler chooses for itself what to keep.
    plain = symbolic(problem.r) or not torch.is_grad_enabled() or transformed()
    if plain or problem.influence.numel() < _CHECKPOINT_FROM_SLOTS:
        return function(*tensors)
    return checkpoint(function, *tensors, use_reentrant=False, preserve_rng_state=False)


def _attention_at_zero_stakes(problem: Problem, u: Tensor) -> Tensor | None:
    """For the stakes that end at zero, if it is not 0. It changes one-sided slopes, not values."""
    stakes = problem.network.stakes(problem.weights, u)
    m = problem.network.join(list(map(problem.rule.at_zero_stakes, stakes, problem.row_terms)))
    return m if m.any() else None
