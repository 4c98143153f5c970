"""GML.

networkx refuses repeated edges and labels, ignores an edge's own direction, and reads 1e-3 as 1
and 007 as 7. So the few rules of the syntax are here.
"""

import html
import re
import sys
from typing import Any

from ..._listing import Attributes, Edge, Listing, graph_listing
from ..._reading import Reading, quoted

_TOKEN = re.compile(r'"[^"]*"?|#.*|[\[\]]|[^\s\[\]]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&(?:#(\d{1,7})|#x([0-9a-fA-F]{1,6})|\w+);")
_SURROGATES = range(0xD800, 0xE000)

Entries = list[tuple[str, Any]]
"""Keys with their values, each of which is text or again ``Entries``."""


def gml_listing(reading: Reading, text: str) -> Listing:
    graphs = _lists(_parse(reading, text), "graph")
    if len(graphs) != 1:
        raise reading.error(f"it is not valid GML: it holds {len(graphs)} graphs, not one")
    default = _scalars(graphs[0]).get("directed", "0")
    nodes, edges = [], []
    try:
        for node in map(_scalars, _lists(graphs[0], "node")):
            nodes.append((node.pop("id"), node))
        ids = {name for name, _ in nodes}
        for edge in map(_scalars, _lists(graphs[0], "edge")):
            ends, directed = (edge.pop("source"), edge.pop("target")), edge.pop("directed", default)
            if not ids.issuperset(ends):
                raise reading.error(f"it is not valid GML: {quoted(min({*ends} - ids))} is no node")
            edges.append(Edge(*ends, edge, directed.casefold() in ("0", "false")))
    except KeyError as error:
        raise reading.error(f"it is not valid GML: a node or an edge lacks its {error}") from None
    return graph_listing(reading, nodes, edges)


def _parse(reading: Reading, text: str) -> Entries:
    open_lists: list[Entries] = [[]]
    key = None
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token.startswith("#"):
            continue
        if key is None and token == "]" and len(open_lists) > 1:
            open_lists.pop()
        elif key is None and _KEY.fullmatch(token):
            key = token
        elif key is None or token == "]":
            line = text.count("\n", 0, match.start()) + 1
            raise reading.error(f"it is not valid GML: {quoted(token)} is out of place", line)
        elif token == "[":
            inner: Entries = []
            open_lists[-1].append((key, inner))
            open_lists.append(inner)
            reading.check_limit("levels of nesting", len(open_lists) - 1)
            key = None
        else:
            open_lists[-1].append((key, _ENTITY.sub(_character, token.strip('"'))))
            key = None
    if key is not None or len(open_lists) > 1:
        raise reading.error("it is not valid GML: it is cut short")
    return open_lists[0]


def _character(entity: re.Match[str]) -> str:
    if not (entity[1] or entity[2]):
        return html.unescape(entity[0])
    code = int(entity[1]) if entity[1] else int(entity[2], 16)
    return chr(code) if code <= sys.maxunicode and code not in _SURROGATES else entity[0]


def _lists(entries: Entries, name: str) -> list[Entries]:
    return [value for key, value in entries if key == name and isinstance(value, list)]


def _scalars(entries: Entries) -> Attributes:
    return {key: value for key, value in entries if isinstance(value, str)}
