"""Whether rows without a header are an edge list. Each doubt is refused, with its way out."""

import re

import numpy as np

from ..._numbers import is_address, looks_numeric
from ..._reading import listed, quoted
from ..._table import SAMPLE_ROWS, Table
from .ends import ask_for_ends

_TIME = re.compile(r"\d{4}[-/]\d\d[-/]\d\d.*|\d\d?:\d\d:\d\d\S*|1\d{9}(\d{3}|\.\d+)?")
_FRACTION = re.compile(r"-?\d+([.,]\d*[1-9]|[.,]\d+[eE][+-]\d+)")
_SYNTAX = re.compile(r"""\w+=.+|[(\[{][^)\]}]*|[^(\[{]*[)\]}][,;]?""")
"""A piece of key=value, or of a tuple or list."""
_ENOUGH_ROWS = 4
"""Fewer rows fit any pattern by chance."""
WIDER_THAN_EDGES = 5
"""Lists of edges without a header have up to four columns: two ends, a weight and a time."""
_MOST_INTERACTIONS = 10
"""A SIF file has few kinds of interaction, where a second end would have many labels."""
_USUAL_INTERACTIONS = {"pp", "pd"}
_CLEAR_OVERLAP = 1 / 4
"""Whole weights coincide with a few numbered players, but not with this share of them."""
_MOSTLY_ZERO = 1 / 4
"""A list of edges has a zero in at most one column of four; a network's matrix has many more."""
_OR_EDGES = "If it is a list of edges after all, say --format edges"


def check_edge_list(table: Table) -> None:
    """Refuse the table unless its first two columns are the ends, and its third the weight."""
    cells = table.cells[:, table.first_column :]
    if cells.shape[1] < 2:
        return
    if table.reading.header is None and _starts_with_counts(table):
        raise table.error(
            0,
            f"{quoted(' '.join(table.row(0)))} may count the players and the edges, or be an edge. "
            "Delete the line, or say --no-header",
        )
    for doubt in (_other_syntax, _interactions, _matrix, _adjacency, _other_ends):
        if cause := doubt(table, cells):
            raise table.reading.error(cause)


def _other_syntax(table: Table, cells: np.ndarray) -> str | None:
    first, second = cells[:SAMPLE_ROWS, :2].T.tolist()
    if all(cell.count(":") == 1 for cell in first) and ":" not in "".join(second):
        return (
            f"it may be an adjacency list, as in 'a: b c'; if so, say --format adjlist. {_OR_EDGES}"
        )
    if 2 * sum(map(bool, map(_SYNTAX.fullmatch, first))) <= len(first):
        return None
    return (
        f"{quoted(first[0])} is unlikely to be a label. Write the edges as CSV under the header "
        f"source,target,weight. {_OR_EDGES}"
    )


def _interactions(table: Table, cells: np.ndarray) -> str | None:
    """Why it may be SIF, whose second word is one of a few kinds of interaction."""
    if cells.shape[1] < 3:
        return None
    rows = cells[cells[:, 1] != ""]
    kinds, targets = set(rows[:, 1]), set(rows[:, 2])
    if len(kinds) > _MOST_INTERACTIONS or any(map(looks_numeric, kinds)) or "" in targets:
        return None
    if kinds & (targets | set(cells[:, 0])):
        return None
    repeated = len(kinds) < len(rows) or kinds <= _USUAL_INTERACTIONS
    if not repeated and (not targets & set(cells[:, 0]) or any(map(looks_numeric, targets))):
        return None
    if all(map(looks_numeric, targets)):
        if not all(map(str.isdecimal, targets | set(rows[:, 0]))):
            return None
    elif table.reading.weight and table.delimiter != " " and not targets & set(cells[:, 0]):
        return None
    return (
        f"its second column ({listed(sorted(kinds))}) looks like a kind of interaction, as in "
        f"Cytoscape's SIF. If so, say --format sif. Otherwise it needs two ends, "
        f"{ask_for_ends(table)}"
    )


def _adjacency(table: Table, cells: np.ndarray) -> str | None:
    """Why it may be an adjacency list: a row of any length per player, with no neighbor twice."""
    widths, own_rows = (cells != "").sum(1), set(cells[:, 0])
    one_row_each = len(own_rows) == len(cells)
    if widths.min() < widths.max():
        # A list of edges may leave out a time or a remark, but not its weight.
        optional = widths.min() >= (2 if table.reading.weight else 3)
        if optional and not one_row_each:
            return None
        odd = int((widths != widths[0]).argmax())
        return (
            f"line {table.lines[odd]} has {widths[odd]} cells, and line {table.lines[0]} has "
            f"{widths[0]}. If it is an adjacency list, say --format adjlist. In a list of edges "
            "each row needs two ends, and a weight if any has one; quote labels with spaces, and "
            "say --format edges"
        )
    if widths[0] < 3 or not one_row_each or len(cells) < 2:
        return None
    if any(len(set(row)) < len(row) for row in cells[:SAMPLE_ROWS].tolist()):
        return None
    # Players without a row of their own are the sinks, which a small list may leave out.
    later = set(cells[:, 2:].flat)
    if all(map(looks_numeric, later)) and not later <= own_rows | set(cells[:, 1]):
        return None
    if len(later) == 1 or not later & (own_rows | set(cells[:, 1])):
        return None
    return (
        "it may be an adjacency list; if so, say --format adjlist. If its third column is a "
        f"weight, say --format edges. Otherwise it needs two ends, {ask_for_ends(table)}"
    )


