"""What goes with ``fit_alpha``: its result, cross-validation and a simulator."""

from .._core import publish as _publish
from ._bounds import AlphaBounds
from ._result import Fit
from ._simulate import Sample, simulate
from ._validation import CrossValidation, cross_validate

__all__ = ["AlphaBounds", "CrossValidation", "Fit", "Sample", "cross_validate", "simulate"]
_publish(__name__, map(globals().get, __all__))
