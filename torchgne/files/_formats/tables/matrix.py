"""A table as a matrix, with labels on both sides, on one, or on none. A row is a player."""

import re
from dataclasses import replace

import numpy as np

from ... import _names as names
from ..._listing import Listing, matrix_listing
from ..._numbers import is_address, is_missing, looks_numeric
from ..._reading import quoted
from ..._table import HEAD_ROWS, Table
from .ends import ask_for_ends, edge_header_test, named_ends
from .headerless import WIDER_THAN_EDGES

_SUM_TOLERANCE = 1e-3
"""Totals are often rounded for display."""
_ZERO = re.compile(r"-?0*[.,]?0*([eE][+-]?\d+)?")
_LIKE_A_TOTAL = re.compile(r"(?i)total|\bsums?\b|^(all|margin)$")
_AS_DIGITS = {"true": "1", "false": "0", "-": "0", "\u2013": "0", "\u2014": "0"}
_ASK = (
    "a square of numbers may be a matrix or a list of edges. Say --format matrix or --format edges"
)


def as_matrix(table: Table, required: bool) -> Listing | None:
    """The table as a matrix; None if it is not one, and one is not ``required``."""
    header = None if required else table.find_row(edge_header_test(table.reading))
    listing = None
    if table.reading.header is not False:
        listing = _labelled_on_both_sides(table, required, header is None)
    if listing is None and header is None:
        listing = _partly_labelled(table, required)
    if listing is None and required:
        raise table.reading.error(f"a matrix must be square, not {len(table)} x {table.width}")
    return listing


def _labelled_on_both_sides(table: Table, required: bool, strict: bool) -> Listing | None:
    """Read a matrix with labels on both sides. With ``strict``, refuse labels that differ."""
    for top in range(min(HEAD_ROWS, len(table) - 1)):
        head, size = table.row(top), len(table) - top - 1
        corner = len(head) == table.width
        if len(head) < table.width - 1 or abs(len(head) - corner - size) > 1:
            continue
        if not _can_head_a_matrix(table, top, corner, required):
            continue
        rows = list(map(names.cell_label, table.cells[top + 1 :, 0]))
        columns = list(map(names.cell_label, head[corner:]))
        if sorted(rows) != sorted(columns):
            spelling = {label.casefold(): label for label in rows}
            columns = [spelling.get(label.casefold(), label) for label in columns]
        if not [label for label in set(rows) ^ set(columns) if not _is_total(label)]:
            return _read(table.skip_titles(top).select(slice(1, None)), 1, rows, columns)
        if strict and not head[0] and _is_mislabelled(table, top, rows, columns):
            odd = min(set(rows) ^ set(columns))
            raise table.error(top, f"rows and columns must have the same labels; see {quoted(odd)}")
    return None


def _can_head_a_matrix(table: Table, top: int, corner: bool, required: bool) -> bool:
    """Whether this row is labels, rather than an edge or values that happen to fit."""
    head, below = table.row(top), table.cells[top + 1, 1:]
    if not corner or not head[0]:
        return len(head) > 1 and (required or any(map(_is_value, below)))
    if looks_numeric(head[0]):
        # In a symmetric matrix without labels, too, the first row equals the first column.
        return required and len(head) > 3 and head[1:] == [str(k) for k in range(1, len(head))]
    return len(head) > 2 and (required or all(map(_is_value, below)))


def _is_mislabelled(table: Table, top: int, rows: list[str], columns: list[str]) -> bool:
    """Whether this is a matrix whose labels differ, not a list of edges with row names."""
    values = all(map(_is_value, table.cells[top + 1 :, 1:].flat))
    return values and not all(map(str.isdecimal, rows)) and bool(set(rows) & set(columns))


