"""Beside ``fit_alpha``: fits of a budget and of investment, cross-validation and a simulator."""

from .._pickles import publish as _publish
from ._bounds import AlphaBounds
from ._draws import Draws
from ._fit import fit_beta
from ._investment import fit_investment
from ._investment_result import InvestmentFit
from ._result import Fit
from ._simulate import Sample, simulate
from ._validation import CrossValidation, cross_validate

__all__ = [
    "AlphaBounds",
    "CrossValidation",
    "Draws",
    "Fit",
    "InvestmentFit",
    "Sample",
    "cross_validate",
    "fit_beta",
    "fit_investment",
    "simulate",
]
_publish(__name__, map(globals().get, __all__))
