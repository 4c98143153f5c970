"""Investment over time, from a long table with a row for each player and snapshot."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from . import _names as names
from ._formats import read_table
from ._numbers import answers_as_digits, is_missing, looks_numeric
from ._players import Players
from ._reading import Reading, counted, listed, quoted
from ._table import Table

_SNAPSHOT = (*names.SNAPSHOT, "round", "date", "time", "year", "quarter", "month", "week", "day")
_INVESTMENT = ("investment", "u", "spending", "spent", "value")
_ISO_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?([ T].*)?")
_OTHER_DATES = (
    *(f"%d{mark}%m{mark}%Y" for mark in "/.-"),
    *("%m/%d/%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y"),
)
_GAP = 1.5  # A step that is this many times the usual one has skipped a snapshot.
_MOST_CELLS_PER_ROW = 100  # Beyond this, the snapshots are no common times.


class InvestmentFile:
    """The table, with its snapshots in order of time.

    Args:
        players: those of the network. One who has no row is unobserved.
        reserved: the columns that are wanted for something other than the investment.
        in_time: whether the order matters. If so, each gap in time becomes an empty snapshot.

    Attributes:
        u: ``[snapshots, N]``, with NaN where there is no row or an empty cell.
        notes: every decision taken in reading.
    """

    def __init__(
        self,
        path: Path,
        players: Players,
        reserved: Collection[str],
        in_time: bool,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> None:
        reading = Reading(path, encoding, decimal=decimal, subject="investment")
        self._table = table = _under_header(read_table(reading, _is_header))
        self.notes, self._labels = reading.notes, players.labels
        who, when = table.column(*names.NODE), table.column(*_SNAPSHOT)
        assert who is not None
        assert when is not None
        self._player = _players(table, who, players)
        self._snapshot = _snapshots(table, when, in_time)
        if (repeats := pd.DataFrame({0: self._snapshot, 1: self._player}).duplicated()).any():
            row = int(repeats.argmax())
            raise table.error(
                row,
                f"player {quoted(table.cells[row, who])} is listed twice for "
                f"{quoted(table.cells[row, when])} in {table.title(when)}. Give one row for each "
                "player and snapshot, with the whole time in a column called snapshot",
            )
        self._shape = (int(self._snapshot.max()) + 1, len(players.labels))
        if self._shape[0] > _MOST_CELLS_PER_ROW and self._shape[0] > len(table) / 2:
            raise reading.error(
                f"nearly every row has its own time in {table.title(when)}. Round the times to "
                "snapshots that the players share"
            )
        self._used = {who, when}
        taken = {who, when, *map(table.column, reserved)}
        self.u = self._numbers(_investment_column(table, taken))
        if absent := int(np.isnan(self.u).all(0).sum()):
            text = f"it has no investment for {absent:,} of the {self._shape[1]:,} players"
            reading.caveat("observed players", text)

    def __contains__(self, name: str) -> bool:
        return self._table.column(name) is not None

    def numbers(self, name: str) -> np.ndarray:
        """``[snapshots, N]``: a further column, with yes and no as 1 and 0, and NaN for gaps."""
        column = self._table.chosen(name)
        self._table.cells[:, column] = answers_as_digits(self._table.cells[:, column])
        return self._numbers(column)

    def text(self, name: str) -> list[str]:
        """``[N]``: a column that does not change over time. A player with no row has ""."""
        table, column = self._table, self._table.chosen(name)
        self._used.add(column)
        cells, values = table.cells[:, column], np.full(self._shape[1], "", dtype=object)
        filled = np.array([not is_missing(cell) for cell in cells])
        values[self._player[filled]] = cells[filled]
        known = values[self._player]
        if len(wrong := np.flatnonzero((known == "") | (filled & (cells != known)))):
            fault = "changes over time" if known[wrong[0]] else "is empty"
            label = quoted(self._labels[self._player[wrong[0]]])
            raise table.error(wrong[0], f"{table.title(column)} {fault} for player {label}")
        return values.tolist()

    def unused(self) -> list[str]:
        """The columns that nothing has asked for."""
        titles = enumerate(self._table.header or ())
        return [t for k, t in titles if k not in self._used and names.key(t) not in names.ROW_NAMES]

    def _numbers(self, column: int) -> np.ndarray:
        self._used.add(column)
        values = np.full(self._shape, np.nan)
        values[self._snapshot, self._player] = self._table.numbers(column, missing=np.nan)
        return values


def _is_header(cells: list[str]) -> bool:
    return names.is_node_header(cells) and names.has_any(cells, _SNAPSHOT)


def _under_header(table: Table) -> Table:
    if (top := table.find_row(_is_header)) is None:
        raise table.reading.error(
            "it needs a header with the columns player, snapshot and investment, and a row for "
            f"each player in each snapshot. Its first row is {listed(table.row(0), most=8)}"
        )
    table = table.under_header(top)
    if not len(table):
        raise table.reading.error("it has a header but no observations")
    return table


def _players(table: Table, column: int, players: Players) -> np.ndarray:
    codes, labels = table.labels(column)
    index = players.index(labels)[codes[:, 0]]
    if len(unknown := np.flatnonzero(index < 0)):
        raise table.error(
            unknown[0],
            f"unknown player {quoted(labels[codes[unknown[0], 0]])}, who is not in the network. "
            "A node table (--nodes) can add players who have no edge",
        )
    return index


def _investment_column(table: Table, taken: set[int | None]) -> int:
    named = (table.column(name) for name in _INVESTMENT)
    if (column := next((k for k in named if k is not None and k not in taken), None)) is not None:
        return column
    titles = enumerate(table.header or ())
    free = [k for k, title in titles if k not in taken and names.key(title) not in names.ROW_NAMES]
    if len(free) != 1:
        raise table.reading.error(
            f"it has no column called investment, only {listed(table.header or ())}"
        )
    table.reading.note("investment column", f"{table.title(free[0])} is the investment")
    return free[0]


def _snapshots(table: Table, column: int, in_time: bool) -> np.ndarray:
    """The number of each row's snapshot."""
    codes, written = pd.factorize(table.cells[:, column])
    first_rows = np.unique(codes, return_index=True)[1]
    if empty := [row for row in first_rows if is_missing(table.cells[row, column])]:
        raise table.error(empty[0], f"{table.title(column)} is empty, but must name a snapshot")
    if (found := _times(table.select(first_rows), column)) is None:
        if not in_time:
            return codes
        raise table.reading.error(
            f"the order of the snapshots {listed(written, most=4)} is unclear. Write them as "
            "numbers, or all in one form such as 2024-01-31, 2024-01, 2024Q1 or wave 1"
        )
    times, first, place = np.unique(found, return_index=True, return_inverse=True)
    ends = " to ".join(quoted(written[k]) for k in first[[0, -1]])
    table.reading.note("snapshots", f"{counted(len(times), 'snapshot')}, from {ends}")
    steps = np.diff(times)
    if not in_time or not len(steps):
        return place[codes]
    gaps = steps > _GAP * np.quantile(steps, 0.5, method="lower")
    if gaps.any():
        table.reading.caveat(
            "skipped snapshots",
            f"time skips in {counted(int(gaps.sum()), 'place')}, first after "
            f"{quoted(written[first[gaps.argmax()]])}. Nothing is fitted across a gap; if there is "
            "none, number the snapshots 1, 2, 3",
        )
    return np.append(0, np.cumsum(1 + gaps))[place][codes]


