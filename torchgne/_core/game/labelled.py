"""Putting values that carry their own labels into the order of a game's players.

A pandas index or the keys of a dictionary say whom each value belongs to, so they decide, and
position does not. Only pandas' default index 0, 1, 2, ... names nobody, and is read by position.
"""

import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from ..errors import GameError
from .inputs import Labels, is_table, warn_of_argument


def own_labels(*columns: Any) -> Labels:
    """The names in the index of the first table that has some. Whole numbers are not names."""
    for values in columns:
        if is_table(values) and values.index.dtype.kind not in "iu":
            return tuple(values.index)
    return None


class Roster:
    """A game's players, found by label. A game without labels has its players' numbers."""

    def __init__(self, labels: Labels, size: int) -> None:
        self.named, self.labels = labels is not None, range(size) if labels is None else labels
        self._numbers: dict[Hashable, int | None] = {}
        for number, label in enumerate(self.labels):
            self._numbers[label] = None if label in self._numbers else number
        # A file's labels are text, where pandas reads the same column as numbers.
        self._as_text = {str(label): number for label, number in self._numbers.items()}

    def __contains__(self, label: object) -> bool:
        return isinstance(label, Hashable) and (
            label in self._numbers or str(label) in self._as_text
        )

    def number(self, name: str, label: Hashable) -> int:
        """The number of the player with this label, which the argument ``name`` mentions."""
        if label not in self:
            example = f"; its labels are like {self.labels[0]!r}" if self.named else ""
            raise GameError(f"{name} has the label {label!r}, which no player has{example}")
        number = self._numbers[label] if label in self._numbers else self._as_text[str(label)]
        if number is None:
            raise GameError(f"{name} has the label {label!r}, which several players share")
        return number

    def places(self, name: str, labels: Iterable[Hashable]) -> dict[int, int]:
        """For the number of each player who is listed, the place in the list."""
        places: dict[int, int] = {}
        for place, label in enumerate(labels):
            if places.setdefault(self.number(name, label), place) != place:
                raise GameError(f"{name} has the label {label!r} twice")
        return places

    def arrange(self, name: str, values: Any, axis: int = -1, rest: Any = None) -> Any:
        """A dictionary or a table in the players' order. Their axis is the first or the last.

        Players who are not mentioned get ``rest``. If that is None, all must be mentioned.
        """
        if isinstance(values, Mapping):
            places, listed = self.places(name, values), [*values.values(), rest]
            return [listed[place] for place in self._order(name, places, rest is not None)]
        if values.ndim == 2 and axis == -1:
            # A table may have a row for each player, or a column.
            if self._lists_players(values.index) and not self._lists_players(values.columns):
                return self.arrange(name, values, 0, rest).T.squeeze(axis=0)
            return self._arrange_rows(name, values.T, rest, values).T
        return self._arrange_rows(name, values, rest, values)

    def arrange_matrix(self, name: str, table: Any) -> Any:
        """A DataFrame with the rows and the columns in the players' order."""
        rows = self._arrange_rows(name, table, None, table)
        return self._arrange_rows(name, rows.T, None, table).T

    def arrange_pairs(self, name: str, table: Any, pairs: Sequence[tuple[int, int]]) -> Any:
        """A table indexed by player and neighbor, in the order of these edges."""
        places: dict[tuple[int, int], int] = {}
        edges = set(pairs)
        for place, labels in enumerate(table.index):
            pair = self.number(name, labels[0]), self.number(name, labels[1])
            if pair not in edges or places.setdefault(pair, place) != place:
                fault = "twice" if pair in edges else "which is no edge of the game"
                raise GameError(f"the index of {name} has the pair {labels!r}, {fault}")
        if absent := edges - places.keys():
            labels = tuple(self.labels[end] for end in min(absent))
            raise GameError(f"the index of {name} lacks the pair {labels!r}")
        return table.iloc[[places[pair] for pair in pairs]]

    def _lists_players(self, index: Any) -> bool:
        return not _is_default(index) and all(label in self for label in index)

    def _arrange_rows(self, name: str, table: Any, rest: Any, argument: Any) -> Any:
        index = table.index
        if _is_default(index) or list(index) == list(self.labels):
            return table
        if not self._lists_players(index):
            if list(index) == list(range(len(index))):
                return table
            if not self.named:
                warn_of_argument(
                    argument,
                    f"{name} has an index, but the game has no labels to match it with, so it is "
                    "read by position. Give the game labels, or pass .to_numpy()",
                )
                return table
        try:
            order = self._order(name, self.places(name, index), rest is not None)
        except GameError as error:
            advice = "A pandas index is matched by label; pass .to_numpy() to go by position"
            raise GameError(f"{error}. {advice}") from None
        table = table.astype(float) if isinstance(rest, float) else table
        return table.reset_index(drop=True).reindex(order, fill_value=rest).reset_index(drop=True)

    def _order(self, name: str, places: dict[int, int], partial: bool) -> list[int]:
        """Each player's place, or -1 for one who has none."""
        order = [places.get(number, -1) for number in range(len(self.labels))]
        if not partial and -1 in order:
            raise GameError(f"{name} has no value for the label {self.labels[order.index(-1)]!r}")
        return order


def _is_default(index: Any) -> bool:
    is_range = isinstance(index, sys.modules["pandas"].RangeIndex)
    return is_range and (index.start, index.step) == (0, 1)


def in_player_order(
    name: str, values: Any, labels: Labels, size: int, axis: int = -1, rest: Any = None
) -> Any:
    """``Roster.arrange`` for values that carry labels. Any others are returned as they are."""
    if isinstance(values, Mapping) or is_table(values):
        return Roster(labels, size).arrange(name, values, axis, rest)
    return values
