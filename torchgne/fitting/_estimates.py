"""Estimates with their intervals, what the data leave open, and the table of it all."""

from __future__ import annotations

import statistics
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ._bounds import AlphaBounds

if TYPE_CHECKING:
    import pandas as pd

STATUSES = ("estimated", "exact", "bounded", "not identified", "no interval")
ESTIMATED, EXACT, BOUNDED, UNIDENTIFIED, NO_INTERVAL = range(5)
HOPELESS = 3.0
"""A deviation of the logarithm at which an interval spans five orders of magnitude."""

StoredRows = list[tuple[str, list[Any], dict[str, Tensor]]]
"""For each parameter its name, whose it is, and its ``Estimates`` as a dict, fit for a pickle."""


class Estimates(NamedTuple):
    """``[K]`` each. NaN stands where the data give no number."""

    value: Tensor
    std_error: Tensor
    low: Tensor
    high: Tensor
    status: Tensor

    def stored(self) -> dict[str, Tensor]:
        """The columns as a pickled fit holds them. These keys are part of the file format."""
        return {
            "value": self.value,
            "std_error": self.std_error,
            "low": self.low,
            "high": self.high,
            "status": self.status,
        }

    def at(self, index: Tensor | list[int]) -> Estimates:
        return Estimates(*(column[index] for column in self))

    def per(self, units: Tensor) -> Estimates:
        value, std_error, low, high = (column / units for column in self[:4])
        return Estimates(value, std_error, low, high, self.status)

    def marked(
        self, where: Tensor, status: int, low: Tensor | float, high: Tensor | float
    ) -> Estimates:
        value = self.value.masked_fill(where & (status != NO_INTERVAL), torch.nan)
        return Estimates(
            value,
            self.std_error.masked_fill(where, torch.nan),
            torch.where(where, low, self.low),
            torch.where(where, high, self.high),
            self.status.masked_fill(where, status),
        )

    def without_intervals(self) -> Estimates:
        has_one = (self.status == ESTIMATED) | (self.status == EXACT)
        return self.marked(has_one, NO_INTERVAL, torch.nan, torch.nan)


def wald(center: Tensor, deviation: Tensor, probability: float) -> Estimates:
    """Intervals from a normal approximation. A deviation of NaN gives none."""
    margin = statistics.NormalDist().inv_cdf((1 + probability) / 2) * deviation
    status = torch.where(deviation.isnan(), NO_INTERVAL, ESTIMATED)
    return Estimates(center, deviation, center - margin, center + margin, status)


def log_wald(log_center: Tensor, deviation: Tensor, probability: float) -> Estimates:
    """Those of a positive quantity, from its logarithm."""
    _, _, low, high, status = wald(log_center, deviation, probability)
    value = log_center.exp()
    found = Estimates(value, deviation * value, low.exp(), high.exp(), status)
    return found.marked(deviation > HOPELESS, UNIDENTIFIED, 0.0, torch.inf)


def bounded(bounds: AlphaBounds) -> Estimates:
    low, high = bounds
    pinned, anything = low == high, (low == 0) & high.isinf()
    status = torch.where(pinned, EXACT, torch.where(anything, UNIDENTIFIED, BOUNDED))
    return Estimates(torch.where(pinned, low, torch.nan), low * torch.nan, low, high, status)


def as_table(rows: StoredRows) -> pd.DataFrame:
    import pandas as pd

    frames = [
        pd.DataFrame(
            {"parameter": parameter, "of": pd.Series(list(map(str, names)), dtype=object)}
            | {name: values.cpu().numpy() for name, values in columns.items()}
        )
        for parameter, names, columns in rows
    ]
    table = pd.concat(frames, ignore_index=True).rename(columns={"value": "estimate"})
    return table.assign(status=table.status.map(dict(enumerate(STATUSES))))


def as_text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, na_rep="", float_format="{:.4g}".format)
