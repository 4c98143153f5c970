"""The figures of the reports. Each draws on ``ax``, or on a new figure, and returns the axes."""

from ._plots.equilibrium import attention_matrix, investment, iterates, most_watched, rbp
from ._plots.fit import calibration, fitted_alpha
from ._plots.network import attention_network

__all__ = [
    "attention_matrix",
    "attention_network",
    "calibration",
    "fitted_alpha",
    "investment",
    "iterates",
    "most_watched",
    "rbp",
]
