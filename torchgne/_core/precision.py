"""Working precision, default tolerances and the guards against dividing by zero."""

from typing import NamedTuple

import torch
from torch import Tensor

RESIDUAL_ULPS = 4
"""A relative residual of this many ulps is what evaluating it leaves, so it counts as zero."""

WITHOUT_FLOAT64 = {"mps"}
"""The types of device that have no float64."""

_CPU = torch.device("cpu")
# Float32 arithmetic typically errs by 1e-6, but can prove only that times the game's condition.
# This leaves room for a coupling of 0.99. The solver still goes on until rounding stops it.
_FLOAT32_TOLERANCE = 2e-4


def working_dtype(device: torch.device) -> torch.dtype:
    """Solvers run in float64 wherever it exists, so a float32 answer is rounded only once."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def default_tolerance(dtype: torch.dtype, device: torch.device = _CPU) -> float:
    """The relative error that is asked of results of this type on this device."""
    if working_dtype(device) == torch.float32:
        return _FLOAT32_TOLERANCE
    return _typical_error(dtype)


def tie_tolerance(dtype: torch.dtype, device: torch.device = _CPU) -> float:
    """Stakes this close, relatively, are tied.

    Two equal stakes can come out of a default solve twice its error apart; this doubles that.
    """
    return 4 * max(_typical_error(dtype), _typical_error(working_dtype(device)))


def _typical_error(dtype: torch.dtype) -> float:
    return 1e-9 if dtype == torch.float64 else 1e-6


class Limits(NamedTuple):
    """The range in which the solvers work."""

    eps: float
    price: float
    """Stands in for a price of zero."""
    stake: float
    """The smallest stake that is divided by."""
    investment: float
    """Investment below this is zero."""
    ceiling: float
    """Investment above this has run away."""


def limits(dtype: torch.dtype) -> Limits:
    info = torch.finfo(dtype)
    # As powers of the smallest normal number: price / stake is at most 0.33, well below the least
    # investment, and a product of three investments or three ceilings is still in range.
    return Limits(info.eps, info.tiny**0.78, info.tiny**0.45, info.tiny**0.26, info.max**0.33)


def reciprocal_or_zero(values: Tensor) -> Tensor:
    """``1 / values``, and zero where they vanish, with finite derivatives of every order."""
    usable = values > limits(values.dtype).investment
    return usable / torch.where(usable, values, 1.0)