def _times(table: Table, column: int) -> np.ndarray | None:
    """Each row's place on an even scale of time, or None if that would be a guess."""
    cells = table.cells[:, column].tolist()
    forms = ["ISO8601"] if all(map(_ISO_DATE.fullmatch, cells)) else _OTHER_DATES
    dates = (pd.to_datetime(cells, format=form, utc=True, errors="coerce") for form in forms)
    if readings := {tuple((d - d[0]).total_seconds()) for d in dates if not d.hasnans}:
        # 01/02/2024 may be in January or in February.
        return np.array(readings.pop()) if len(readings) == 1 else None
    if all(looks_numeric(cell) and len(re.findall(r"\d+", cell)) < 3 for cell in cells):
        return table.numbers(column)
    if len({re.sub(r"\d+", "0", cell.casefold()) for cell in cells}) > 1:
        return None
    parts = np.array([re.findall(r"\d+", cell) for cell in cells])
    if parts.shape[1] == 1:
        return parts[:, 0].astype(float)
    is_year = (np.char.str_len(parts) == 4).all(0) if parts.size else np.array([])
    if parts.shape[1] != 2 or is_year.sum() != 1:
        return None
    # A year and a part of it, in either order, as in 2024-01 or Q1 2024.
    year, part = parts[:, is_year.argmax()].astype(int), parts[:, is_year.argmin()].astype(int)
    quarterly = "q" in cells[0].casefold()
    return year * max(4 if quarterly else 12, part.max()) + part.astype(float)
