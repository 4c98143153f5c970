"""What the command line and the plots may use of this package, beside its public names."""

from typing import Any

from ._attention.diagnostics import ASSUMED_COST, limit_on_names, off_network
from ._attention.fit import fit_alpha, fit_beta
from ._attention.observations import Observations
from ._notes import ASSUMPTIONS
from ._posterior.draws import Posterior, draw
from ._posterior.estimates import STATUSES
from ._validation.folds import MODES
from ._validation.scores import standing

__all__ = [
    "ASSUMED_COST",
    "ASSUMPTIONS",
    "MODES",
    "STATUSES",
    "Observations",
    "Posterior",
    "draw",
    "limit_on_names",
    "off_network",
    "standing",
]

# For the command line, until it chooses notes by their kind.
WARNING = "Warning: "
LIMIT = "Nobody names more than"
DESCRIPTIONS = (
    "Log alpha varies",
    "Log beta varies",
    "Some neighbors have",
    "Observed investment has",
)


def fit_level(mode: str, *arguments: Any, **options: Any) -> Any:
    return fit_alpha(*arguments, **options) if mode == "alpha" else fit_beta(*arguments, **options)


def with_defaults(caller: str, options: dict[str, Any]) -> dict[str, Any]:
    return options
