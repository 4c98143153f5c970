"""Working precision, default tolerances and the guards against dividing by zero."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor


def working_dtype(device: torch.device) -> torch.dtype:
    """Solvers run in float64 wherever it exists, so a float32 answer is rounded only once."""
    return torch.float32 if device.type == "mps" else torch.float64


def default_tolerance(dtype: torch.dtype) -> float:
    return 1e-9 if dtype == torch.float64 else 1e-6


def tie_tolerance(dtype: torch.dtype) -> float:
    """Stakes this close, relatively, are tied: a default solve cannot tell them apart."""
    return 4 * default_tolerance(dtype)


class Limits(NamedTuple):
    """Extremes of a dtype, spaced so that ``free / stake`` is still far below ``investment``."""

    eps: float
    free: float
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
    return Limits(info.eps, info.tiny**0.78, info.tiny**0.45, info.tiny**0.26, info.max**0.33)


def reciprocal_or_zero(values: Tensor) -> Tensor:
    """``1 / values``, and zero where they vanish, with finite derivatives of every order."""
    usable = values > limits(values.dtype).investment
    return usable / torch.where(usable, values, 1.0)
