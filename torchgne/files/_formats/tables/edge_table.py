"""A table as a list of edges: who its players are, and which columns are the influence."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from ...._core import GameError
from ... import _names as names
from ..._listing import Listing, choose_weight
from ..._numbers import holds_quantities, looks_numeric
from ..._reading import listed, quoted
from ..._table import HEAD_ROWS, SAMPLE_ROWS, Table
from ..security.dialects import with_aws_header
from ..security.flows import flow_influence, holds_flows, read_flows
from .end_cells import (
    is_placeholder,
    is_zero_among_names,
    may_be_placeholder,
    may_hold_lists,
    placeholders,
    with_lists_split,
)
from .ends import Ends, end_columns, numbered_alike, with_edge_header
from .headerless import check_edge_list

_DIRECTIONS = {"undirected": True, "mutual": True, "directed": False, "": False}
_INTEGER = re.compile(r"0|[1-9][0-9]{0,17}")
_DRAWING = ("width", "opacity", "labelfontsize", "dynamicfilter")
"""NodeXL's columns of numbers that only style an edge."""


def edge_listing(table: Table, stated: bool) -> Listing:
    """Read each row as an edge. If the user has ``stated`` that format, it is not doubted."""
    with advice_for_nominations(table):
        table, ends = _rows_and_ends(table, stated)
    if holds_flows(table, ends):
        flows = read_flows(table, ends)
        codes, labels = _players(flows.table, ends)
        weight = flow_influence(flows, _weight_columns(flows.table, ends))
        return _listing(flows.table, ends, codes, labels, weight)

    if table.column("vertex1") is not None and (shown := table.column("visibility")) is not None:
        table = table.without(table.cells[:, shown] == "Skip", "marked Skip")
    _note_further_neighbors(table, ends)
    (codes, labels), a_list = _players(table, ends), None
    if may_hold_lists(labels):
        table, a_list = with_lists_split(table, ends, stated)
        codes, labels = _players(table, ends)
    if not all(map(_names_somebody, labels)) or is_zero_among_names(labels):
        nobody = placeholders(table, ends, stated)
        # The player at the other end stays, though the row makes no edge.
        players, is_edge = np.unique(codes[~nobody]), ~(nobody[:, 0] | nobody[:, 1])
        if not is_edge.any():
            raise table.error(0, "every row has a placeholder in place of a player")
        codes, labels = np.searchsorted(players, codes[is_edge]), [labels[k] for k in players]
        table = table.select(is_edge)
    columns = _weight_columns(table, ends)
    if columns and a_list:
        raise table.reading.error(
            f"{quoted(a_list)} lists several players, and the weight may be that of each or of "
            "all. Give each of them a row of its own, or say --weight none"
        )
    if not columns and not table.reading.weight:
        _refuse_other_numbers(table, ends)
    return _listing(table, ends, codes, labels, table.numbers(columns).sum(1) if columns else None)


def _rows_and_ends(table: Table, stated: bool) -> tuple[Table, Ends]:
    reading, table = table.reading, with_aws_header(table)
    if table.header is None:
        table = with_edge_header(table)
    if not len(table):
        raise reading.error("it has a header but no edges")
    if table.header is None and not (stated or reading.player or reading.neighbor):
        check_edge_list(table)
    return table, end_columns(table)


@contextmanager
def advice_for_nominations(table: Table) -> Iterator[None]:
    """Replace a refusal of this table by better advice, if it is one of nominations."""
    try:
        yield
    except GameError:
        _refuse_nominations(table)
        raise


def _refuse_nominations(table: Table) -> None:
    """Name the way out, if each row has one player and then several columns of neighbors."""
    top = next((k for k in range(min(len(table), HEAD_ROWS)) if len(table.row(k)) > 2), None)
    if top is None or table.reading.player or table.reading.neighbor:
        return
    titles, body = table.row(top), table.cells[top + 1 : top + SAMPLE_ROWS]
    columns = [set(filter(_names_somebody, column)) for column in body.T[: len(titles)]]
    if any(map(looks_numeric, titles[1:])) or any(cells.intersection(titles) for cells in columns):
        return
    numbered = numbered_alike(titles)
    for own in (k for k, cells in enumerate(columns[:HEAD_ROWS]) if len(cells) == len(body)):
        later = range(own + 1, len(titles))
        chosen = [k for k in later if 2 * len(columns[k] & columns[own]) > len(columns[k])]
        is_ego = names.key(titles[own]) in names.PLAYER
        fits = any(is_ego or columns[k] & columns[own] or "" in body[:, k] for k in numbered)
        if fits and own < numbered[0]:
            chosen = numbered
        elif all(map(looks_numeric, columns[own])) and len(chosen) + 1 < len(titles):
            continue  # Small numbers coincide with numbered players by chance.
        named = [list(filter(_names_somebody, row)) for row in body[:, [own, *chosen]]]
        # Hardly anybody names themselves, or somebody twice.
        repeats = sum(len(set(row)) < len(row) for row in named)
        if len(chosen) > 1 and repeats <= len(body) / 10:
            kept = [titles[k] for k in (own, *chosen)]
            trim = f"keep only the columns {listed(kept)}, and " if kept != titles else ""
            raise table.reading.error(
                f"its rows look like an adjacency list, with a player in {quoted(kept[0])} and "
                f"their neighbors in {listed(kept[1:])}. If so, {trim}say --format adjlist "
                f"--header. If each row is one edge, name two of {listed(titles)} with --player "
                "and --neighbor"
            ) from None


