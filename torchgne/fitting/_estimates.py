"""Estimates with their intervals, and what the data leave open."""

import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from ._bounds import AlphaBounds

STATUSES = ("estimated", "exact", "bounded", "not identified", "no interval")
ESTIMATED, EXACT, BOUNDED, UNIDENTIFIED, NO_INTERVAL = range(5)
_HOPELESS = 3.0
"""A deviation of the logarithm at which an interval spans five orders of magnitude."""


class Estimates(NamedTuple):
    """``[K]`` each. NaN stands where the data give no number."""

    value: Tensor
    std_error: Tensor
    low: Tensor
    high: Tensor
    status: Tensor

    def at(self, index: Tensor | list[int]) -> "Estimates":
        return Estimates(*(column[index] for column in self))

    def per(self, units: Tensor) -> "Estimates":
        value, std_error, low, high = (column / units for column in self[:4])
        return Estimates(value, std_error, low, high, self.status)

    def marked(
        self, where: Tensor, status: int, low: Tensor | float, high: Tensor | float
    ) -> "Estimates":
        value = self.value.masked_fill(where & (status != NO_INTERVAL), torch.nan)
        return Estimates(
            value,
            self.std_error.masked_fill(where, torch.nan),
            torch.where(where, low, self.low),
            torch.where(where, high, self.high),
            self.status.masked_fill(where, status),
        )

    def without_intervals(self) -> "Estimates":
        return self.marked(
            (self.status == ESTIMATED) | (self.status == EXACT), NO_INTERVAL, torch.nan, torch.nan
        )


def normal(center: Tensor, deviation: Tensor, level: float, logarithmic: bool = True) -> Estimates:
    """Wald intervals; for a positive quantity, from those of its logarithm."""
    reach = statistics.NormalDist().inv_cdf((1 + level) / 2) * deviation
    value, low, high = center, center - reach, center + reach
    if logarithmic:
        value, low, high = value.exp(), low.exp(), high.exp()
    status = torch.where(deviation.isnan(), NO_INTERVAL, ESTIMATED)
    found = Estimates(value, deviation * (value if logarithmic else 1), low, high, status)
    if logarithmic:
        return found.marked(deviation > _HOPELESS, UNIDENTIFIED, 0.0, torch.inf)
    return found.marked(deviation > 10 * _HOPELESS, UNIDENTIFIED, -torch.inf, torch.inf)


def bounded(bounds: AlphaBounds) -> Estimates:
    low, high = bounds
    pinned, anything = low == high, (low == 0) & high.isinf()
    status = torch.where(pinned, EXACT, torch.where(anything, UNIDENTIFIED, BOUNDED))
    return Estimates(torch.where(pinned, low, torch.nan), low * torch.nan, low, high, status)
