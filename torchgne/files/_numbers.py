"""Numbers as people write them."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._core import GameError
from ._reading import Reading, quoted

UNCOMPUTED = "#FORMULA!"
"""Stands for a workbook's formula that was saved without its value."""
_SPREADSHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!")
_MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a"})
_ANSWERS = dict.fromkeys(("yes", "y", "true", "t"), "1")
_ANSWERS |= dict.fromkeys(("no", "n", "false", "f"), "0")
_SPACES = "' \u00a0\u202f\u2019"
_LOOSE = re.compile(rf"[+\-\u2212]?[.,]?\d[\d.,\uff0e{_SPACES}]*([eE][+-]?\d+)?")
_ADDRESS = re.compile(r"[12]?\d\d?(\.[12]?\d\d?){3}")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1,234, which may be above a thousand or a little over one."""
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+([{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}


def looks_numeric(cell: str) -> bool:
    return _LOOSE.fullmatch(cell) is not None or cell == UNCOMPUTED


def formula_fault(cell: str) -> str | None:
    """Why a cell holds no value of its own, if a formula is to blame."""
    if cell == UNCOMPUTED:
        return (
            "a formula was saved without its value. Open the workbook in a spreadsheet, and save it"
        )
    return f"a formula failed with {cell}" if cell in _SPREADSHEET_ERRORS else None


def is_address(cell: str) -> bool:
    """Whether the cell is an IPv4 address, which also looks numeric."""
    return _ADDRESS.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def answers_as_digits(cells: Iterable[str]) -> list[str]:
    return [_ANSWERS.get(cell.casefold(), cell) for cell in cells]


def parse_numbers(
    reading: Reading,
    cells: Sequence[str],
    refuse: Callable[[int, str], GameError],
    *,
    missing: float | None = None,
    delimiter: str | None = None,
    context: Iterable[str] = (),
) -> np.ndarray:
    """Finite float64 values. An empty cell is ``missing``, or an error if that is None.

    ``refuse`` makes the error for a cell's index, and ``context`` holds the file's other cells,
    which may show whether 1,234 is a thousand or one.
    """
    if reading.decimal != "," and delimiter != ";":
        try:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
            if np.isfinite(values).all() and "_" not in "".join(cells):
                return values
        except ValueError:
            pass
    distinct = dict.fromkeys(cells)
    decimal = reading.decimal or _decimal_mark(distinct) or _decimal_mark(context)
    if decimal is None:
        # Spreadsheets write semicolons where the comma is the decimal mark.
        decimal, doubtful = (",", ".") if delimiter == ";" else (".", ",")
        for index, cell in enumerate(cells):
            if doubtful in cell and _EITHER_WAY.fullmatch(cell):
                cause = f"{quoted(cell)} is ambiguous: say --decimal . or --decimal ,"
                raise refuse(index, cause)
    if decimal == "," and any("," in cell for cell in distinct):
        reading.note("decimal mark", "the comma is the decimal mark")
    known = {cell: missing if is_missing(cell) else _parse(cell, decimal) for cell in distinct}
    for index, cell in enumerate(cells):
        if known[cell] is None:
            hint = f" with the decimal mark {decimal!r} (see --decimal)"
            hint = hint if looks_numeric(cell) else ""
            cause = f"{quoted(cell)} is not a finite number{hint}" if cell else "is empty"
            raise refuse(index, formula_fault(cell) or cause)
    return np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))


def _decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark in the first number that can be read only one way."""
    for cell in cells:
        marks = [char for char in cell if char in ".,"] if looks_numeric(cell) else []
        if not marks or _EITHER_WAY.fullmatch(cell):
            continue
        if marks.count(marks[-1]) == 1:
            return marks[-1]
        # A repeated mark groups thousands, unless this is an address, a date or a version.
        other = ",."[marks[-1] == ","]
        if _GROUPED[other].fullmatch(cell) and not is_address(cell):
            return other
    return None


def _parse(cell: str, decimal: str) -> float | None:
    group, cell = ",."[decimal == ","], cell.replace("\u2212", "-").replace("\uff0e", ".")
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(f"[{group}{_SPACES}]", "", cell)
    if group in cell or "_" in cell:
        return None
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        return None
    return value if np.isfinite(value) else None
