"""Estimates with their intervals, what the data leave open, and the table of it all."""

from __future__ import annotations

import statistics
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    import pandas as pd

STATUSES = ("estimated", "exact", "bounded", "not identified", "no interval")
ESTIMATED, EXACT, BOUNDED, UNIDENTIFIED, NO_INTERVAL = range(5)
"""The code of each status. Pickles hold these numbers."""
UNIDENTIFIED_DEVIATION = 3.0
"""A logarithm with a larger deviation is not identified: its interval spans a factor of 1e5."""

StoredRows = list[tuple[str, list[Any], dict[str, Tensor]]]
"""A fit's table in a pickle: each parameter's name, whose it is, and its stored ``Estimates``."""


class Estimates(NamedTuple):
    """Columns of K estimates each. NaN stands where the data give no number."""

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

    def select(self, index: Tensor | list[int]) -> Estimates:
        return Estimates(*(column[index] for column in self))

    def divided_by(self, units: Tensor) -> Estimates:
        value, std_error, low, high = (column / units for column in self[:4])
        return Estimates(value, std_error, low, high, self.status)

    def with_status(
        self, where: Tensor, status: int, low: Tensor | float, high: Tensor | float
    ) -> Estimates:
        """These estimates with another status and other ends in a mask, and no standard error."""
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
        return self.with_status(has_one, NO_INTERVAL, torch.nan, torch.nan)


def wald(center: Tensor, deviation: Tensor, probability: float) -> Estimates:
    """Intervals from a normal approximation. A deviation of NaN gives none."""
    margin = statistics.NormalDist().inv_cdf((1 + probability) / 2) * deviation
    status = torch.where(deviation.isnan(), NO_INTERVAL, ESTIMATED)
    return Estimates(center, deviation, center - margin, center + margin, status)


def log_wald(log_center: Tensor, deviation: Tensor, probability: float) -> Estimates:
    """Intervals for a positive quantity, from a normal approximation of its logarithm."""
    _, _, low, high, status = wald(log_center, deviation, probability)
    value = log_center.exp()
    found = Estimates(value, deviation * value, low.exp(), high.exp(), status)
    return found.with_status(deviation > UNIDENTIFIED_DEVIATION, UNIDENTIFIED, 0.0, torch.inf)


def bounded(low: Tensor, high: Tensor) -> Estimates:
    """Estimates that are only known to lie between bounds, and are exact where those meet."""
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
