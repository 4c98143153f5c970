"""A sheet of an xlsx workbook as a table."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

import openpyxl

from ...._core import GameError
from ..._numbers import UNCOMPUTED
from ..._reading import Reading, listed
from ..._table import HEAD_ROWS, HeaderTest, Table
from ..source import choose_part

_MOST_ROWS = 1 << 20
"""Excel's own limit."""
_MOST_CELLS = 100_000_000
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")


def workbook_table(reading: Reading, data: bytes, is_header: HeaderTest) -> Table:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which hold no data.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose_sheet(reading, book, is_header)
            table = Table.of(reading, _rows(reading, sheet, _uncomputed(reading, data, sheet)))
            table.comments = _nodexl_direction(reading, book)
            return table
    except GameError:
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything.
        cause = " ".join(str(error.__cause__ or error).split())
        raise reading.error(f"it is not a readable xlsx workbook ({cause})") from None


def _choose_sheet(reading: Reading, book: Any, is_header: HeaderTest) -> Any:
    if reading.sheet is not None:
        if reading.sheet not in book.sheetnames:
            raise reading.error(
                f"it has no sheet {reading.sheet!r}, only {listed(book.sheetnames)}"
            )
        return book[reading.sheet]
    heads = {
        sheet.title: list(islice((row for _, row in _rows(reading, sheet) if any(row)), HEAD_ROWS))
        for sheet in book.worksheets
    }
    filled = [title for title, rows in heads.items() if rows] or list(heads)[:1]
    tables = [title for title in filled if any(len([*filter(None, r)]) > 1 for r in heads[title])]
    fitting = [title for title in filled if any(map(is_header, heads[title]))] or tables or filled
    title = choose_part(reading, fitting, "sheets", "--sheet")
    if len(filled) > 1:
        reading.note(
            "sheet", f"read the sheet {title!r}{reading.advice(' (--sheet changes that)')}"
        )
    return book[title]


def _cells(reading: Reading, sheet: Any) -> Iterator[tuple[int, Any]]:
    # The size that a sheet claims is often wrong.
    sheet.reset_dimensions()
    cells = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        if number > _MOST_ROWS or cells > _MOST_CELLS:
            raise reading.error(f"a sheet may have {_MOST_ROWS:,} rows and {_MOST_CELLS:,} cells")
        yield number, row


def _rows(
    reading: Reading, sheet: Any, uncomputed: frozenset[tuple[int, int]] = frozenset()
) -> Iterator[tuple[int, list[str]]]:
    for number, row in _cells(reading, sheet):
        yield (
            number,
            [
                UNCOMPUTED if (number, k) in uncomputed else _text(cell)
                for k, cell in enumerate(row)
            ],
        )


def _uncomputed(reading: Reading, data: bytes, sheet: Any) -> frozenset[tuple[int, int]]:
    """The cells with a formula that no spreadsheet has evaluated.

    openpyxl saves those without a value. XlsxWriter saves 0 for all, and asks for a recalculation.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        if not any(_FORMULA.search(archive.read(name)) for name in parts):
            return frozenset()
        settings = b"".join(archive.read(name) for name in parts if name.endswith("workbook.xml"))
    written = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
    results = {
        (number, k): value
        for (number, formulas), (_, values) in zip(
            _cells(reading, written), _cells(reading, sheet), strict=True
        )
        for k, (formula, value) in enumerate(zip(formulas, values, strict=True))
        if formula.data_type == "f"
    }
    if b'fullCalcOnLoad="1"' in settings and all(cell.value == 0 for cell in results.values()):
        return frozenset(results)
    # A formula whose result is the empty text has no value either, but it has that type.
    return frozenset(
        k for k, cell in results.items() if cell.value is None and cell.data_type == "n"
    )


def _nodexl_direction(reading: Reading, book: Any) -> list[str]:
    """NodeXL's setting, as the comment in which a text file would state it."""
    for _, row in islice(_rows(reading, book["Misc"]), HEAD_ROWS) if "Misc" in book else ():
        if "Graph Directedness" in row[:-1]:
            return [f"# {row[row.index('Graph Directedness') + 1]} graph"]
    return []


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        # A format such as 000 shows 7 as 007.
        pattern = cell.number_format or ""
        return str(int(value)).zfill(len(pattern) if set(pattern) == {"0"} else 0)
    return "" if value is None else str(value).strip()
