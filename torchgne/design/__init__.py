"""What goes with ``design_subsidy`` and ``design_insurance``: results, tipping and key players."""

from .._core import publish as _publish
from ._insurance import Deal
from ._key_players import Compromise, compromise_loss, marginal_effects
from ._plan import Plan
from ._tipping import Tip, tipping_subsidy

__all__ = [
    "Compromise",
    "Deal",
    "Plan",
    "Tip",
    "compromise_loss",
    "marginal_effects",
    "tipping_subsidy",
]
_publish(__name__, map(globals().get, __all__))
