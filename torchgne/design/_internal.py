"""What other packages may use of this one, beside its public names.

Each sentence of a result is a ``Note``. These are their kinds:

- ``plan_findings``: "no subsidy"; or "gain", "payout", "net loss", "margin", and last the verdict
  of ``against_baselines``: "ahead of the baselines", "level with a baseline",
  "behind a baseline", "uniform is as good", "baselines gain nothing" or "baselines unsolved".
- ``deal_findings``: "gain", "terms", "conduct" and "margin".
- ``curve_findings``: "gain", "net loss", "extrapolation", then "tipping point" or
  "no tipping point".
- ``change_findings``: "gain", "losers" and "winners".
- ``Change.caveats``: "extrapolation", "spread over scenarios", "draws unsolved" and "not unique".
- ``Sensitivity.sentences``: "fragile" or "small errors", then "refused after an error".
- ``Plan.caveats``: those of its sensitivity, then "extrapolation" and "spread over scenarios".
- ``Deal.caveats``: "refused", "different units", "mixed groups" and "too small to insure", then
  as for a plan, unless everyone refuses.
- ``if_influence_is_weaker``: "weaker influence".
"""

from ._insurance.deal import deal_findings
from ._insurance.design import design_insurance
from ._insurance.insurer import Insurer
from ._objectives import in_words
from ._sensitivity import FragileGainWarning, central_interval, if_influence_is_weaker
from ._setting import Margin
from ._subsidy.curve import curve_findings
from ._subsidy.design import design_subsidy
from ._subsidy.plan import against_baselines, plan_findings
from ._subsidy.planner import gains_by_scenario
from ._tipping.problem import CannotTipError
from ._what_if import change_findings

__all__ = [
    "CannotTipError",
    "FragileGainWarning",
    "Insurer",
    "Margin",
    "against_baselines",
    "central_interval",
    "change_findings",
    "curve_findings",
    "deal_findings",
    "design_insurance",
    "design_subsidy",
    "gains_by_scenario",
    "if_influence_is_weaker",
    "in_words",
    "plan_findings",
]
