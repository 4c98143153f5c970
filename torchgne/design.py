"""What goes with ``design_subsidy`` and ``design_insurance``: results, tipping and key players."""

from ._design.insurance import Deal
from ._design.key_players import compromise_loss, marginal_effects
from ._design.plan import Plan
from ._design.tipping import tipping_subsidy

__all__ = ["Deal", "Plan", "compromise_loss", "marginal_effects", "tipping_subsidy"]
