"""Adjacency lists, and tables of nominations: a row has a player, and then their neighbors."""

import re

from ..._listing import Edge, Listing, ends_as_nodes, graph_listing
from ..._reading import Reading, quoted
from ..._table import Table
from ..tables.delimited import chosen_delimiter, with_cells_on_one_line
from ..tables.end_cells import find_lists, is_placeholder, may_be_placeholder, note_placeholders
from ..tables.ends import numbered_alike
from .lists import data_lines, filled_cells, multiline_listing

NETWORKX_BANNER = r"\A#.*\n#\W+GMT\W"
"""The program and the time, above networkx's adjacency lists."""


def adjacency_listing(reading: Reading, text: str) -> Listing:
    """Read an adjacency list from text, also networkx's form with a line for each neighbor."""
    numbered = list(data_lines(reading, with_cells_on_one_line(text)))
    if any(line.endswith("}") for _, line in numbered):
        return multiline_listing(reading, numbered)
    lines = [line for _, line in numbered]
    # The cells below a header may hold other marks than the one that divides them.
    samples = (lines[:1], lines) if reading.header else (lines,)
    usual = (m for sample in samples for m in "\t;,|" if any(m in line for line in sample))
    delimiter = chosen_delimiter(reading) or next(usual, " ")
    # A colon may follow the player, but it may also be part of labels such as host:80.
    colon = ":" if all(line.count(":") == 1 for line in lines) else r":(?:\s|$)"
    rows = []
    for number, line in numbered:
        if head := re.match(rf"(.*?[^:]){colon}", line):
            rows.append([head[1], *filled_cells(line[head.end() :], delimiter)])
        elif cells := filled_cells(line, delimiter):
            if line.startswith(delimiter) and (rows or not reading.header):
                raise reading.error("the first cell is empty, but must name a player", number)
            rows.append(cells)
    if not re.match(NETWORKX_BANNER, text):
        return _listing(reading, _cleaned(reading, rows))
    # networkx gives every node one line, and does not quote labels.
    own = {row[0] for row in rows}
    if len(own) < len(rows) or not own.issuperset(cell for row in rows for cell in row):
        raise reading.error(
            "in networkx's adjacency list every player has one line, but not here. If labels "
            "hold spaces, write the graph with write_graphml"
        )
    return _listing(reading, rows)


def adjacency_from_table(table: Table) -> Listing:
    """Read an adjacency list from a sheet of a workbook."""
    for row in range(1, len(table)):
        if not table.cells[row, 0]:
            raise table.error(row, "the first cell is empty, but must name a player")
    rows = [list(filter(None, row)) for row in table.cells.tolist()]
    return _listing(table.reading, _cleaned(table.reading, rows))


def _listing(reading: Reading, rows: list[list[str]]) -> Listing:
    reading.note("format", "an adjacency list: the first of each line is the player")
    edges = [Edge(row[0], cell, {}) for row in rows for cell in row[1:]]
    return graph_listing(reading, ends_as_nodes(edges, (row[0] for row in rows)), edges)


def _cleaned(reading: Reading, rows: list[list[str]]) -> list[list[str]]:
    """The rows without their header and placeholders, and with the lists in cells split."""
    rows = _below_header(reading, rows)
    own, named = {row[0] for row in rows}, {cell for row in rows for cell in row[1:]}
    lists = find_lists(reading, named, own) if reading.header else {}
    rows = [[row[0], *(x for cell in row[1:] for x in lists.get(cell, [cell]))] for row in rows]
    strangers = [cell for row in rows for cell in row[1:] if cell not in own]
    if found := [cell for cell in strangers if is_placeholder(cell) or may_be_placeholder(cell)]:
        nobody = set(found)
        note_placeholders(reading, nobody, len(found), " (a player of that name needs a row)")
        rows = [[cell for cell in row if cell not in nobody] for row in rows]
    return rows


def _below_header(reading: Reading, rows: list[list[str]]) -> list[list[str]]:
    # Lone cells above a header are titles.
    top = next((k for k, row in enumerate(rows) if len(row) > 1), 0)
    if reading.header is False or not rows:
        return rows
    header, body = rows[top], rows[top + 1 :]
    if not reading.header:
        labels = {cell for row in body for cell in row}
        if not body or not numbered_alike(header) or not labels.isdisjoint(header):
            return rows
        raise reading.error(
            f"{quoted(', '.join(header))} may be a header, or a player with their neighbors. Say "
            "--header or --no-header"
        )
    series = numbered_alike(header)
    if series and (odd := [t for k, t in enumerate(header) if k and k not in series]):
        reading.caveat(
            "doubtful column",
            f"column {quoted(odd[0])} is read as neighbors, like {quoted(header[series[0]])}. "
            "If it holds something else, remove it",
        )
    reading.note("header", f"{quoted(', '.join(header))} is taken for a header")
    return body