def _partly_labelled(table: Table, required: bool) -> Listing | None:
    top = next((k for k in range(min(HEAD_ROWS, len(table))) if not _is_title(table, k)), 0)
    if len(table) - top > table.width + 1:
        return None
    body = table.select(slice(top, None))
    size_line = top > 0 and {*table.row(top - 1)} == {str(len(body))}
    if _numbers_its_rows(body):
        head = body.row(0)[-(body.width - 1) :]
        body = replace(body, cells=np.vstack([np.array(head, dtype=object), body.cells[1:, 1:]]))
    extra = len(body) - body.width
    if abs(extra) > 1 or min(body.cells.shape) < 2:
        return None
    # One more row than columns is a row of labels, and one more column a column of labels.
    first_row, first_column = int(extra == 1), int(extra == -1)
    square = body.cells[first_row:, first_column:]
    written = body.cells[0] if first_row else body.cells[:, 0] if first_column else None
    # A column of text is no matrix. One bad cell in a large square is named when it is read.
    text = [cell for cell in set(square.flat) if not _is_value(cell)]
    if text and (len(square) <= 3 or text[1:] or (square == text[0]).sum() > 1):
        return None
    labels = [
        names.cell_label(str(x)) for x in (range(len(square)) if written is None else written)
    ]
    if "" in labels or len(set(labels)) < len(labels):
        return None
    if len(labels) > 2 and not _is_value(labels[0]) and all(map(_is_value, labels[1:])):
        return None  # One word before numbers is a corner, so both sides have labels.
    if not required and not _is_evident(body, square, labels, written is not None, size_line):
        return None
    side = {1: "only its columns have labels", -1: "only its rows have labels"}
    table.skip_titles(top)
    table.reading.note(
        "format", f"a matrix: {side.get(extra, 'it has no labels, so players count from 0')}"
    )
    return _read(body.select(slice(first_row, None)), first_column, labels, labels)


def _is_title(table: Table, index: int) -> bool:
    """Whether the row is a title: a lone cell, the size twice, or too few words for a header."""
    row = table.row(index)
    if len(row) == 1 or (len(row) == 2 < table.width and row == [str(table.width)] * 2):
        return True
    return len(row) < table.width - 1 and not any(map(_is_value, row))


def _numbers_its_rows(body: Table) -> bool:
    """Whether the columns have names and the rows only numbers, as R and pandas write them."""
    if len(body) != body.width or len(body) < 3:
        return False
    head = body.row(0)
    return len(head) - (not head[0]) == body.width - 1 and body.select(slice(1, None)).is_counter(0)


def _is_evident(
    body: Table, square: np.ndarray, labels: list[str], labelled: bool, size_line: bool
) -> bool:
    """Whether the square is a matrix, or else a list of edges. If it may be either, this raises."""
    size, words = len(square), labelled and not all(map(_is_value, labels))
    if not all(square[:, -1]) and (not words or body.delimiter == " "):
        return False  # Rows of different lengths, as in an adjacency list.
    # Hollow: the diagonal is zero, since nobody is their own neighbor.
    hollow = all(_ZERO.fullmatch(cell) or not looks_numeric(cell) for cell in square.diagonal())
    symmetric = bool((square == square.T).all())
    if words and len(body) > size and (named_ends(labels) or names.has_any(labels, names.WEIGHT)):
        return False
    ends = body.cells[int(words and len(body) > size) :, :2]
    whole = all(map(str.isdecimal, ends[:, int(words) :].flat))
    pairs = len({(first, second) for first, second in ends if first != second})
    edges_fit = whole and pairs == len(ends)
    if size >= WIDER_THAN_EDGES and (hollow or symmetric):
        return True
    # Three zeros fall on the diagonal by chance, but hardly four.
    if hollow and (size > 3 or size_line or not whole or (words and size > 2)):
        return True
    if size == 2 and not labelled and square.tolist() == [["0", "1"], ["1", "0"]]:
        return False  # Both readings agree.
    if hollow or size >= WIDER_THAN_EDGES:
        doubtful = True
    elif labelled and not words:
        doubtful = size > 2 and (not whole or _has_costs(square))
    else:
        doubtful = size > 2 and (words or symmetric or not edges_fit or _has_costs(square))
    if doubtful:
        cause = _ASK
        if words and len(body) > size:
            cause += f". A list needs its two ends, {ask_for_ends(replace(body, header=labels))}"
        raise body.reading.error(cause)
    return False


