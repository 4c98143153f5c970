"""A table of text cells that remembers where each came from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._core import GameError
from . import _names as names
from ._numbers import parse_numbers
from ._reading import Reading, counted, quoted

HeaderTest = Callable[[list[str]], bool]
HEAD_ROWS = 50
_MOST_PADDING = 20_000_000


@dataclass
class Table:
    reading: Reading
    cells: np.ndarray
    """``[rows, columns]`` of stripped text; short rows are filled with empty cells."""
    lines: np.ndarray
    delimiter: str | None = None
    comments: list[str] = field(default_factory=list)
    header: list[str] | None = None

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
        return cls(reading, cells, np.array(lines))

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
                f"skipped {counted(count, 'title row')}, from {quoted(self.row(0)[0])}"
            )
        return self.select(slice(count, None)) if count else self

    def under_header(self, index: int) -> "Table":
        """The rows below this one, which names their columns."""
        table = self.skip_titles(index)
        header = table.row(0)
        body = table.select(slice(1, None))
        if len(body) and body.width == len(header) + 1 and (body.cells[:, -1] != "").all():
            numbered = body.cells[:, 0].tolist() == [str(k + 1) for k in range(len(body))]
            # R writes row numbers without a name above them.
            header = ["", *header] if numbered else header
        if body.width > len(header):
            first = int(np.flatnonzero((body.cells[:, len(header) :] != "").any(1))[0])
            raise body.error(
                first,
                f"{len(body.row(first))} cells, but the header has {len(header)}. Quote labels "
                "and numbers that hold the separator, or see --delimiter",
            )
        body = replace(table, header=header).select(slice(1, None))
        # Joined exports repeat their header, and some underline it.
        repeats = (body.cells == np.array(header, dtype=object)).all(1)
        repeats[:1] |= not "".join(body.cells[:1].flat).strip("-=:")
        return body.select(~repeats) if repeats.any() else body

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
        cleaned = np.array([names.clean_label(names.restore(text)) for text in written], object)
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
            context=self.cells[:1000, 1:].flat,
        )
        return values if isinstance(columns, int) else values.reshape(len(self), len(chosen))

    def error(self, row: int, cause: str) -> GameError:
        return self.reading.error(cause, int(self.lines[row]))
