"""A table as an edge list."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from . import _names as names
from ._listing import Listing, choose_weight
from ._numbers import is_missing, looks_numeric
from ._reading import Reading, listed, quoted
from ._table import HEAD_ROWS, HeaderTest, Table

_DIRECTIONS = {"undirected": True, "mutual": True, "directed": False, "": False}
_FRACTION = re.compile(r"\d+[.,]\d*[1-9]")
_INTEGER = re.compile(r"0|[1-9][0-9]{0,17}")


def edge_header_test(reading: Reading) -> HeaderTest:
    """Whether a row names both ends, as the user calls them or else as is usual."""
    player = names.PLAYER if reading.player is None else [names.key(reading.player)]
    neighbor = names.NEIGHBOR if reading.neighbor is None else [names.key(reading.neighbor)]
    return lambda cells: names.has_any(cells, player) and names.has_any(cells, neighbor)


def with_edge_header(table: Table) -> Table:
    """The table's data rows, under their header if they have one."""
    reading = table.reading
    if reading.header is False:
        return table
    if (index := table.find_row(edge_header_test(reading))) is not None:
        return table.under_header(index)
    table = table.skip_titles(_count_titles(table))
    first = table.row(0)
    if (
        not reading.header
        and names.key(first[0]) in names.NODE
        and names.has_any(first[1:2], names.ABOUT_NODES)
    ):
        raise table.error(0, "this is a table of players, not of edges; give it with --nodes")
    if reading.header or _first_row_is_unlike_the_rest(table):
        if names.has_any(first, (*names.PLAYER, *names.NEIGHBOR, *names.WEIGHT)) and (
            names.has_any(first[:1], names.NEIGHBOR) or names.has_any(first[:2], names.WEIGHT)
        ):
            raise table.error(
                0, "the header needs a player (source) and a neighbor (target) column"
            )
        reading.note(f"{quoted(', '.join(first))} is taken for a header (see --no-header)")
        return table.under_header(0)
    if not all(map(looks_numeric, first)):
        reading.note(f"no header, so {quoted(', '.join(first))} is an edge (see --header)")
    return table


def _count_titles(table: Table) -> int:
    """Leading rows that cannot be edges: lone cells, or prose of another length than the rows."""
    last, count = table.row(len(table) - 1), 0
    while count < min(len(table) - 1, HEAD_ROWS):
        row = table.row(count)
        prose = len(row) != len(last) and not any(map(looks_numeric, row[:1] + row[2:3]))
        set_apart = table.lines[count + 1] > table.lines[count] + 1 or looks_numeric(last[0])
        if not (len(row) == 1 < len(last) or (prose and set_apart)):
            break
        count += 1
    return count


def _first_row_is_unlike_the_rest(table: Table) -> bool:
    first, rest = table.cells[0], table.cells[1:1000]
    if names.has_any(first[:2], (*names.PLAYER, *names.NEIGHBOR)) and not any(
        map(looks_numeric, first)
    ):
        return True
    numeric = [len(rest) > 0 and all(map(looks_numeric, column)) for column in rest.T[:3]]
    words = [bool(cell) and not looks_numeric(cell) and not is_missing(cell) for cell in first[:3]]
    if len(numeric) > 2 and numeric[2]:
        return all(words) and not {*first[:2]} & {*rest[:, :2].flat}
    return all(numeric[:2]) and all(words[:2])


def end_columns(table: Table) -> tuple[int, int]:
    """The player's column and the neighbor's."""
    reading = table.reading
    for name in filter(None, (reading.player, reading.neighbor)):
        if table.column(name) is None:
            raise reading.error(f"it has no column {name!r}, only {listed(table.header or ())}")
    player = table.column(*([reading.player] if reading.player else names.PLAYER))
    neighbor = table.column(*([reading.neighbor] if reading.neighbor else names.NEIGHBOR))
    if player is not None and neighbor is not None:
        return player, neighbor
    if table.width < 2:
        raise table.error(0, "an edge needs two columns, but there is one; see --delimiter")
    return 0, 1


def edge_listing(table: Table) -> Listing:
    table = with_edge_header(table)
    if not len(table):
        raise table.reading.error("it has a header but no edges")
    ends = end_columns(table)
    codes, labels = table.labels(*ends)
    guessed = table.header is None and table.reading.header is None
    if guessed and table.width > 3 and any(map(_FRACTION.fullmatch, labels)):
        raise table.reading.error(
            "its first two columns hold fractions, which are unlikely labels. A matrix needs its "
            "labels in the first row and column; for a list of edges say --no-header"
        )
    if any(re.match(r"[%#]\s*bip\b", comment) for comment in table.comments[:1]):
        table.reading.note("a bipartite list: the two columns number different players")
        sides = np.array([[f"left {label}", f"right {label}"] for label in labels], dtype=object)
        codes, labels = replace(table, cells=sides[codes, [0, 1]]).labels(0, 1)
    elif all(map(_INTEGER.fullmatch, labels)):
        order = np.argsort(np.array(labels, dtype=np.int64))
        codes, labels = np.argsort(order)[codes], [labels[k] for k in order]
    column = _weight_column(table, ends)
    if column is not None:
        table.reading.note(f"influence is {table.title(column)}")
    weight = None if column is None else table.numbers(column)
    listing = Listing(labels, codes[:, 0], codes[:, 1], weight, _stated_direction(table))
    listing.delimiter = table.delimiter
    for k, title in enumerate(table.header or map(str, range(1, table.width + 1))):
        if k not in ends:
            listing.columns[title] = pd.Series(table.cells[:, k].copy(), dtype=object)
    return listing


def _weight_column(table: Table, ends: tuple[int, int]) -> int | None:
    reading = table.reading
    others = [column for column in range(table.width) if column not in ends]
    if table.header is None:
        chosen = choose_weight(reading, (str(column + 1) for column in others))
        return int(chosen) - 1 if chosen else 2 if others and not reading.weight else None
    name = choose_weight(reading, (table.header[column] for column in others))
    if name is not None or reading.weight:
        return None if name is None else table.column(name)
    unknown = [
        column
        for column in others
        if names.key(table.header[column]) not in (*names.BOOKKEEPING, names.key(reading.effort))
        and looks_numeric(next(filter(None, table.cells[:, column]), ""))
    ]
    if unknown:
        raise reading.error(
            f"{table.title(unknown[0])} holds numbers, which may be the influence. Say "
            f"--weight {quoted(table.header[unknown[0]])}, or --weight none to give every edge 1"
        )
    return None


def _stated_direction(table: Table) -> np.ndarray | None:
    """Gephi states it in a column, and SNAP and KONECT in a comment."""
    column = table.column("type")
    if column is not None:
        kinds = [cell.casefold() for cell in table.cells[:, column]]
        if set(kinds) <= set(_DIRECTIONS) and any(kinds):
            return np.array([_DIRECTIONS[kind] for kind in kinds])
    for comment in table.comments[:HEAD_ROWS]:
        stated = re.match(r"[%#]\s*(sym|bip|asym|(?:un)?directed graph)\b", comment.casefold())
        if stated:
            return np.full(len(table), stated[1] in ("sym", "bip", "undirected graph"))
    return None
