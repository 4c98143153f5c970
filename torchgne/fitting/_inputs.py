"""Reading the arguments that several fits take. The core matches their labels to the players."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import Game, GameError, Values, as_number, checker_of


def interval_probability(level: float) -> float:
    if not 0 < (level := as_number("level", level, most=1.0)) < 1:
        raise GameError(f"level must be between 0 and 1, not {level:g}")
    return level


def snapshots_of_edges(game: Game, name: str, values: Values) -> Tensor:
    """Values as ``[..., E]`` or ``[..., N, N]``. A table may list the pairs along either axis."""

    def read(snapshot: Any) -> Tensor:
        if not game.is_dense and _is_frame(snapshot):
            table = snapshot.T if snapshot.columns.nlevels == 2 else snapshot
            if table.index.nlevels == 2:
                return checker_of(game).by_edge(name, table).T
        return checker_of(game).by_edge(name, snapshot)

    return _stacked(name, values, read)


def snapshots_of_players(game: Game, name: str, values: Values) -> Tensor:
    """Values as ``[..., N]``. A player whom the labels leave out is unobserved, and gets NaN."""
    checker = checker_of(game)
    given = _stacked(name, values, lambda one: checker.by_player(name, one, rest=torch.nan))
    return checker.player_shaped(name, given)


def feature_rows(game: Game, features: Values) -> Tensor:
    """Features with their rows in the players' order. A list of tables has one a snapshot."""
    names = column_labels(features)

    def read(table: Any) -> Tensor:
        return checker_of(game).by_player("features", with_columns(table, names), axis=0)

    return _stacked("features", features, read).detach()


def column_labels(features: Any) -> list[Any] | None:
    """The columns of a DataFrame, or of the first in a list. The default 0, 1, ... name nothing."""
    table = features[0] if isinstance(features, list | tuple) and features else features
    if not _is_frame(table) or list(table.columns) == list(range(table.shape[1])):
        return None
    return list(table.columns)


def with_columns(features: Any, names: list[Any] | None) -> Any:
    """A table with its columns in the order of these names. Anything else is left as it is."""
    if names and hasattr(features, "to_frame") and set(features.index) == set(names):
        features = features.to_frame().T  # A Series that is one row of a table.
    given = column_labels(features) if _is_frame(features) else None
    if names is None or given is None or given == names:
        return features
    if not len(given) == len(set(given)) == len(names) or set(given) != set(names):
        raise GameError(
            f"features has the columns {given}, but the fit's are {names}. Columns are matched "
            "by label; pass .to_numpy() to go by position"
        )
    return features[names]


def _stacked(name: str, values: Any, read: Callable[[Any], Tensor]) -> Tensor:
    """Read each item of a list by itself if any carries labels, which stacking would lose."""
    if not isinstance(values, list | tuple) or not any(map(_has_labels, values)):
        return read(values)
    snapshots = [read(item) for item in values]
    if len({snapshot.shape for snapshot in snapshots}) > 1:
        raise GameError(f"the snapshots of {name} differ in shape")
    return torch.stack(snapshots)


def _has_labels(values: Any) -> bool:
    return hasattr(values, "keys")  # A dictionary, a Series or a DataFrame.


def _is_frame(values: Any) -> bool:
    return hasattr(values, "columns") and hasattr(values, "iloc")


class Standardized(NamedTuple):
    """Features on a common scale: ``values = (features - mean) / units``."""

    values: Tensor
    mean: Tensor
    units: Tensor


def standardized(features: Tensor, rows: Tensor | None = None) -> Standardized:
    """Features ``[..., F]`` with mean 0 and deviation 1 over a mask of rows, and 0 elsewhere."""
    if not features.shape[-1]:
        return Standardized(features, features.new_zeros(0), features.new_zeros(0))
    rows = features.new_ones(features.shape[:-1], dtype=torch.bool) if rows is None else rows
    deviation, mean = torch.std_mean(features[rows], 0, correction=0)
    # A column that is constant but for rounding must not be blown up into a regressor.
    varies = deviation > torch.finfo(features.dtype).eps ** 0.75 * mean.abs()
    units = torch.where(varies, deviation, 1.0)
    values = torch.where(rows[..., None] & varies, (features - mean) / units, 0.0)
    return Standardized(values, mean, units)
