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
    """The investment ``[..., N]`` of fully rational players, who see every neighbor.

    Raises :class:`ConvergenceError` if it grows without bound.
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
    """The bounded rational Nash equilibrium ``[..., N]``: investment at the attention ``m``.

    Args:
        dynamics: None solves the linear system. "jacobi" and "gauss-seidel" reach the same
            point, to ``tol``, by at most ``max_iter`` rounds of best responses.
    """
    perceived = _perceived(game, m)
    if dynamics is None:
        return nash(perceived, tol=tol).to(game.dtype)
    check_count("max_iter", max_iter)
    tol = Options(tol=tol).tol or default_tolerance(game.dtype, game.device)
    with torch.no_grad():
        target = nash(perceived, tol=tol / 4)
    for u in islice(_rounds(perceived, dynamics, None), 1, max_iter + 1):
        if ((u - target).abs() <= tol / 2 * target).all():
            return u.to(game.dtype)
    raise ConvergenceError(
        f"slow convergence: the {dynamics} dynamics are not within tol={tol:g} after {max_iter} "
        "rounds. Raise max_iter, or leave out dynamics to solve the linear system."
    )


def best_responses(
    game: Game, m: Values, steps: int, *, dynamics: str = "jacobi", init: Values | None = None
) -> Tensor:
    """The path ``[steps + 1, ..., N]`` of the best-response dynamics at the attention ``m``.

    With "jacobi" all players respond at once; with "gauss-seidel", in turn by their number.
    They start from ``init``, or from ``r / cost``.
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
    check_choice("dynamics", dynamics, ("jacobi", "gauss-seidel"))
    graph, u = (
        graph_of(game),
        game.r / game.cost if init is None else checker_of(game).investment(init, "init"),
    )
    turn = torch.arange(game.num_players, device=game.device)
    moved_already = (graph.at_neighbor(turn) < graph.at_player(turn)) & (dynamics != "jacobi")
    fresh, stale = game.influence * moved_already, game.influence * ~moved_already
    while True:
        yield u
        r = game.r + graph.sum_by_player(stale * graph.at_neighbor(u))
        # Responding in turn is a triangular system, so it needs no loop over the players.
        u = r / game.cost if dynamics == "jacobi" else nash(game.replace(influence=fresh, r=r))
