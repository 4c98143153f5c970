"""Quantities that are simple in the paper's game, and less so with a default or signs."""

import torch
from torch import Tensor

from .._core import Game, assumed_stake, features_of, graph_of, respond_to


def inattentive_investment(game: Game) -> Tensor:
    """What each player invests while watching nobody. In the paper's game that is ``r / cost``."""
    return respond_to(game, assumed_stake(game))


def turned(game: Game, stakes: Tensor) -> Tensor:
    """The stakes times the sign of their row's sum. Only the positive ones are worth watching."""
    graph = graph_of(game)
    return torch.where(graph.at_player(graph.sum_by_player(stakes) < 0), -stakes, stakes)


def error_scale(game: Game, u: Tensor) -> Tensor:
    """What the error of each player's investment is relative to.

    That is their own investment, unless it is a difference of larger terms and may be near zero.
    """
    if not {"default", "signed"} & set(features_of(game)):
        return u.abs()
    graph = graph_of(game)
    return graph.at_game(graph.max_by_game(u.abs().maximum(game.default.abs())))
