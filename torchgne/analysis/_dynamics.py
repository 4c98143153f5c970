"""Investment at a given attention: the Nash equilibrium, and the dynamics that reach it."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from .._core import (
    ConvergenceError,
    Game,
    Options,
    Values,
    check_choice,
    check_count,
    check_game,
    checker_of,
    default_tolerance,
    graph_of,
    in_working_precision,
    solve_rational,
)


def nash(game: Game, *, tol: float | None = None) -> Tensor:
    """The Nash equilibrium of fully rational players, who see every neighbor.

    It solves ``(diag(cost) - W) u = r``.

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
        dynamics: None solves the linear system. "jacobi" and "gauss-seidel" reach the same point
            by rounds of best responses, all at once or in turn.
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
    for u in islice(_rounds(perceived, dynamics, None), 1, max_iter + 1):
        if ((u - solution).abs() <= tol / 2 * solution).all():
            return u.to(game.dtype)
    raise ConvergenceError(
        f"slow convergence: the {dynamics} dynamics are not within tol={tol:g} after {max_iter} "
        "rounds. Raise max_iter, or leave out dynamics to solve the linear system."
    )


def best_responses(
    game: Game, m: Values, steps: int, *, dynamics: str = "jacobi", init: Values | None = None
) -> Tensor:
    """The path of the best-response dynamics when attention is held at ``m``.

    Args:
        game, m: as in :func:`rbp`.
        steps: how many rounds.
        dynamics: with "jacobi" all respond at once; with "gauss-seidel", in turn by their number.
        init: the investment ``[..., N]`` to start from; by default ``r / cost``.

    Returns:
        Investment ``[steps + 1, ..., N]``, from the start on.

    Raises:
        GameError: if an argument is wrong.
    """
    check_count("steps", steps, least=0)
    path = islice(_rounds(_perceived(game, m), dynamics, init), steps + 1)
    return torch.stack(torch.broadcast_tensors(*path)).to(game.dtype)


def _perceived(game: Game, m: Values) -> Game:
    """The game as players with this attention see it, in working precision."""
    check_game(game)
    precise = in_working_precision(game)
    return precise.replace(influence=precise.influence * checker_of(precise).attention(m))


def _rounds(game: Game, dynamics: str, init: Values | None) -> Iterator[Tensor]:
    """The iterates of ``(diag(cost) - L) u' = r + (W - L) u``.

    L is zero for Jacobi, and the lower triangle of W for Gauss-Seidel.
    """
    check_choice("dynamics", dynamics, ("jacobi", "gauss-seidel"))
    graph = graph_of(game)
    u = game.r / game.cost if init is None else checker_of(game).investment(init, "init")
    number = torch.arange(game.num_players, device=game.device)
    in_lower = graph.at_neighbor(number) < graph.at_player(number)
    if dynamics == "jacobi":
        in_lower = torch.zeros_like(in_lower)
    lower, rest = game.influence * in_lower, game.influence * ~in_lower
    while True:
        yield u
        r = game.r + graph.sum_by_player(rest * graph.at_neighbor(u))
        u = r / game.cost if dynamics == "jacobi" else nash(game.replace(influence=lower, r=r))