def _matrix(table: Table, cells: np.ndarray) -> str | None:
    """Why it may be part of a matrix, or one that is not square."""
    sample = cells[:SAMPLE_ROWS]
    words = [cell for cell in sample.flat if cell and not looks_numeric(cell)]
    if cells.shape[1] > 2 and len(cells) > 2 and words == [cells[0, 0]]:
        return (
            f"{quoted(words[0])} looks like the corner of a matrix, but then rows and columns "
            f"must have the same labels. {_OR_EDGES}"
        )
    fractions = any(map(_FRACTION.fullmatch, sample[:, :2].flat)) and table.reading.header is None
    if fractions and cells.shape[1] > 2 and not all(map(_TIME.fullmatch, sample[:, 0])):
        return (
            "its first two columns hold fractions, which are unlikely labels. A matrix must be "
            f"square, with any labels in its first row and column. {_OR_EDGES}"
        )
    if cells.shape[1] < 3 or len(cells) < 2 or not all(map(looks_numeric, sample[:, 1:].flat)):
        return None
    zeros = np.isin(sample, ("0", "0.0", "0,0"))
    binary = set(cells[:, 1]) <= {"0", "1", "0.0", "1.0"} and zeros[:, 2].any()
    if binary or (cells.shape[1] > 3 and zeros[:, 1].any() and zeros.mean() > _MOSTLY_ZERO):
        return (
            f"it looks like a matrix with {len(cells):,} rows and {cells.shape[1]:,} columns, but "
            f"a matrix must be square apart from its labels. {_OR_EDGES}"
        )
    return None


def _other_ends(table: Table, cells: np.ndarray) -> str | None:
    """Why the ends may be other columns: an id or a time before them, or a port between."""
    first, second = cells[:SAMPLE_ROWS, :2].T
    times = [all(map(_TIME.fullmatch, column)) for column in (first, second)]
    if times[0] and (not times[1] or ":" in second[0]):
        cause: str | None = "its first column holds times"
    elif all(map(is_address, first)) and all(map(str.isdecimal, second)):
        cause = "its first column holds addresses, and its second numbers"
    else:
        cause = _third_column(table, cells) if cells.shape[1] > 2 else None
    return cause and f"{cause}. It needs a player and a neighbor, {ask_for_ends(table)}"


def _third_column(table: Table, cells: np.ndarray) -> str | None:
    first, second, third = (set(column) for column in cells.T[:3])
    is_weight = any(looks_numeric(cell) and not is_address(cell) for cell in third)
    if not is_weight and (not table.reading.weight or third & (first | second)):
        return "its third column is no weight"
    if cells.shape[1] >= WIDER_THAN_EDGES and not first & second and len(cells) > 1:
        return f"it has {cells.shape[1]} columns, and the first two share no label"
    pairs_better = (
        len(cells) >= _ENOUGH_ROWS
        and _overlap(second, third) > max(_CLEAR_OVERLAP, 2 * _overlap(first, second))
        and (cells[:, 1] != cells[:, 2]).all()
        # An id never repeats, and a time never returns.
        and len(first) == 1 + (cells[1:, 0] != cells[:-1, 0]).sum()
    )
    if pairs_better or _may_be_row_numbers(table, cells):
        return "its first column may be an id, and the next two the ends"
    return None


def _may_be_row_numbers(table: Table, cells: np.ndarray) -> bool:
    too_few = len(cells) < (2 if cells.shape[1] > 3 else 3)
    if table.first_column or too_few or not table.is_counter(0):
        return False
    only_times = all(map(_TIME.fullmatch, cells[:, 3:].flat))
    if table.is_chain() and only_times and cells[-1, 0] != cells[-1, 1]:
        return False
    whole = all(re.fullmatch(r"\d+(\.0)?", cell) for cell in cells[:, 1:3].flat)
    same_form = ("." in cells[0, 1]) == ("." in cells[0, 2])
    return whole and same_form and set(cells[:, 2]) != {"1"}


def _overlap(one: set[str], other: set[str]) -> float:
    """Jaccard's index. The two ends draw on the same players, so theirs is high."""
    return len(one & other) / len(one | other)


def _starts_with_counts(table: Table) -> bool:
    """Whether the first row is "n m" or "n n m", above m edges between n numbered players."""
    first = table.row(0)
    if first[-1] != str(len(table) - 1) or len({*first[:-1]}) != 1:
        return False
    if len(table) <= _ENOUGH_ROWS and len(first) == table.width:
        return False
    labels = set(table.cells[1:, :2].flat)
    if not all(label.isdecimal() and len(label) < 19 for label in labels | {first[0]}):
        return False
    return int(first[0]) - max(map(int, labels)) in (0, 1)
