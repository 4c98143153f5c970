"""What columns and attributes are called, and how labels are kept as text."""

import re
import unicodedata
from collections.abc import Iterable

PLAYER = ("player", "source", "from", "src", "fromnodeid", "fromnode", "sourceid", "node1", "ego")
NEIGHBOR = (
    *("neighbor", "neighbour", "target", "to", "dst", "dest", "destination"),
    *("tonodeid", "tonode", "targetid", "node2", "alter"),
)
WEIGHT = ("influence", "weight", "value", "weights", "w", "strength", "rating", "score")
NODE = ("player", "id", "node", "nodeid", "vertex", "name", "label")
ABOUT_NODES = ("label", "name", "cost", "r", "alpha", "beta", "group", "u")
BOOKKEEPING = ("", "id", "edgeid", "key", "index", "label", "time", "timestamp", "unixts", "year")

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?")


def key(name: object) -> str:
    """A column's name without case, spaces, punctuation or a unit in brackets."""
    text = unicodedata.normalize("NFKC", str(name)[:200]).casefold()
    return re.sub(r"(?<=.)[(\[].*[)\]]|[\W_]", "", text)


def find(name: str, titles: Iterable[str]) -> str | None:
    """The title that a user means by this name: the same text, or else the same ``key``."""
    titles, wanted = list(titles), key(name)
    return name if name in titles else next((t for t in titles if key(t) == wanted), None)


def has_any(cells: Iterable[str], synonyms: Iterable[str]) -> bool:
    return not set(map(key, cells)).isdisjoint(synonyms)


def is_edge_header(cells: list[str]) -> bool:
    return has_any(cells, PLAYER) and has_any(cells, NEIGHBOR)


def is_node_header(cells: list[str]) -> bool:
    return has_any(cells, NODE)


def clean_label(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def defuse(label: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + label if _FORMULA.match(label) and not _PLAIN_NUMBER.fullmatch(label) else label


def restore(cell: str) -> str:
    """The inverse of ``defuse``."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
