"""A table of text cells that remembers where each came from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._core import GameError
from . import _names as names
from ._numbers import looks_numeric, parse_numbers
from ._reading import Reading, counted, listed, quoted

HeaderTest = Callable[[list[str]], bool]
HEAD_ROWS = 50
"""How far down a header is looked for."""
SAMPLE_ROWS = 1000
"""How many rows show what kind of thing a column holds."""
_MOST_PADDING = 20_000_000
"""Empty cells that may fill short rows. One long row must not multiply the memory."""


@dataclass
class Table:
    """Rows of text, with the line of the file on which each row starts."""

    reading: Reading
    cells: np.ndarray
    """``[rows, columns]`` of stripped text; short rows are filled with empty cells."""
    lines: np.ndarray
    delimiter: str | None = None
    comments: list[str] = field(default_factory=list)
    header: list[str] | None = None
    first_column: int = 0
    """1 if the table has no header left, but has row names."""
    quotes_row_names: bool = False
    """Whether each line has a quoted number before an unquoted cell, as R writes row names."""
    sparse: dict[str, pd.Series] = field(default_factory=dict)
    """Columns too seldom filled to be among ``cells``, each indexed by the lines that have it."""

    @classmethod
    def of(cls, reading: Reading, rows: Iterable[tuple[int, list[str]]]) -> "Table":
        """Gather numbered rows, leaving out the empty ones."""
        flat: list[str] = []
        lines, widths = [], []
        for line, row in rows:
            while row and not row[-1]:
                row.pop()
            if row:
                flat += row
                lines.append(line)
                widths.append(len(row))
        if not lines:
            raise reading.error("it holds no data")
        width = max(widths)
        if len(lines) * width > 4 * len(flat) + _MOST_PADDING:
            line = lines[widths.index(width)]
            raise reading.error(f"{width:,} cells is far more than the other rows have", line)
        cells = np.full((len(lines), width), "", dtype=object)
        cells[np.arange(width) < np.array(widths)[:, None]] = np.array(flat, dtype=object)
        # An indented sheet, or a Markdown table, starts with empty columns.
        start = next(k for k in range(width) if cells[:, k].any())
        return cls(reading, cells[:, start:], np.array(lines))

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def select(self, rows: slice | np.ndarray) -> "Table":
        """Some rows, without the trailing columns that they and the header leave empty."""
        cells = self.cells[rows]
        used = np.flatnonzero((cells != "").any(0))
        width = max(used[-1] + 1 if len(used) else 0, len(self.header or ()))
        return replace(self, cells=cells[:, :width], lines=self.lines[rows])

    def without(self, rows: np.ndarray, which: str) -> "Table":
        """Leave out these rows, with a caveat that calls them the rows ``which``."""
        if rows.all():
            raise self.reading.error(f"it has only rows {which}")
        if not rows.any():
            return self
        self.reading.caveat("dropped rows", f"skipped {counted(rows.sum(), 'row')} {which}")
        return self.select(~rows)

    @property
    def titles(self) -> list[str]:
        """The names of all columns, the sparse ones included."""
        return [*(self.header or ()), *self.sparse]

    def cells_under(self, title: str) -> np.ndarray:
        """The cell of each row in the column that has exactly this title."""
        if title in self.sparse:
            return self.sparse[title].reindex(self.lines, fill_value="").to_numpy()
        return self.cells[:, self.titles.index(title)]

    def sparse_column(self, title: str) -> pd.Series:
        """The filled cells of a sparse column, indexed by their row."""
        cells = self.sparse[title]
        # Lines are in order, and a line that listed several players has a row for each.
        start, end = (np.searchsorted(self.lines, cells.index, side) for side in ("left", "right"))
        rows = [row for span in zip(start, end, strict=True) for row in range(*span)]
        return pd.Series(cells.to_numpy().repeat(end - start), index=rows, dtype=object)

    def row(self, index: int) -> list[str]:
        cells = self.cells[index]
        return cells[: np.flatnonzero(cells != "")[-1] + 1].tolist()

    def find_row(self, test: HeaderTest) -> int | None:
        """The widest of the leading rows that pass, so that "Name: export" is not a header."""
        passing = [k for k in range(min(len(self), HEAD_ROWS)) if test(self.row(k))]
        return max(passing, key=lambda k: len(self.row(k)), default=None)

    def skip_titles(self, count: int) -> "Table":
        if count:
            self.reading.note(
                "title rows",
                f"skipped {counted(count, 'title row')}, from {quoted(self.row(0)[0])}",
            )
        return self.select(slice(count, None)) if count else self

    def under_header(self, index: int) -> "Table":
        """The rows below this one, which names their columns."""
        table = self.skip_titles(index)
        header = table.row(0)
        body = table.select(slice(1, None))
        if table.has_row_names(0):
            header = ["", *header]
        if body.width > len(header):
            first = int(np.flatnonzero((body.cells[:, len(header) :] != "").any(1))[0])
            or_adjacency = self.reading.advice(
                ". If a row has a player and all their neighbors, say --format adjlist --header"
            )
            raise body.error(
                first,
                f"{len(body.row(first))} cells, but the header has {len(header)}. Name every "
                "column, and quote labels and numbers that hold the separator"
                + (or_adjacency if len(header) == 2 else ""),
            )
        body = replace(table, header=header).select(slice(1, None))
        # Joined exports repeat their header, and some underline it.
        repeats = (body.cells == np.array(header, dtype=object)).all(1)
        repeats[:1] |= not "".join(body.cells[:1].flat).strip("-=: ")
        return body.select(~repeats) if repeats.any() else body

    def has_row_names(self, header: int) -> bool:
        """Whether each row below this one starts with a name, for which it has no title."""
        width, below = len(self.row(header)), self.cells[header + 1 :]
        if not len(below) or self.width <= width or not (below[:, width] != "").any():
            return False
        if (below[:, width + 1 :] != "").any() or len(set(below[:, 0])) < len(below):
            return False
        if not all(map(str.isdecimal, below[:, 0])):
            # Names for rows are no players, while the next two columns share theirs.
            first, *ends = map(set, below.T[:3])
            return len(ends) == 2 and bool(ends[0] & ends[1]) and not first & (ends[0] | ends[1])
        body = replace(self, cells=below)
        labelled = not all(map(looks_numeric, below[:SAMPLE_ROWS, 1]))
        return labelled or self.quotes_row_names or (body.is_counter(0) and not body.is_chain())

    def is_counter(self, column: int) -> bool:
        """Whether the column counts the rows, from 0 or 1."""
        start = int(self.cells[0, column] == "1")
        return all(cell == str(k) for k, cell in enumerate(self.cells[:, column], start))

    def is_chain(self) -> bool:
        """Whether each edge starts where the last one ended. Its players then count the rows."""
        return len(self) > 1 and bool((self.cells[1:, 0] == self.cells[:-1, 1]).all())

    def chosen(self, name: str) -> int:
        """The column that the user names, or numbers from 1."""
        header = self.header or []
        if header.count(name) == 1 and not name.isdecimal():
            return header.index(name)
        if name.isdecimal() and 1 <= int(name[:9]) <= self.width:
            return int(name) - 1
        if (column := self.column(name)) is None:
            known = listed(header) if header else f"a first row of {listed(self.row(0))}"
            raise self.reading.error(f"it has no column {name!r}, only {known}")
        return column

    def column(self, *synonyms: str) -> int | None:
        """The column that has the first of these names."""
        keys = list(map(names.key, self.header or ()))
        for name in map(names.key, synonyms):
            if keys.count(name) > 1:
                raise self.reading.error(f"{keys.count(name)} columns are called {name!r}")
            if name in keys:
                return keys.index(name)
        return None

    def title(self, column: int) -> str:
        return f"column {quoted(self.header[column]) if self.header else column + 1}"

    def labels(self, *columns: int) -> tuple[np.ndarray, list[str]]:
        """Codes ``[rows, columns]`` into the labels, which are in order of appearance."""
        cells = self.cells[:, list(columns)]
        if len(empty := np.argwhere(cells == "")):
            row, column = empty[0]
            raise self.error(row, f"{self.title(columns[column])} is empty, but must name a player")
        codes, written = pd.factorize(cells.ravel())
        cleaned = np.array([names.cell_label(text) for text in written], object)
        merged, labels = pd.factorize(cleaned)
        return merged[codes].reshape(cells.shape), labels.tolist()

    def numbers(self, columns: int | Sequence[int], missing: float | None = None) -> np.ndarray:
        chosen = [columns] if isinstance(columns, int) else list(columns)

        def refuse(index: int, cause: str) -> GameError:
            row, column = divmod(index, len(chosen))
            return self.error(row, f"{self.title(chosen[column])}: {cause}")

        values = parse_numbers(
            self.reading,
            self.cells[:, chosen].ravel().tolist(),
            refuse,
            missing=missing,
            delimiter=self.delimiter,
            context=self.cells[:SAMPLE_ROWS, 1:].flat,
        )
        return values if isinstance(columns, int) else values.reshape(len(self), len(chosen))

    def error(self, row: int, cause: str) -> GameError:
        return self.reading.error(cause, int(self.lines[row]))
