"""A sheet of an xlsx workbook as a table."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

import openpyxl

from .._core import GameError
from ._reading import Reading
from ._source import check_unpacked
from ._table import HEAD_ROWS, HeaderTest, Table

_MOST_ROWS = 1 << 20
_MOST_CELLS = 100_000_000


def workbook_table(reading: Reading, data: bytes, is_header: HeaderTest) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_unpacked(reading, sum(part.file_size for part in archive.infolist()), len(data))
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which hold no data.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return Table.of(reading, _rows(reading, _choose_sheet(reading, book, is_header)))
    except GameError:
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything.
        cause = " ".join(str(error.__cause__ or error).split())
        raise reading.error(f"it is not a readable xlsx workbook ({cause})") from None


def _choose_sheet(reading: Reading, book: Any, is_header: HeaderTest) -> Any:
    listed = ", ".join(map(repr, book.sheetnames))
    if reading.sheet is not None:
        if reading.sheet not in book.sheetnames:
            raise reading.error(f"it has no sheet {reading.sheet!r}, only {listed}")
        return book[reading.sheet]
    heads = {
        sheet: list(islice((row for _, row in _rows(reading, sheet) if any(row)), HEAD_ROWS))
        for sheet in book.worksheets
    }
    filled = [sheet for sheet, rows in heads.items() if rows] or book.worksheets[:1]
    fitting = [sheet for sheet in filled if any(map(is_header, heads[sheet]))] or filled
    if len(fitting) > 1:
        raise reading.error(f"it has the sheets {listed}; choose one with --sheet")
    if len(filled) > 1:
        reading.note(f"read the sheet {fitting[0].title!r} (--sheet changes that)")
    return fitting[0]


def _rows(reading: Reading, sheet: Any) -> Iterator[tuple[int, list[str]]]:
    # The size that a sheet claims is often wrong.
    sheet.reset_dimensions()
    cells = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        if number > _MOST_ROWS or cells > _MOST_CELLS:
            raise reading.error(f"a sheet may have {_MOST_ROWS:,} rows and {_MOST_CELLS:,} cells")
        yield number, list(map(_text, row))


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        # A format such as 000 shows 7 as 007.
        pattern = cell.number_format or ""
        return str(int(value)).zfill(len(pattern) if set(pattern) == {"0"} else 0)
    return "" if value is None else str(value).strip()
