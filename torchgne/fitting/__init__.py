"""Beside ``fit_alpha``: fits of a budget, of investment and of the network, and their checks."""

from .._pickles import publish as _publish
from ._attention.bounds import AlphaBounds
from ._attention.fit import fit_beta
from ._attention.result import Fit
from ._calibration import calibrate
from ._investment.fit import fit_investment
from ._investment.result import InvestmentFit
from ._network.fit import fit_network
from ._network.result import NetworkFit
from ._posterior.draws import Draws
from ._simulate import Sample, simulate
from ._validation.folds import cross_validate
from ._validation.scores import CrossValidation

__all__ = [
    "AlphaBounds",
    "CrossValidation",
    "Draws",
    "Fit",
    "InvestmentFit",
    "NetworkFit",
    "Sample",
    "calibrate",
    "cross_validate",
    "fit_beta",
    "fit_investment",
    "fit_network",
    "simulate",
]
_publish(__name__, map(globals().get, __all__))
