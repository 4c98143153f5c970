"""What the command line and the plots may use of this package, beside its public names."""

from ._attention.diagnostics import ASSUMED_COST, limit_on_names, off_network
from ._attention.fit import fit_alpha
from ._attention.observations import Observations
from ._calibration import in_money
from ._notes import ASSUMPTIONS
from ._posterior.draws import Posterior, draw
from ._posterior.estimates import STATUSES
from ._validation.scores import standing

__all__ = [
    "ASSUMED_COST",
    "ASSUMPTIONS",
    "STATUSES",
    "Observations",
    "Posterior",
    "draw",
    "fit_alpha",
    "in_money",
    "limit_on_names",
    "off_network",
    "standing",
]
