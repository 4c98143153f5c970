"""Players' labels and columns, from a network file and a node table."""

import unicodedata
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._core import GameError
from . import _names as names
from ._formats import read_table
from ._listing import Listing
from ._numbers import answers_as_digits, formula_fault, parse_numbers
from ._reading import Reading, counted, listed, quoted
from ._table import SAMPLE_ROWS, Table


@dataclass
class _Column:
    title: str
    cells: pd.Series
    """The text of the cells, indexed by the players who have one. Older pickles hold an array."""
    reading: Reading
    table: Table | None = None


@dataclass
class Players:
    """Who plays, and what the files say about each of them."""

    labels: list[str]
    _ids: list[str]
    _columns: dict[str, _Column] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """The names of the columns, as the files spell them."""
        return [column.title for column in self._columns.values()]

    def __contains__(self, name: str) -> bool:
        return names.key(name) in self._columns

    def text(self, name: str) -> list[str]:
        """``[N]``: a column, such as a group. Raises GameError unless every player has it."""
        column, cells = self._cells(name)
        for player, cell in enumerate(cells):
            if fault := formula_fault(cell) if cell else "is empty":
                raise self._error(column, player, fault)
        return [names.cell_label(cell) for cell in cells]

    def numbers(self, name: str, missing: float | None = None) -> np.ndarray:
        """``[N]``: a column in float64, with yes and no as 1 and 0.

        An empty cell is ``missing``, or a GameError if that is None.
        """
        return self._parsed(*self._cells(name), missing)

    def _parsed(self, column: _Column, cells: list[str], missing: float | None) -> np.ndarray:
        table = column.table
        return parse_numbers(
            column.reading,
            answers_as_digits(cells),
            lambda player, cause: self._error(column, player, cause),
            missing=missing,
            delimiter=None if table is None else table.delimiter,
            context=() if table is None else table.cells[:SAMPLE_ROWS, 1:].flat,
        )

    def index(self, wanted: list[str]) -> np.ndarray:
        """Each label's player, or -1. The network file's ids serve if they fit better."""
        spellings = [self.labels, self._ids]
        if any("\r" in label for label in self.labels):
            # In a table that is read as text, every line break has become a newline.
            as_read = [label.replace("\r\n", "\n").replace("\r", "\n") for label in self.labels]
            if len(set(as_read)) == len(as_read):
                spellings.append(as_read)
        found = [
            pd.Index(known, dtype=object).get_indexer(pd.Index(wanted, dtype=object))
            for known in spellings
        ]
        return max(found, key=lambda positions: (positions >= 0).sum())

    def _cells(self, name: str) -> tuple[_Column, list[str]]:
        if name not in self:
            known = listed(self.columns) if self.columns else "none; give a table with --nodes"
            raise GameError(f"the players have no column {name!r}; they have {known}")
        column = self._columns[names.key(name)]
        cells = pd.Series(column.cells, dtype=object)
        return column, cells.reindex(range(len(self.labels)), fill_value="").tolist()

    def _error(self, column: _Column, player: int, cause: str) -> GameError:
        cause = "is missing" if cause == "is empty" else f"is wrong: {cause}"
        return column.reading.error(
            f"{column.title} of player {quoted(self.labels[player])} {cause}"
        )


def listed_players(reading: Reading, listing: Listing) -> Players:
    if not listing.ids:
        raise reading.error("it has no players")
    if fault := next(filter(None, map(formula_fault, listing.ids)), None):
        raise reading.error(f"in place of a label, {fault}")
    players = Players(list(listing.ids), list(listing.ids))
    for title, cells in listing.attributes.items():
        players._columns[names.key(title)] = _Column(title, cells, reading)
    if "g" in players and "b" in players:
        # Gephi stores a node's colour as r, g and b.
        players._columns.pop("r", None)
    if "label" in players or "name" in players:
        title = "label" if "label" in players else "name"
        written = map(names.clean_label, players._cells(title)[1])
        labels = [label or name for label, name in zip(written, listing.ids, strict=True)]
        uses = Counter(labels)
        if shared := sum(count for count in uses.values() if count > 1):
            reading.note(
                "shared labels", f"{shared:,} players share a {title}, so their id is added to it"
            )
            pairs = zip(labels, listing.ids, strict=True)
            labels = [label if uses[label] == 1 else f"{label} ({name})" for label, name in pairs]
        if len(set(labels)) == len(labels):
            players.labels = labels
    _refuse_nul(reading, players.labels)
    _note_lookalikes(reading, players.labels)
    return players


def _refuse_nul(reading: Reading, labels: list[str]) -> None:
    """Refuse a NUL in a label, which JSON and GML can spell but no table of results can hold."""
    if found := [label for label in labels if "\0" in label]:
        raise reading.error(f"the label {quoted(found[0])} holds a NUL character; remove it")


def _note_lookalikes(reading: Reading, labels: list[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")
        if (other := seen.setdefault(plain.lstrip("0"), label)) != label:
            reading.caveat(
                "similar labels",
                f"labels are text, so {quoted(other)} and {quoted(label)} are two players",
            )
            return


def add_node_table(players: Players, reading: Reading) -> None:
    """Add the table's columns, and those of its players who have no edge."""
    table = read_table(reading, names.is_node_header)
    top = table.find_row(names.is_node_header)
    table = table.under_header(top or 0)
    if not len(table):
        raise reading.error("it has a header but no players")
    keys = [column for column in map(table.column, names.NODE) if column is not None] or [0]
    key = max(keys, key=lambda column: (players.index(table.cells[:, column].tolist()) >= 0).sum())
    if top is None and players.index([table.header[0] if table.header else ""])[0] >= 0:
        raise reading.error("a node table needs a header, such as: player, cost, r")
    codes, labels = table.labels(key)
    if len(labels) < len(table):
        row = int(np.flatnonzero(codes[:, 0] != np.arange(len(table)))[0])
        raise table.error(row, f"player {quoted(labels[codes[row, 0]])} is listed twice")
    position = players.index(labels)
    if (position < 0).all():
        raise reading.error(
            f"none of its players is in the network: it has {quoted(labels[0])} in "
            f"{table.title(key)}, and the network has {quoted(players.labels[0])}"
        )
    if new := [label for label, found in zip(labels, position, strict=True) if found < 0]:
        if fault := next(filter(None, map(formula_fault, new)), None):
            raise reading.error(f"in place of a label, {fault}")
        _refuse_nul(reading, new)
        if totals := [label for label in new if names.TOTAL.fullmatch(names.key(label))]:
            raise table.error(labels.index(totals[0]), f"{totals[0]!r} looks like a row of totals")
        if clash := set(new).intersection(players.labels + players._ids):
            raise reading.error(f"it mixes labels and ids, as in {quoted(min(clash))}")
        reading.note(
            "added players",
            f"added {counted(len(new), 'player')} with no edge, such as {quoted(new[0])}",
        )
        position[position < 0] = len(players.labels) + np.arange(len(new))
        players.labels, players._ids = players.labels + new, players._ids + new
    columns = {
        title: pd.Series(table.cells[:, index], dtype=object)
        for index, title in enumerate(table.header or ())
        if index != key and names.key(title) and table.column(title) == index
    }
    columns |= {title: table.sparse_column(title) for title in table.sparse}
    for title, cells in columns.items():
        if title in players and players._columns[names.key(title)].table is not None:
            replaced = f"its column {quoted(title)} replaces that of an earlier table"
            reading.note("replaced column", replaced)
        by_player = cells.set_axis(position[cells.index])
        players._columns[names.key(title)] = _Column(title, by_player, reading, table)
