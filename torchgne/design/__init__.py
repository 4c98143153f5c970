"""What goes with ``design_subsidy`` and ``design_insurance``: a planner's other questions."""

from .._pickles import publish as _publish
from ._compromise import Compromise, Risk, compromise_loss
from ._insurance.deal import Deal
from ._insurance.design import evaluate_insurance
from ._key_players import KeyPlayers, key_players, marginal_effects
from ._sensitivity import Sensitivity
from ._subsidy.curve import BudgetCurve, TippingPoint, budget_curve
from ._subsidy.design import evaluate
from ._subsidy.plan import Account, Plan
from ._tipping.design import Tip, tipping_subsidy
from ._what_if import Change, what_if

__all__ = [
    "Account",
    "BudgetCurve",
    "Change",
    "Compromise",
    "Deal",
    "KeyPlayers",
    "Plan",
    "Risk",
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
    "what_if",
]
_publish(__name__, map(globals().get, __all__))
