"""The figures of the reports. Each draws on ``ax``, or on a new figure, and returns the axes."""

from .._core import publish as _publish
from ._design import baselines, contracts, hysteresis, investment_change, subsidies
from ._equilibrium import attention_matrix, investment, iterates, most_watched, rbp
from ._fit import calibration, fitted_alpha
from ._network import attention_network

__all__ = [
    "attention_matrix",
    "attention_network",
    "baselines",
    "calibration",
    "contracts",
    "fitted_alpha",
    "hysteresis",
    "investment",
    "investment_change",
    "iterates",
    "most_watched",
    "rbp",
    "subsidies",
]
_publish(__name__, map(globals().get, __all__))
