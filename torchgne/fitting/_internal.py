"""What the command line and the plots may use of this package, beside its public names."""

from ._diagnostics import ASSUMED_COST, limit_on_names, off_network
from ._draws import Posterior, draw
from ._estimates import STATUSES
from ._fit import fit_level, with_defaults
from ._notes import ASSUMPTIONS
from ._observations import Observations
from ._validation import MODES, standing

__all__ = [
    "ASSUMED_COST",
    "ASSUMPTIONS",
    "MODES",
    "STATUSES",
    "Observations",
    "Posterior",
    "draw",
    "fit_level",
    "limit_on_names",
    "off_network",
    "standing",
    "with_defaults",
]

# For the command line, until it chooses notes by their kind.
WARNING = "Warning: "
LIMIT = "Nobody names more than"
DESCRIPTIONS = (
    "Log alpha varies",
    "Log beta varies",
    "Neighbors differ",
    "Observed investment has",
)