def _has_costs(square: np.ndarray) -> bool:
    """Whether whole numbers on the diagonal exceed the rest of their rows, as costs do."""
    if not all(cell.isdecimal() and len(cell) < 16 for cell in square.flat):
        return False
    values = square.astype(np.int64)
    return bool((2 * values.diagonal() > values.sum(1)).all())


def _is_value(cell: str) -> bool:
    is_number = looks_numeric(cell) and not is_address(cell)
    return is_number or is_missing(cell) or cell.casefold() in _AS_DIGITS


def _is_total(label: str) -> bool:
    """Whether the label may name a total. TotalEnergies is a player unless its numbers add up."""
    return bool(_LIKE_A_TOTAL.search(label) or names.TOTAL.fullmatch(names.key(label)))


def _read(body: Table, first_column: int, rows: list[str], columns: list[str]) -> Listing:
    reading = body.reading
    for labels, what in ((columns, "columns"), (rows, "rows")):
        last = {label: k for k, label in enumerate(labels)}
        if repeated := [label for k, label in enumerate(labels) if last[label] != k]:
            raise reading.error(f"the label {quoted(repeated[0])} heads two {what}")
    cells = body.cells[:, first_column:]
    if cells.shape[1] > len(columns):
        raise reading.error(f"a row has more than {len(columns)} values; see --delimiter")
    distinct = set(cells.flat)
    if cells.shape[1] < len(columns) or any(map(is_missing, distinct)):
        reading.note("empty cells", "empty and missing cells count as no influence")
    for word in (cell for cell in distinct if cell.casefold() in _AS_DIGITS):
        cells = np.where(cells == word, _AS_DIGITS[word.casefold()], cells)
    body = replace(body, cells=np.hstack([body.cells[:, :first_column], cells]))
    values = np.zeros((len(rows), len(columns)))
    values[:, : cells.shape[1]] = body.numbers(range(first_column, body.width), missing=0.0)
    totals = _totals(body, values, rows, columns)
    position = {label: k for k, label in enumerate(columns)}
    kept = [k for k, label in enumerate(rows) if label not in totals]
    labels = [rows[k] for k in kept]
    return matrix_listing(labels, values[kept][:, [position[label] for label in labels]])


def _totals(body: Table, values: np.ndarray, rows: list[str], columns: list[str]) -> set[str]:
    """The labels of totals. Their name and their sums must both say so, or neither."""

    def adds_up(matrix: np.ndarray, row: int) -> bool:
        """Whether this row is the sum of the others. Its corner may be left empty."""
        rest = matrix.sum(0) - matrix[row]
        fits = np.isclose(matrix[row], rest, rtol=_SUM_TOLERANCE, atol=0)
        return bool(rest.any() and fits[:-1].all() and (fits[-1] or matrix[row, -1] == 0))

    found = set()
    for matrix, labels, opposite in ((values, rows, columns), (values.T, columns, rows)):
        for k, label in enumerate(labels):
            if not _is_total(label):
                continue
            plainly = label == "All" or names.TOTAL.fullmatch(names.key(label))
            at_an_end = k in (0, len(labels) - 1)
            if (
                at_an_end
                and (plainly or len(labels) > 3 or label not in opposite)
                and adds_up(matrix, k)
            ):
                found.add(label)
            elif label not in opposite or (plainly and k == len(labels) - 1):
                raise body.reading.error(
                    f"{quoted(label)} looks like totals, but they are not the sums of the rest. "
                    "Delete them, or give that player another name"
                )
    # In a small or regular network sums fit by chance, unless the corner has the grand total too.
    telling = len(rows) > 2 and values[-1, -1] != 0
    telling |= len(set(values[-1, :-1])) > 2
    if found:
        body.reading.note(
            "totals", f"left out the totals, {' and '.join(map(quoted, sorted(found)))}"
        )
    elif telling and adds_up(values, -1) and adds_up(values.T, -1):
        raise body.reading.error(
            f"the last row and column, {quoted(rows[-1])}, are the sums of the others. If they "
            "are totals, delete them; if not, move that player to another place"
        )
    return found
