"""A table as a list of edges, or of flows between addresses."""

import ipaddress
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ... import _names as names
from ..._listing import Listing, choose_weight
from ..._numbers import is_address, is_missing, looks_numeric
from ..._reading import counted, quoted
from ..._table import HEAD_ROWS, Table
from .ends import Ends, are_addresses, end_columns, with_edge_header
from .headerless import check_edge_list

_DIRECTIONS = {"undirected": True, "mutual": True, "directed": False, "": False}
_INTEGER = re.compile(r"0|[1-9][0-9]{0,17}")
_UNSET = ("", "-")
_BOTH_SIDES = {"bytes": "orig_bytes+resp_bytes", "packets": "orig_pkts+resp_pkts"}
"""Zeek counts each side of a connection apart."""
_DRAWING = ("width", "opacity", "labelfontsize", "dynamicfilter")
"""NodeXL's columns of numbers that only style an edge."""


def edge_listing(table: Table, stated: bool) -> Listing:
    """Read each row as an edge. If the user has ``stated`` that format, it is not doubted."""
    reading = table.reading
    table = with_edge_header(table)
    if not len(table):
        raise reading.error("it has a header but no edges")
    if table.header is None and not (stated or reading.player or reading.neighbor):
        check_edge_list(table)
    ends = end_columns(table)
    if flows := _holds_flows(table, ends):
        table = _complete_flows(table, ends)
    elif table.column("vertex1") is not None and (shown := table.column("visibility")) is not None:
        table = _without(table, table.cells[:, shown] == "Skip", "marked Skip")
    codes, labels = table.labels(*ends)
    if any(re.match(r"[%#]\s*bip\b", comment) for comment in table.comments[:1]):
        reading.note("two modes", "a bipartite list: the two columns number different players")
        sides = np.array([[f"left {label}", f"right {label}"] for label in labels], dtype=object)
        codes, labels = replace(table, cells=sides[codes, [0, 1]]).labels(0, 1)
    elif all(map(_INTEGER.fullmatch, labels)):
        order = np.argsort(np.array(labels, dtype=np.int64))
        codes, labels = np.argsort(order)[codes], [labels[k] for k in order]
    others = [k for k in range(table.first_column, table.width) if k not in ends]
    titles = table.header or [str(k + 1) for k in range(table.width)]
    return Listing(
        labels,
        codes[:, 0],
        codes[:, 1],
        _weights(table, {titles[k]: k for k in others}, ends, flows),
        _stated_direction(table),
        columns={titles[k]: pd.Series(table.cells[:, k].copy(), dtype=object) for k in others},
        delimiter=table.delimiter,
    )


def _holds_flows(table: Table, ends: Ends) -> bool:
    if table.header is not None and are_addresses(table.header, ends):
        return True
    try:
        ipaddress.ip_address(table.cells[0, ends[0]])
    except ValueError:
        return False
    return table.header is not None and table.reading.player is not None


def _complete_flows(table: Table, ends: Ends) -> Table:
    # nfdump ends its CSV with a table of totals.
    if len(footer := np.flatnonzero(table.cells[:, 0] == "Summary")):
        table = _without(table, np.arange(len(table)) >= footer[0], "of the summary")
    unset = np.isin(table.cells[:, ends[0]], _UNSET) | np.isin(table.cells[:, ends[1]], _UNSET)
    return _without(table, unset, "without both addresses")


def _without(table: Table, rows: np.ndarray, which: str) -> Table:
    if rows.all():
        raise table.reading.error(f"it has only rows {which}")
    if rows.any():
        table.reading.caveat("dropped rows", f"skipped {counted(rows.sum(), 'row')} {which}")
    return table.select(~rows) if rows.any() else table


def _weights(table: Table, others: dict[str, int], ends: Ends, flows: bool) -> np.ndarray | None:
    reading = table.reading
    columns = _weight_columns(table, others, ends)
    if not columns and flows:
        reading.note(
            "influence", "influence is the number of flows; --weight sums a column instead"
        )
        return np.ones(len(table))
    if not columns:
        if not reading.weight:
            _refuse_other_numbers(table, others, ends)
        return None
    reading.note("influence", f"influence is {' + '.join(map(table.title, columns))}")
    if flows:
        cells = table.cells[:, columns]
        if (unset := np.isin(cells, _UNSET)).any():
            reading.caveat(
                "unset values", f"{counted(unset.sum(), 'unset value')} of it count as 0"
            )
            table.cells[:, columns] = np.where(unset, "0", cells)
    return table.numbers(columns).sum(1)


def _weight_columns(table: Table, others: dict[str, int], ends: Ends) -> list[int]:
    """The columns whose sum is the influence."""
    reading, name = table.reading, table.reading.weight
    if name is None and table.header is None:
        third = table.first_column + 2
        free = str(third + 1) in others and reading.effort != str(third + 1)
        return [third] if free and max(ends) < third else []
    if name is not None and names.find(name, others) is None:
        total = _BOTH_SIDES.get(name.casefold(), name)
        terms = [names.find(term, others) for term in total.split("+")]
        if None not in terms:
            return [others[term] for term in terms if term is not None]
    title = choose_weight(reading, others)
    return [] if title is None else [others[title] if table.header is None else table.chosen(title)]


def _refuse_other_numbers(table: Table, others: dict[str, int], ends: Ends) -> None:
    """Refuse a table without a known weight if one of its columns of numbers may be that."""
    unrelated = {*names.BOOKKEEPING, names.key(table.reading.effort)}
    if table.column("vertex1") is not None:
        unrelated.update(_DRAWING)
    numeric = [
        title
        for title, column in others.items()
        if names.key(title) not in unrelated
        # Without a header, a weight follows the ends. An id or a port comes before or between.
        and (table.header is not None or column > max(ends))
        and looks_numeric(
            cell := next((c for c in table.cells[:, column] if not is_missing(c)), "")
        )
        and not is_address(cell)
    ]
    if numeric:
        raise table.reading.error(
            f"{table.title(others[numeric[0]])} holds numbers, which may be the influence. Say "
            f"--weight {quoted(numeric[0])}, or --weight none to give every edge 1"
        )


def _stated_direction(table: Table) -> np.ndarray | None:
    """Whether each edge is undirected, by Gephi's column or by a comment of SNAP or KONECT."""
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
