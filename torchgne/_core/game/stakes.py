"""The game's basic formulas in the caller's layout, for arguments that are already checked."""

from torch import Tensor

from ..errors import GameError
from .game import Game, check_game, checker_of, graph_of
from .inputs import Values


def stakes_at(game: Game, u: Tensor) -> Tensor:
    """``W_ij u_j`` on every edge."""
    return game.influence * graph_of(game).at_neighbor(u)


def total_stake(game: Game, u: Tensor, share: Tensor | float = 1.0) -> Tensor:
    """``[..., N]``: ``sum_j share_ij W_ij u_j``."""
    return graph_of(game).sum_by_player(share * game.influence * graph_of(game).at_neighbor(u))


def best_response(game: Game, u: Tensor, m: Tensor) -> Tensor:
    """``[..., N]``: what each invests, seeing this much of the others' ``u``."""
    return (game.r + total_stake(game, u, m)) / game.cost


def dearest_price(game: Game, u: Tensor) -> Tensor:
    """``[..., N]``: the price from which a player watches nobody."""
    stakes = stakes_at(game, u)
    largest = graph_of(game).max_by_player(stakes / game.effort).clamp_min(0.0)
    return largest * graph_of(game).sum_by_player(stakes) / game.cost


def attention_arcs(game: Game, m: Values) -> tuple[Tensor, Tensor, Tensor]:
    """Player, neighbor and attention of every pair that has some, in one game."""
    check_game(game)
    attention = checker_of(game).attention(m)
    if attention.shape != graph_of(game).edge_shape:
        raise GameError("m must be that of one game, not of a batch; pick one from it first")
    watched = attention > 0
    if game.is_dense:
        return *watched.nonzero().unbind(1), attention[watched]  # type: ignore[return-value]
    return game.player[watched], game.neighbor[watched], attention[watched]
