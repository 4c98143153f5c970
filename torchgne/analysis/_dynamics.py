"""Investment at a given attention: the Nash equilibrium, and the dynamics that reach it."""

from collections.abc import Iterator
from itertools import islice, pairwise

import torch
from torch import Tensor

from .._core import (
    ConvergenceError,
    Game,
    Options,
    Values,
    assumed_stake,
    check_choice,
    check_count,
    check_game,
    checker_of,
    default_tolerance,
    features_of,
    graph_of,
    in_working_precision,
    limits,
    respond_to,
    solve_rational,
)
from ._stakes import error_scale, inattentive_investment

_ULPS = 4  # A round that moves nobody by more than rounding has reached an equilibrium.


def nash(game: Game, *, tol: float | None = None) -> Tensor:
    """The Nash equilibrium of fully rational players, who see every neighbor.

    It solves ``u = clip((r + W u) / cost, lower, upper)``; a default plays no part. Strong negative
    influence allows several solutions, and this is then the one that damped sweeps reach.

    Args:
        game: one game, or a batch.
        tol: as in :class:`GNELayer`.

    Returns:
        Investment ``[..., N]``, differentiable.

    Raises:
        GameError: if an argument is wrong.
        ConvergenceError: if investment grows without bound.

    Example:
        >>> import torchgne as gne
        >>> gne.nash(gne.Game([[2.0, 1.0], [1.0, 2.0]], r=3.0)).round(decimals=6).tolist()
        [3.0, 3.0]
    """
    return solve_rational(game, Options(tol=tol)).u


def brne(
    game: Game,
    m: Values,
    *,
    dynamics: str | None = None,
    tol: float | None = None,
    max_iter: int = 10_000,
) -> Tensor:
    """The bounded rational Nash equilibrium: investment when attention is held at ``m``.

    Args:
        game, m: as in :func:`rbp`.
        dynamics: None solves for it directly. "jacobi" and "gauss-seidel" reach the same point by
            rounds of best responses, all at once or in turn. Under strong negative influence they
            may cycle, or end at another equilibrium.
        tol: as in :class:`GNELayer`.
        max_iter: the limit on those rounds.

    Returns:
        Investment ``[..., N]``, differentiable.

    Raises:
        GameError: if an argument is wrong.
        ConvergenceError: if investment grows without bound, or the rounds do not suffice.

    Example:
        >>> import torchgne as gne
        >>> gne.brne(gne.Game([[2.0, 1.0], [1.0, 2.0]], r=3.0), m=0.5).round(decimals=6).tolist()
        [2.0, 2.0]
    """
    perceived = _perceived(game, m)
    if dynamics is None:
        return nash(perceived, tol=tol).to(game.dtype)
    check_count("max_iter", max_iter)
    tol = Options(tol=tol).tol or default_tolerance(game.dtype, game.device)
    # A small step does not prove a small error, so the iterates are held against the solution.
    # Its own error and their distance from it add up to less than tol.
    with torch.no_grad():
        solution = nash(perceived, tol=tol / 4)
    scale = error_scale(perceived, solution)
    rounds = _rounds(perceived, dynamics, inattentive_investment(in_working_precision(game)))
    for before, u in islice(pairwise(rounds), max_iter):
        at_rest = game.signed and ((u - before).abs() <= _ULPS * limits(u.dtype).eps * scale).all()
        if at_rest or ((u - solution).abs() <= tol / 2 * scale).all():
            return u.to(game.dtype)
    cycles = " With negative influence they may cycle for ever." if game.signed else ""
    raise ConvergenceError(
        f"slow convergence: the {dynamics} dynamics are not within tol={tol:g} after {max_iter} "
        f"rounds.{cycles} Raise max_iter, or leave out dynamics to solve directly."
    )


def best_responses(
    game: Game, m: Values, steps: int, *, dynamics: str = "jacobi", init: Values | None = None
) -> Tensor:
    """The path of the best-response dynamics when attention is held at ``m``.

    Args:
        game, m: as in :func:`rbp`.
        steps: how many rounds.
        dynamics: with "jacobi" all respond at once; with "gauss-seidel", in turn by their number.
        init: the investment ``[..., N]`` to start from; by default, that with no attention.

    Returns:
        Investment ``[steps + 1, ..., N]``, from the start on.

    Raises:
        GameError: if an argument is wrong.
    """
    check_count("steps", steps, least=0)
    perceived = _perceived(game, m)
    if init is None:
        init = inattentive_investment(in_working_precision(game))
    else:
        init = checker_of(perceived).investment(init, "init")
    path = islice(_rounds(perceived, dynamics, init), steps + 1)
    return torch.stack(torch.broadcast_tensors(*path)).to(game.dtype)


def _perceived(game: Game, m: Values) -> Game:
    """The game as players with this attention see it, in working precision."""
    check_game(game)
    precise = in_working_precision(game)
    m = checker_of(precise).attention(m)
    seen = precise.replace(influence=precise.influence * m)
    if "default" not in features_of(game):
        return seen
    # What is not watched counts at the default, whatever happens, and so is part of the return.
    unwatched = assumed_stake(precise.replace(influence=precise.influence * (1 - m)))
    return seen.replace(r=precise.r + unwatched, default=0.0)


def _rounds(game: Game, dynamics: str, u: Tensor) -> Iterator[Tensor]:
    """The iterates of ``u' = clip((r + L u' + (W - L) u) / cost)``, from this one on.

    L is zero for Jacobi, and the lower triangle of W for Gauss-Seidel.
    """
    check_choice("dynamics", dynamics, ("jacobi", "gauss-seidel"))
    graph = graph_of(game)
    number = torch.arange(game.num_players, device=game.device)
    in_lower = graph.at_neighbor(number) < graph.at_player(number)
    if dynamics == "jacobi":
        in_lower = torch.zeros_like(in_lower)
    earlier, rest = game.influence * in_lower, game.influence * ~in_lower
    while True:
        yield u
        known = graph.sum_by_player(rest * graph.at_neighbor(u))
        if dynamics == "jacobi":
            u = respond_to(game, known)
        else:
            u = nash(game.replace(influence=earlier, r=game.r + known))
