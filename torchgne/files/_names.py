"""What columns and attributes are called, and how labels are kept as text.

Every name here is a ``key``: it has no case, spaces or punctuation.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

PLAYER = ("player", "source", "from", "src", "fromnodeid", "fromnode", "sourceid", "node1", "ego")
NEIGHBOR = (
    *("neighbor", "neighbour", "target", "to", "dst", "dest", "destination"),
    *("tonodeid", "tonode", "targetid", "node2", "alter"),
)
WEIGHT = (
    *("influence", "weight", "value", "weights", "w", "strength", "rating", "score"),
    "edgeweight",
)
ATTENTION = ("attention", "m", "count", "successes", "value", "weight")
SNAPSHOT = ("snapshot", "wave", "period")
NODE = ("player", "id", "node", "nodeid", "vertex", "name", "label")
ABOUT_NODES = ("label", "name", "cost", "r", "alpha", "beta", "group", "u")
MEANINGFUL = (*PLAYER, *NEIGHBOR, *WEIGHT, *ATTENTION, *SNAPSHOT, *NODE, "trials", "type")
"""The columns that the readers of tables look for by name."""
ROW_NAMES = ("", "unnamed0", "index", "rownames", "rowname")
"""What R and pandas put above their row names."""
BOOKKEEPING = (
    *ROW_NAMES,
    *("id", "edgeid", "key", "label", "time", "timestamp", "ts", "unixts", "date", "year"),
)
"""Columns that are neither an end nor the influence, though they may hold numbers."""
_BOTH_SIDES = {
    "bytes": ("orig_bytes+resp_bytes", "flow.bytes_toserver+flow.bytes_toclient"),
    "packets": ("orig_pkts+resp_pkts", "flow.pkts_toserver+flow.pkts_toclient"),
}
"""Zeek and Suricata count each side of a connection apart."""
TOTAL = re.compile(r"(grand|row|col|column)?(totals?|sums?)")

_LONGEST_NAME = 200
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?")


def key(name: object) -> str:
    """A column's name without case, spaces, punctuation or a unit in brackets."""
    return _key(str(name)[:_LONGEST_NAME])


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return re.sub(r"(?<=.)[(\[].*[)\]]|[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def find(name: str, titles: Iterable[str]) -> str | None:
    """The title that a user means by this name: the same text, or else the same ``key``."""
    titles, wanted = list(titles), key(name)
    return name if name in titles else next((t for t in titles if key(t) == wanted), None)


def sums_meant_by(weight: str) -> list[list[str]]:
    """The columns that a weight such as "sent+received" or "bytes" may be the sum of."""
    return [total.split("+") for total in _BOTH_SIDES.get(weight.casefold(), (weight,))]


def has_any(cells: Iterable[str], synonyms: Iterable[str]) -> bool:
    return not set(map(key, cells)).isdisjoint(synonyms)


def is_node_header(cells: list[str]) -> bool:
    return has_any(cells, NODE)


def clean_label(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def cell_label(cell: str) -> str:
    """The label in a table's cell, which ``escape_formula`` may have written."""
    return clean_label(unescape_formula(cell))


def escape_formula(label: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + label if _FORMULA.match(label) and not _PLAIN_NUMBER.fullmatch(label) else label


def unescape_formula(cell: str) -> str:
    """The inverse of ``escape_formula``."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
