"""Matrices: as a table with labels, or in Matrix Market format. A row is a player."""

import io
import re

import numpy as np
import scipy.io
import scipy.sparse

from . import _names as names
from ._listing import Listing
from ._numbers import looks_numeric
from ._reading import Reading, quoted
from ._table import HEAD_ROWS, Table


def matrix_listing(table: Table, required: bool) -> Listing | None:
    """The table as a matrix; None if it is not one, and one is not ``required``."""
    if not required and table.find_row(names.is_edge_header) is not None:
        return None
    for top in range(min(HEAD_ROWS, len(table) - 1)):
        head, size = table.row(top), len(table) - top - 1
        columns = list(map(_label, head[-size:]))
        if len(head) - size not in (0, 1) or not (required or _has_corner(table, top, size)):
            continue
        rows = list(map(_label, table.cells[top + 1 :, 0]))
        if sorted(rows) != sorted(columns):
            spelling = {label.casefold(): label for label in rows}
            columns = [spelling.get(label.casefold(), label) for label in columns]
        if sorted(rows) == sorted(columns):
            return _labelled(table.skip_titles(top).select(slice(1, None)), rows, columns)
        if not head[0]:
            odd = min(set(rows) ^ set(columns), default="")
            raise table.error(top, f"rows and columns must have the same labels; see {quoted(odd)}")
    if not required and not table.cells[0, 0] and table.width > 3:
        raise table.error(0, f"a matrix must be square, not {len(table) - 1} x {table.width - 1}")
    if len(table) != table.width:
        if required:
            raise table.reading.error("it is not a square matrix")
        return None
    if required:
        return _from_dense(
            [str(k) for k in range(len(table))], table.numbers(range(table.width), 0.0)
        )
    if _may_be_a_bare_matrix(table):
        raise table.reading.error(
            "a square of numbers may be a matrix or a list of edges. "
            "Say --format matrix or --format edges"
        )
    return None


def _label(cell: str) -> str:
    return names.clean_label(names.restore(cell))


def _has_corner(table: Table, top: int, size: int) -> bool:
    """Whether this row can head a matrix, rather than be an edge whose numbers happen to fit."""
    head = table.row(top)
    if len(head) == size:
        return table.width == size + 1 and size > 1
    body = table.cells[top + 1, 1:]
    return not head[0] or (
        size > 1 and not looks_numeric(head[0]) and any(map(looks_numeric, body))
    )


def _may_be_a_bare_matrix(table: Table) -> bool:
    if len(table) < 3 or not all(map(looks_numeric, table.cells.flat)):
        return False
    pairs = {(first, second) for first, second in table.cells[:, :2] if first != second}
    whole = all(cell.isdigit() for cell in table.cells[:, :2].flat)
    return len(table) > 4 or len(pairs) < len(table) or not whole


def _labelled(body: Table, rows: list[str], columns: list[str]) -> Listing:
    position = {label: k for k, label in enumerate(columns)}
    if len(position) < len(columns):
        repeated = next(label for k, label in enumerate(columns) if position[label] != k)
        raise body.reading.error(f"the label {quoted(repeated)} heads two columns")
    if body.width > len(rows) + 1:
        raise body.reading.error(f"a row has more than {len(rows)} values; see --delimiter")
    values = np.zeros((len(rows), len(rows)))
    values[:, : body.width - 1] = body.numbers(range(1, body.width), missing=0.0)
    if body.width <= len(rows) or not all(map(looks_numeric, set(body.cells[:, 1:].flat))):
        body.reading.note("empty and missing cells count as no influence")
    return _from_dense(rows, values[:, [position[label] for label in rows]])


def _from_dense(labels: list[str], values: np.ndarray) -> Listing:
    player, neighbor = values.nonzero()
    return Listing(labels, player, neighbor, values[player, neighbor], is_matrix=True)


def market_listing(reading: Reading, text: str) -> Listing:
    banner, _, body = text.lstrip().partition("\n")
    body = re.sub(r"(?m)^[ \t]*%.*", "", body)
    # SciPy stops quietly at the first character that it does not expect, as in 1,5.
    if odd := re.search(r"[^\s0-9eE.+-]", body):
        line = body.count("\n", 0, odd.start()) + 2
        raise reading.error(f"{odd[0]!r} is not part of a finite number", line)
    banner = "%%MatrixMarket " + " ".join(banner.lower().split()[1:]).replace("integer", "real")
    claim = [int(word[:30]) for word in body.lstrip().partition("\n")[0].split() if word.isdigit()]
    if len(claim) < 2 or claim[0] != claim[1] or "complex" in banner:
        raise reading.error("a network needs a square matrix of real numbers")
    size, entries = claim[0], claim[2] if len(claim) > 2 else claim[0] ** 2 // 2
    reading.check_limit("players", size)
    reading.check_limit("edges", entries)
    if entries > len(body):
        raise reading.error(f"the header claims {entries:,} entries, but the file is cut short")
    try:
        content = io.BytesIO(f"{banner}\n{body.strip()}\n".encode())
        matrix = scipy.sparse.coo_array(scipy.io.mmread(content))
    except (ValueError, OverflowError, RuntimeError) as error:
        raise reading.error(f"it is not valid Matrix Market: {error}") from None
    if not np.isfinite(matrix.data).all():
        raise reading.error("an entry is too large to be a finite number")
    symmetric, weighted = banner.split()[-1] == "symmetric", "pattern" not in banner
    kept = (matrix.row >= matrix.col) | (not symmetric)
    return Listing(
        [str(k + 1) for k in range(size)],
        matrix.row[kept].astype(np.int64),
        matrix.col[kept].astype(np.int64),
        matrix.data[kept] if weighted else None,
        np.full(kept.sum(), symmetric),
        is_matrix=True,
    )