def _names_somebody(cell: str) -> bool:
    return bool(cell) and not is_placeholder(cell) and not may_be_placeholder(cell)


def _note_further_neighbors(table: Table, ends: Ends) -> None:
    """Say so if the neighbor's column is one of a series, such as friend1, friend2, friend3."""
    stems = [re.sub(r"\d+", "", names.key(title)) for title in table.header or ()]
    further = [k for k, stem in enumerate(stems) if k not in ends and stem == stems[ends[1]]]
    if further and stems[ends[1]] != stems[ends[0]]:
        table.reading.caveat(
            "ignored column",
            f"{table.title(further[0])} makes no edges. If it names further neighbors, see "
            "--format adjlist",
        )


def _players(table: Table, ends: Ends) -> tuple[np.ndarray, list[str]]:
    """The ends as codes ``[rows, 2]``, and the labels. Whole numbers are sorted by value."""
    codes, labels = table.labels(*ends)
    if any(re.match(r"[%#]\s*bip\b", comment) for comment in table.comments[:1]):
        table.reading.note(
            "two modes", "a bipartite list: the two columns number different players"
        )
        sides = np.array([[f"left {label}", f"right {label}"] for label in labels], dtype=object)
        return replace(table, cells=sides[codes, [0, 1]]).labels(0, 1)
    if all(map(_INTEGER.fullmatch, labels)):
        order = np.argsort(np.array(labels, dtype=np.int64))
        return np.argsort(order)[codes], [labels[k] for k in order]
    return codes, labels


def _listing(
    table: Table, ends: Ends, codes: np.ndarray, labels: list[str], weight: np.ndarray | None
) -> Listing:
    further = {
        title: pd.Series(table.cells[:, column].copy(), dtype=object)
        for title, column in _other_columns(table, ends).items()
    }
    return Listing(
        labels,
        codes[:, 0],
        codes[:, 1],
        weight,
        _stated_direction(table),
        columns=further | {title: table.sparse_column(title) for title in table.sparse},
        delimiter=table.delimiter,
    )


def _other_columns(table: Table, ends: Ends) -> dict[str, int]:
    """The columns beside the ends, by their title or else by their number from 1."""
    titles = table.header or [str(k + 1) for k in range(table.width)]
    return {titles[k]: k for k in range(table.first_column, table.width) if k not in ends}


def _weight_columns(table: Table, ends: Ends) -> list[int]:
    """The columns whose sum is the influence."""
    columns = _find_weight_columns(table, _other_columns(table, ends), ends)
    if columns:
        table.reading.note("influence", f"influence is {' + '.join(map(table.title, columns))}")
    return columns


def _find_weight_columns(table: Table, others: dict[str, int], ends: Ends) -> list[int]:
    reading, name = table.reading, table.reading.weight
    if name is None and table.header is None:
        third = table.first_column + 2
        free = str(third + 1) in others and reading.effort != str(third + 1)
        return [third] if free and max(ends) < third else []
    if name is not None and names.find(name, others) is None:
        known = {str(k + 1): k for k in others.values()} | others
        for terms in names.sums_meant_by(name):
            titles = [names.find(term, known) for term in terms]
            if None not in titles:
                return [known[title] for title in titles if title is not None]
    title = choose_weight(reading, others)
    return [] if title is None else [others[title] if table.header is None else table.chosen(title)]


def _refuse_other_numbers(table: Table, ends: Ends) -> None:
    """Refuse a table without a known weight if one of its columns of numbers may be that."""
    unrelated = {*names.BOOKKEEPING, names.key(table.reading.effort)}
    if table.column("vertex1") is not None:
        unrelated.update(_DRAWING)
    columns = {
        title: table.cells[:, column]
        for title, column in _other_columns(table, ends).items()
        # Without a header, a weight follows the ends. An id or a port comes before or between.
        if table.header is not None or column > max(ends)
    }
    for title, cells in (columns | table.sparse).items():
        if names.key(title) not in unrelated and holds_quantities(cells):
            raise table.reading.error(
                f"column {quoted(title) if table.header else title} holds numbers, which may be "
                f"the influence. Say --weight {quoted(title)}, or --weight none to give every "
                "edge 1"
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
