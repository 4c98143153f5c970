"""The layer. The floors above use these names and nothing else of it."""

from .._pickles import publish
from .collector import collector_paused
from .entry import attention_at, attention_level, attention_rule, cost_of_attention, solve_rational
from .equilibrium import Equilibrium
from .errors import ConvergenceError, GameError
from .game.collate import collate, collated_from_edges
from .game.game import (
    Game,
    check_game,
    checker_of,
    constant_copy,
    features_of,
    graph_of,
    has_effort,
    in_working_precision,
    refuse_features,
    tensors_of,
)
from .game.groups import Groups, as_groups, as_mask, as_players
from .game.inputs import (
    Values,
    as_number,
    as_tensor,
    broadcast,
    check_choice,
    check_count,
    check_range,
    check_seed,
    check_unbatched,
    common_dtype,
    in_range,
    is_table,
)
from .game.labelled import Roster, in_player_order, own_labels
from .game.multigraph import multigraph
from .game.stakes import (
    assumed_stake,
    attention_arcs,
    best_response,
    dearest_price,
    respond_to,
    stakes_at,
    total_stake,
)
from .layer import GNELayer, solve
from .notes import Note
from .options import Options
from .precision import default_tolerance, limits, tie_tolerance, working_dtype
from .text import readable
from .trainable import TrainableGame
from .transforms import map_tensors

__all__ = [
    "ConvergenceError",
    "Equilibrium",
    "GNELayer",
    "Game",
    "GameError",
    "Groups",
    "Note",
    "Options",
    "Roster",
    "TrainableGame",
    "Values",
    "as_groups",
    "as_mask",
    "as_number",
    "as_players",
    "as_tensor",
    "assumed_stake",
    "attention_arcs",
    "attention_at",
    "attention_level",
    "attention_rule",
    "best_response",
    "broadcast",
    "check_choice",
    "check_count",
    "check_game",
    "check_range",
    "check_seed",
    "check_unbatched",
    "checker_of",
    "collate",
    "collated_from_edges",
    "collector_paused",
    "common_dtype",
    "constant_copy",
    "cost_of_attention",
    "dearest_price",
    "default_tolerance",
    "features_of",
    "graph_of",
    "has_effort",
    "in_player_order",
    "in_range",
    "in_working_precision",
    "is_table",
    "limits",
    "map_tensors",
    "multigraph",
    "own_labels",
    "readable",
    "refuse_features",
    "respond_to",
    "solve",
    "solve_rational",
    "stakes_at",
    "tensors_of",
    "tie_tolerance",
    "total_stake",
    "working_dtype",
]
publish("torchgne", [ConvergenceError, Equilibrium, Game, GameError, GNELayer, TrainableGame])
