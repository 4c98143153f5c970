"""What an outcome costs, who is watched, whether there is a trap, and the rest of the paper.

Every function that takes a game also takes a batch of them, and follows the game's effort,
default, bounds and signs.
"""

from .._pickles import publish as _publish
from ._algorithm_one import Formation, form_attention
from ._attention import (
    AlphaRange,
    Certificate,
    alpha_range,
    attention_paid,
    attention_received,
    best_attention,
    certificate,
    critical_players,
)
from ._costs import attention_cost, perceived_cost, true_cost
from ._dynamics import best_responses
from ._structure import Dominance, Homogeneous, check_assumption, homogeneous
from ._traps import Hysteresis, Trap, find_trap, hysteresis

__all__ = [
    "AlphaRange",
    "Certificate",
    "Dominance",
    "Formation",
    "Homogeneous",
    "Hysteresis",
    "Trap",
    "alpha_range",
    "attention_cost",
    "attention_paid",
    "attention_received",
    "best_attention",
    "best_responses",
    "certificate",
    "check_assumption",
    "critical_players",
    "find_trap",
    "form_attention",
    "homogeneous",
    "hysteresis",
    "perceived_cost",
    "true_cost",
]
_publish(__name__, map(globals().get, __all__))
