"""Games and equilibria in the layouts of other libraries."""

from __future__ import annotations

from torch import Tensor

from ._errors import GameError
from ._game.game import Game
from ._game.inputs import Values
from ._solve import check_game


def attention_arcs(game: Game, m: Values) -> tuple[Tensor, Tensor, Tensor]:
    """Player, neighbor and attention of every pair that has some, in one game."""
    check_game(game)
    attention = game._attention(m)
    if attention.shape != game._graph.edge_shape:
        raise GameError("m must be that of one game, not of a batch; pick one from it first")
    watched = attention > 0
    if game.is_dense:
        return *watched.nonzero().unbind(1), attention[watched]  # type: ignore[return-value]
    return game.player[watched], game.neighbor[watched], attention[watched]
