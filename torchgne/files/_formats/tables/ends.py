"""Finding a table's header, and in it the columns of the player and the neighbor."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import islice, product

from ... import _names as names
from ..._numbers import is_missing, looks_numeric
from ..._reading import Reading, listed, quoted
from ..._table import HEAD_ROWS, SAMPLE_ROWS, HeaderTest, Table

Ends = tuple[int, int]

# Two columns are the ends if their names differ only in a pair of these roles, and what remains
# of them names an identity: src_ip and dst_ip, but not src_port and dst_port.
_ROLES = {
    "player": ("neighbor", "neighbour"),
    "source": ("target", "destination", "dest"),
    "src": ("dst", "dest", "tgt"),
    "from": ("to",),
    "ego": ("alter",),
    "orig": ("resp",),
    "origin": ("destination", "dest"),
    "client": ("server",),
    "sender": ("receiver", "recipient"),
    "caller": ("callee",),
    "follower": ("followee",),
    "dependent": ("dependency",),
}
_ADDRESS = re.compile(r"(ip(v[46])?|[46])?(addr|address)|ip(v[46])?|(id)?h")
_IDENTITY = re.compile(r"(node|vertex|host|asset|service|user|account|package)?(id|name|label)?")
_ABBREVIATED_ADDRESSES = {"sa": "da", "sip": "dip"}
_NUMBERED = {"node1": "node2", "vertex1": "vertex2"}
_DEPENDED_ON = ("dependson", "dependency", "requires", "uses")
_LETTERS = (("u", "v"), ("i", "j"), ("a", "b"), ("row", "col"))
"""Names of the ends, provided that they are the first two columns."""
_MOST_TITLES = 1000
"""The most columns in which ends are looked for. A wider row belongs to a matrix."""
_USUAL_SIDES = (names.PLAYER, names.NEIGHBOR)
_ANONYMOUS = re.compile(r"(v|x|col|column|field)?(\d+)")
_HEADER_WORDS = re.compile(
    r"(asset|host|user|node|package|service|component|parent|child|peer|employee|manager|owner"
    r"|supplier|customer|person|time|date|id|\w*name|\w+_id)s?\d?"
)


def named_ends(cells: list[str]) -> list[tuple[Ends, str]]:
    """Each pair of columns whose names make them the ends, with what remains of those names."""
    position: dict[str, int] = {}
    for column, cell in enumerate(cells[:_MOST_TITLES]):
        position.setdefault(names.key(cell), column)
    found: dict[Ends, str] = {}
    for name, column in position.items():
        partners = {_ABBREVIATED_ADDRESSES.get(name): "ip", _NUMBERED.get(name): ""}
        partners[f"dependson{name}" if name else None] = ""
        for role, opposites in _ROLES.items():
            rest = name.replace(role, "", 1)
            if rest != name and (_ADDRESS.fullmatch(rest) or _IDENTITY.fullmatch(rest)):
                partners |= {name.replace(role, other, 1): rest for other in opposites}
        found |= {(column, position[p]): rest for p, rest in partners.items() if p in position}
    return list(found.items())


def are_addresses(header: list[str], ends: Ends) -> bool:
    return _ADDRESS.fullmatch(dict(named_ends(header)).get(ends, "")) is not None


def numbered_alike(titles: list[str]) -> list[int]:
    """The longest series of columns after the first, such as friend1, friend2 and friend3."""
    series: dict[str, list[int]] = {}
    for column, title in enumerate(titles[1:_MOST_TITLES], 1):
        stem, numbers = re.subn(r"\d+(st|nd|rd|th)?", "", names.key(title))
        if stem and numbers:
            series.setdefault(stem, []).append(column)
    return max((columns for columns in series.values() if columns[1:]), key=len, default=[])


def edge_header_test(reading: Reading) -> HeaderTest:
    """Whether a row names both ends, as the user calls them or else as is usual."""
    given = [name for name in (reading.player, reading.neighbor) if name and not name.isdecimal()]
    if given:
        return lambda cells: all(names.find(name, cells) is not None for name in given)
    return lambda cells: _has_usual_ends(cells) or bool(named_ends(cells))


def _has_usual_ends(cells: list[str]) -> bool:
    return all(names.has_any(cells, side) for side in _USUAL_SIDES)


def with_edge_header(table: Table, is_label: Callable[[str], bool] | None = None) -> Table:
    """The table's data rows, under their header if they have one.

    ``is_label`` knows the players, where the network has been read already.
    """
    reading = table.reading
    if reading.header is False:
        return table
    index = table.find_row(edge_header_test(reading))
    if index is not None and (reading.header or not _is_an_edge_after_all(table, index)):
        return table.under_header(index)
    table = table.skip_titles(_count_titles(table))
    first = table.row(0)
    if (
        not (reading.header or reading.player or reading.neighbor)
        and names.key(first[0]) in names.NODE
        and names.has_any(first[1:2], names.ABOUT_NODES)
    ):
        raise table.error(0, "this is a table of players, not of edges; give it with --nodes")
    if _is_anonymous(table):
        body = table.under_header(0)
        reading.note("header", f"{quoted(', '.join(first))} only numbers the columns")
        return replace(body, header=None, first_column=(body.header or []).count(""))
    if is_label is not None:
        is_header = not any(map(is_label, first[:2])) and not any(map(looks_numeric, first))
        # Ends that are taken wrongly will not be players, so they need no more evidence.
        reading.header = is_header or None
    else:
        is_header = reading.header or _first_row_is_unlike_the_rest(table)
    if is_header:
        hint = reading.advice(" (see --no-header)")
        reading.note("header", f"{quoted(', '.join(first))} is taken for a header{hint}")
        return table.under_header(0)
    if not all(map(looks_numeric, first)):
        hint = reading.advice(" (see --header)")
        reading.note("header", f"no header, so {quoted(', '.join(first))} is an edge{hint}")
    return table


def _is_an_edge_after_all(table: Table, index: int) -> bool:
    """Whether a seeming header names players, such as client and server, of other rows too."""
    row = table.row(index)
    if table.reading.player or table.reading.neighbor or (index == 0 and _has_usual_ends(row)):
        return False
    ends = next((ends for ends, _ in named_ends(row)), (0, 1))
    others = (other for other in table.cells[:SAMPLE_ROWS].tolist() if other[: len(row)] != row)
    return any(other[k] == row[end] for other in others for k in ends for end in ends)


def _count_titles(table: Table) -> int:
    """Count the leading rows that cannot be edges: lone cells, or prose of another length."""
    last, count = table.row(len(table) - 1), 0
    while count < min(len(table) - 1, HEAD_ROWS):
        row = table.row(count)
        prose = len(row) != len(last) and not any(map(looks_numeric, row[:1] + row[2:3]))
        set_apart = table.lines[count + 1] > table.lines[count] + 1 or looks_numeric(last[0])
        # Above row names, R and pandas may leave the header one cell short.
        above_row_names = len(row) == len(last) - 1 > 1 and table.has_row_names(count)
        # In an adjacency list, a player without neighbors stands alone.
        lone_player = len(row) == 1 and row[0] in table.cells[:SAMPLE_ROWS, 2:]
        if (
            above_row_names
            or lone_player
            or not (len(row) == 1 < len(last) or (prose and set_apart))
        ):
            break
        count += 1
    return count


def _is_anonymous(table: Table) -> bool:
    """Whether the first row is V1, V2, V3 or 0, 1, 2, as R and pandas name unnamed columns."""
    row = table.row(0)
    found = [_ANONYMOUS.fullmatch(cell.casefold()) for cell in row[not row[0] :]]
    if len(found) < 2 or not all(found) or len(table) < 2:
        return False
    numbers = [int(match[2][:9]) for match in found if match]
    if numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        return False
    if not row[0] or table.has_row_names(0):
        return table.cells[1, 0].isdecimal()
    if table.reading.header:
        return True
    below = table.cells[1:SAMPLE_ROWS, :2].ravel().tolist()
    if row[0].isdecimal():
        return numbers[0] == 0 and not any(map(looks_numeric, below))
    return not any(re.fullmatch(row[0].rstrip("01") + r"\d+", cell) for cell in below)


def _first_row_is_unlike_the_rest(table: Table) -> bool:
    """Whether a row of unknown names is a header. If it may as well be an edge, this raises."""
    reading, first, rest = table.reading, table.row(0), table.cells[1:SAMPLE_ROWS]
    if not first[0] or table.has_row_names(0):
        return not first[0] or not any(map(looks_numeric, first))
    if any(map(looks_numeric, first)) or any(map(is_missing, first[2:3])) or not len(rest):
        return False
    if names.has_any(first[:2], (*names.PLAYER, *names.NEIGHBOR, *_DEPENDED_ON)):
        return not {*first} & {*rest[:, :2].flat} or len(first) > 2
    given = [table.chosen(name) for name in (reading.player, reading.neighbor) if name]
    ends = given if len(given) == 2 else [0, 1][: table.width]
    if any((table.cells[1:, ends] == title).any() for title in first[: max(*ends, 2) + 1]):
        return False
    if any(all(map(looks_numeric, column)) for column in rest.T[: len(first)]):
        return True
    titles, labels = table.cells[0, ends].tolist(), rest[:, ends].ravel().tolist()
    shapes = {re.sub(r"\d+", "0", label) for label in labels}
    if any(_has_digit(title) and re.sub(r"\d+", "0", title) in shapes for title in titles):
        return False
    # One edge apart from all the others is rare, and just what a header would look like.
    connected = len(rest) > 1 and len(set(labels)) < len(labels)
    numbered = not any(map(_has_digit, titles)) and all(map(_has_digit, rest[:, ends[0]]))
    if connected or numbered or any(_HEADER_WORDS.fullmatch(cell.casefold()) for cell in titles):
        raise table.error(
            0,
            f"{listed(first)} may be a header or an edge. If a header, name the ends with --player "
            "and --neighbor, or say --header; if an edge, say --no-header",
        )
    return False


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def end_columns(table: Table, values: tuple[str, ...] = names.WEIGHT) -> Ends:
    """The player's column and the neighbor's. ``values`` are names that no end can have."""
    reading = table.reading
    if table.width < 2:
        hint = reading.advice("; see --delimiter", "; separate them with commas")
        raise table.error(0, f"an edge needs two columns, but there is one{hint}")
    given = [
        None if name is None else table.chosen(name) for name in (reading.player, reading.neighbor)
    ]
    player, neighbor = given
    if player is None and neighbor is not None:
        player = table.column(*names.PLAYER)
    elif neighbor is None and player is not None:
        neighbor = table.column(*names.NEIGHBOR)
    if player is None or neighbor is None or (player == neighbor and None in given):
        first = table.first_column
        usual = (first, first + 1) if table.header is None else _ends_by_name(table, values)
        if usual is None or not {*given} <= {*usual, None}:
            raise table.reading.error(f"it needs a player and a neighbor, {ask_for_ends(table)}")
        flipped = given[0] == usual[1] or given[1] == usual[0]
        player, neighbor = usual[::-1] if flipped else usual
    if player == neighbor:
        raise reading.error(f"{table.title(player)} cannot be both the player and the neighbor")
    if table.header is not None and (given != [None, None] or not _has_usual_ends(table.header)):
        reading.note(
            "columns",
            f"the player is {table.title(player)}, and the neighbor {table.title(neighbor)}",
        )
    return player, neighbor


def ask_for_ends(table: Table) -> str:
    """The end of a sentence that lists the columns, and asks which of them are the ends."""
    flags = table.reading.advice(
        "--player and --neighbor", "--attention-player and --attention-neighbor"
    )
    if table.header is not None:
        return f"and the columns are {listed(table.header)}. Name the two with {flags}"
    return f"and the first row is {listed(table.row(0))}. Give the two columns' numbers to {flags}"


def _ends_by_name(table: Table, values: tuple[str, ...]) -> Ends | None:
    """The two ends, if the names of the columns leave one choice."""
    keys = list(map(names.key, table.header or ()))
    choices = _best_named(keys, named_ends(keys))
    if not choices:
        players, neighbors = ([k for k, x in enumerate(keys) if x in side] for side in _USUAL_SIDES)
        choices = list(islice(product(players, neighbors), 2))
    if not choices:
        return _ends_by_elimination(table, keys, values)
    for column in choices[0]:
        table.column(keys[column])  # Refuses a name that two columns share.
    return choices[0] if len(choices) == 1 else None


def _best_named(keys: list[str], found: list[tuple[Ends, str]]) -> list[Ends]:
    """The likeliest ends. Player outranks all, and source outranks source_name but not from."""
    for (player, neighbor), rest in sorted(found, key=lambda entry: entry[1]):
        if rest in ("", "id", "nodeid"):
            role = keys[player].replace(rest, "")
            if role == "player" or all(role in keys[other] for (other, _), _ in found):
                return [(player, neighbor)]
    return [ends for ends, _ in found]


def _ends_by_elimination(table: Table, keys: list[str], values: tuple[str, ...]) -> Ends | None:
    """The two columns that are left beside the row names, the weight and the effort."""
    reading = table.reading
    chosen = [names.key(name) for name in (reading.weight, reading.effort) if name]
    left = [k for k, name in enumerate(keys) if name not in (*values, *chosen, *names.ROW_NAMES)]
    if len(left) < 2 or _are_values(table, left[:2]):
        return None
    first, second = keys[left[0]], keys[left[1]]
    stem = first[:-1]
    numbered = second[:-1] == stem and first[-1] + second[-1] in ("12", "ab")
    has_third = f"{stem}3" in keys or f"{stem}c" in keys
    if (numbered or (first, second) in _LETTERS) and not has_third:
        return left[0], left[1]
    if len(left) > 2 or {first, second} & {*names.BOOKKEEPING}:
        return None
    if first in (*names.NEIGHBOR, *_DEPENDED_ON):
        return left[1], left[0]
    # Two columns that draw on the same labels are the ends, unlike a host and its bytes.
    shared = {*table.cells[:, left[0]]} & {*table.cells[:, left[1]]}
    if not (shared or len(table) < 2 or reading.header or second in _DEPENDED_ON):
        return None
    return (left[1], left[0]) if second in names.PLAYER else (left[0], left[1])


def _are_values(table: Table, columns: list[int]) -> bool:
    """Whether they look like a two-mode matrix: numbers beside labels, or only 0 and 1."""
    cells = {*table.cells[:SAMPLE_ROWS, columns].flat}
    empty_corner = table.header is not None and not table.header[0]
    labelled = empty_corner and not table.cells[0, 0].isdecimal()
    return (labelled and all(map(looks_numeric, cells))) or (len(table) > 2 and cells <= {"0", "1"})
