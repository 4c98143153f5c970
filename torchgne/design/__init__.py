"""What goes with ``design_subsidy`` and ``design_insurance``: a planner's other questions."""

from .._pickles import publish as _publish
from ._insurance.deal import Deal
from ._insurance.design import evaluate_insurance
from ._key_players import Compromise, KeyPlayers, compromise_loss, key_players, marginal_effects
from ._sensitivity import Sensitivity
from ._subsidy.curve import BudgetCurve, TippingPoint, budget_curve
from ._subsidy.design import evaluate
from ._subsidy.plan import Account, Plan
from ._subsidy.tipping import Tip, tipping_subsidy

__all__ = [
    "Account",
    "BudgetCurve",
    "Compromise",
    "Deal",
    "KeyPlayers",
    "Plan",
    "Sensitivity",
    "Tip",
    "TippingPoint",
    "budget_curve",
    "compromise_loss",
    "evaluate",
    "evaluate_insurance",
    "key_players",
    "marginal_effects",
    "tipping_subsidy",
]
_publish(__name__, map(globals().get, __all__))
