"""What goes with ``fit_alpha``: its result, cross-validation and a simulator."""

from ._fitting.result import Fit
from ._fitting.simulate import simulate
from ._fitting.validation import cross_validate

__all__ = ["Fit", "cross_validate", "simulate"]
