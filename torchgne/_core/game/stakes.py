"""The game's basic formulas in the caller's layout, for arguments that are already checked."""

from torch import Tensor

from ..errors import GameError
from ..response import BestResponse
from .game import Game, check_game, checker_of, graph_of, parameters_of
from .inputs import Values


def stakes_at(game: Game, u: Tensor) -> Tensor:
    """The stake ``W_ij (u_j - default_j)`` on every edge."""
    surprise = u if parameters_of(game).default is None else u - game.default
    return game.influence * graph_of(game).at_neighbor(surprise)


def total_stake(game: Game, u: Tensor, share: Tensor | float = 1.0) -> Tensor:
    """Each player's sum of this share of their stakes, ``[..., N]``."""
    return graph_of(game).sum_by_player(share * stakes_at(game, u))


def assumed_stake(game: Game) -> Tensor | float:
    """``sum_j W_ij default_j``: what a player counts on while watching nobody."""
    if parameters_of(game).default is None:
        return 0.0
    return graph_of(game).weighted_sum(game.influence, game.default)


def respond_to(game: Game, influence: Tensor | float) -> Tensor:
    """What each player invests if they believe that ``sum_j W_ij u_j`` is this, ``[..., N]``."""
    bounds = (None, None) if parameters_of(game).bounds()[0] is None else (game.lower, game.upper)
    return BestResponse(game.r, game.cost, *bounds).to(influence)


def best_response(game: Game, u: Tensor, m: Tensor) -> Tensor:
    """What each player invests, seeing this much of the others' ``u``, ``[..., N]``."""
    return respond_to(game, assumed_stake(game) + total_stake(game, u, m))


def dearest_price(game: Game, u: Tensor) -> Tensor:
    """The price from which each player watches nobody, ``[..., N]``."""
    graph, stakes = graph_of(game), stakes_at(game, u)
    total = graph.sum_by_player(stakes)
    ratios = stakes * graph.at_player(total.sign()) / game.effort
    return graph.max_by_player(ratios).clamp_min(0.0) * total.abs() / game.cost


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
