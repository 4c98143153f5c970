"""The game's basic formulas in the caller's layout, for arguments that are already checked."""

from torch import Tensor

from .._game.game import Game


def stakes_at(game: Game, u: Tensor) -> Tensor:
    """``W_ij u_j`` on every edge."""
    return game.influence * game._graph.at_neighbor(u)


def total_stake(game: Game, u: Tensor, share: Tensor | float = 1.0) -> Tensor:
    """``[..., N]``: ``sum_j share_ij W_ij u_j``."""
    return game._graph.sum_by_player(share * game.influence * game._graph.at_neighbor(u))


def best_response(game: Game, u: Tensor, m: Tensor) -> Tensor:
    """``[..., N]``: what each invests, seeing this much of the others' ``u``."""
    return (game.r + total_stake(game, u, m)) / game.cost


def dearest_price(game: Game, u: Tensor) -> Tensor:
    """``[..., N]``: the price from which a player watches nobody."""
    stakes = stakes_at(game, u)
    largest = game._graph.max_by_player(stakes).clamp_min(0.0)
    return largest * game._graph.sum_by_player(stakes) / game.cost
