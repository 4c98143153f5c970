"""The figures of the reports. Each draws on ``ax``, or on a new figure, and returns the axes."""

from .._pickles import publish as _publish
from ._design import (
    baselines,
    budget_curve,
    contracts,
    gain_spread,
    hysteresis,
    investment_change,
    key_players,
    sensitivity,
    subsidies,
)
from ._equilibrium import attention_matrix, investment, iterates, most_watched, rbp
from ._fit import calibration, fitted_alpha
from ._network import attention_network

__all__ = [
    "attention_matrix",
    "attention_network",
    "baselines",
    "budget_curve",
    "calibration",
    "contracts",
    "fitted_alpha",
    "gain_spread",
    "hysteresis",
    "investment",
    "investment_change",
    "iterates",
    "key_players",
    "most_watched",
    "rbp",
    "sensitivity",
    "subsidies",
]
_publish(__name__, map(globals().get, __all__))
