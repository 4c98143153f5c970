"""Working precision, default tolerances and the guards against dividing by zero."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

RESIDUAL_ULPS = 4
"""A relative residual of this many ulps is what evaluating it leaves, so it counts as zero."""


def working_dtype(device: torch.device) -> torch.dtype:
    """Solvers run in float64 wherever it exists, so a float32 answer is rounded only once."""
    return torch.float32 if device.type == "mps" else torch.float64


def default_tolerance(dtype: torch.dtype) -> float:
    return 1e-9 if dtype == torch.float64 else 1e-6


def tie_tolerance(dtype: torch.dtype) -> float:
    """Stakes this close, relatively, are tied.

    Two equal stakes can come out of a default solve twice its tolerance apart; this doubles that.
    """
    return 4 * default_tolerance(dtype)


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


@functools.cache
def limits(dtype: torch.dtype) -> Limits:
    info = torch.finfo(dtype)
    # As powers of the smallest normal number: price / stake is at most 0.33, well below the least
    # investment, and a product of three investments or three ceilings is still in range.
    return Limits(info.eps, info.tiny**0.78, info.tiny**0.45, info.tiny**0.26, info.max**0.33)


def reciprocal_or_zero(values: Tensor) -> Tensor:
    """``1 / values``, and zero where they vanish, with finite derivatives of every order."""
    usable = values > limits(values.dtype).investment
    return usable / torch.where(usable, values, 1.0)
