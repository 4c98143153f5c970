"""Numbers as people write them: with a decimal comma, in groups, or with a unit."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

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
_SAMPLE_CELLS = 100
_SYMBOL = "[$\u00a2-\u00a5\u0e3f\u20a0-\u20c0\uff04\uffe1\uffe5]"
_HAS_SYMBOL = re.compile(f"{_SYMBOL}|%")
_CURRENCY = (
    rf"[A-Z]{{0,2}}{_SYMBOL}|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|INR|BRL|MXN|SEK|NOK|DKK|PLN"
    r"|CZK|HUF|RUB|TRY|PHP|IDR|THB|TWD|MYR|SAR|NGN|EGP|ARS|CLP|COP|RON|UAH|VND|ZAR|KRW|SGD|HKD|AED|ILS|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|元|円"
)
_MEASURE = (
    r"(?i:[kmgt]i?b(it)?(/s|ps)?|bps|bytes?|ms|secs?|min|hrs?|hours?|days?|kg|km)|h|s|[%\uff05]"
)
_MULTIPLES = {"k": 1e3, "m": 1e6, "mn": 1e6, "million": 1e6, "b": 1e9, "bn": 1e9, "billion": 1e9}
_QUANTITY = re.compile(
    rf"(?P<sign>[+\-\u2212]?)(?P<before>{_CURRENCY}|%)?\s?(?P<number>{_LOOSE.pattern})"
    rf"\s?(?P<multiple>(?i:{'|'.join(_MULTIPLES)}))??\s?(?P<after>{_CURRENCY}|{_MEASURE})?"
)
_ROUGH_AMOUNT = re.compile(rf"[<>~≈≤≥ ]*({_SYMBOL} ?\d|\d[\d.,\- ]*(%|{_SYMBOL})(?!\w))")
"""The start of a cell such as <5% or $10/month, which is an amount though it cannot be read."""
_GROUPS_WITH_COMMAS = ("$", "US$", "USD", "£", "GBP", "¥", "JPY", "₹", "INR")


class _Quantity(NamedTuple):
    """A cell such as "$1.2k", split into "1.2", "$" and 1000."""

    number: str
    unit: str = ""
    multiple: float = 1.0


def _quantity(cell: str) -> _Quantity | None:
    """The parts of a number that has a unit or a multiple; None for any other cell."""
    # Accountants put a negative amount in brackets.
    bracketed = re.fullmatch(rf"({_SYMBOL}?)\s?\((.*)\)", cell)
    match = _QUANTITY.fullmatch(f"-{bracketed[1]}{bracketed[2]}" if bracketed else cell)
    if match is None:
        return None
    unit, multiple = match["after"] or match["before"] or "", match["multiple"] or ""
    # Only a currency may be named twice, as in "$5 USD".
    if match["before"] and match["after"] and not re.fullmatch("[A-Z]{3}", unit):
        return None
    # Without a currency, 5m may be metres or minutes.
    if not unit and multiple not in ("k", "K", "M", "bn"):
        return None
    number = match["sign"] + match["number"].strip()
    return _Quantity(number, unit.replace("\uff05", "%"), _MULTIPLES.get(multiple.lower(), 1.0))


def looks_numeric(cell: str) -> bool:
    """Whether the cell is a number, bare or with a currency's symbol or a percent sign."""
    if _LOOSE.fullmatch(cell) or cell == UNCOMPUTED:
        return True
    return _HAS_SYMBOL.search(cell) is not None and _quantity(cell) is not None


def holds_quantities(cells: Iterable[str]) -> bool:
    """Whether a column starts with a number, or mostly holds numbers with or without units."""
    filled = (cell for cell in cells if not is_missing(cell) and cell.strip("-\u2013\u2014"))
    sample = list(islice(filled, _SAMPLE_CELLS))
    numeric = [looks_numeric(cell) and not is_address(cell) for cell in sample]
    others = (cell for cell in sample if not looks_numeric(cell))
    with_units = sum(bool(_quantity(cell) or _ROUGH_AMOUNT.match(cell)) for cell in others)
    return any(numeric[:1]) or 2 * (sum(numeric) + with_units) > len(sample)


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

    The cells may share one unit. It is dropped, except that percentages become fractions.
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
    split = {cell: _quantity(cell) or _Quantity(cell) for cell in dict.fromkeys(cells)}
    unit = _common_unit(split, lambda cell, cause: refuse(cells.index(cell), cause))
    written = [quantity.number for quantity in split.values()]
    decimal = reading.decimal or _decimal_mark(written) or _decimal_mark(context)
    if decimal is None:
        # Spreadsheets write semicolons where the comma is the decimal mark.
        decimal, doubtful = (",", ".") if delimiter == ";" else (".", ",")
        if re.fullmatch(_CURRENCY, unit):
            # Money seldom has three decimals, so neither mark can be trusted to start them.
            doubtful = "" if unit in _GROUPS_WITH_COMMAS and decimal == "." else ".,"
        for cell, (number, _, _) in split.items():
            if any(mark in number for mark in doubtful) and _EITHER_WAY.fullmatch(number):
                cause = f"{quoted(cell)} is ambiguous: say --decimal . or --decimal ,"
                raise refuse(cells.index(cell), cause)
    if decimal == "," and any("," in number for number in written):
        reading.note("decimal mark", "the comma is the decimal mark")
    if unit:
        meaning = "fractions, so 50% is 0.5" if unit == "%" else "plain numbers"
        reading.note("unit", f"values in {unit} are read as {meaning}")
    known: dict[str, float] = {}
    for cell, (number, _, multiple) in split.items():
        value = missing if is_missing(cell) else _parse(number, decimal)
        if value is None:
            cause = f"{quoted(cell)} is not a finite number" if cell else "is empty"
            if looks_numeric(number):
                cause += f" with the decimal mark {decimal!r} (see --decimal)"
            raise refuse(cells.index(cell), formula_fault(cell) or cause)
        known[cell] = value * multiple / (100 if split[cell].unit == "%" else 1)
    return np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))


def _common_unit(split: dict[str, _Quantity], refuse: Callable[[str, str], GameError]) -> str:
    """The one unit of these cells, or "". A bare amount may stand among money, and 0 anywhere."""
    first = next((cell for cell, quantity in split.items() if quantity.unit), None)
    if first is None:
        return ""
    unit = split[first].unit
    for cell, (number, other, _) in split.items():
        may_be_bare = re.fullmatch(_CURRENCY, unit) or not re.search("[1-9]", number)
        if other != unit and looks_numeric(number) and (other or not may_be_bare):
            cause = f"{quoted(cell)} and {quoted(first)} differ in their unit; write all in one"
            raise refuse(cell, cause)
    return unit


def _decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark in the first number that can be read only one way."""
    for cell in cells:
        marks = [char for char in cell if char in ".,"] if _LOOSE.fullmatch(cell) else []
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
