"""Node-link JSON, as networkx and d3 write it."""

import json
import re
from typing import Any

import numpy as np

from . import _names as names
from ._listing import Attributes, Edge, Listing, graph_listing
from ._reading import Reading

Record = dict[str, Any]


def node_link_listing(reading: Reading, text: str) -> Listing:
    top = _parse(reading, text)
    if isinstance(top, dict) and isinstance(top.get("graph"), dict) and "nodes" not in top:
        top = top["graph"]
    links = _field(top, ("links", "edges")) if isinstance(top, dict) else None
    nodes = _field(top, ("nodes",)) or [] if isinstance(top, dict) else []
    if not isinstance(links, list) or not isinstance(nodes, list):
        raise reading.error('node-link JSON needs a list "nodes" and a list "links" or "edges"')
    nodes = [node if isinstance(node, dict) else {"id": node} for node in nodes]
    ends = [_ends(reading, link, k) for k, link in enumerate(links)]
    named = list(dict.fromkeys(_text(end) for pair in ends for end in pair))
    nodes = nodes or [{"id": name} for name in named]
    ids = _ids(nodes, named, all(type(end) is int for pair in ends for end in pair))
    directed = _field(top, ("directed",))
    if directed not in (None, True, False):
        raise reading.error(f'"directed" must be true or false, not {directed!r}')
    both_ways = None if directed is None else not directed
    edges = [
        Edge(
            _text(source),
            _text(target),
            _attributes(link, names.PLAYER + names.NEIGHBOR),
            both_ways,
        )
        for (source, target), link in zip(ends, links, strict=True)
    ]
    described = [_attributes(node, ()) for node in nodes]
    return graph_listing(reading, list(zip(ids, described, strict=True)), edges)


def _parse(reading: Reading, text: str) -> Any:
    bare = re.sub(r'"(?:[^"\\]++|\\.)*+"?', "", text).encode(errors="replace")
    brackets = np.frombuffer(re.sub(rb"[^\[\]{}]+", b"", bare), np.uint8)
    depth = np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum()
    reading.check_limit("levels of nesting", int(depth.max(initial=0)))
    try:
        return json.loads(text)
    except ValueError as error:
        raise reading.error(f"it is not valid JSON: {error}") from None


def _field(record: Record, synonyms: tuple[str, ...]) -> Any:
    by_key = {names.key(name): value for name, value in record.items()}
    return next((by_key[name] for name in synonyms if name in by_key), None)


def _ends(reading: Reading, link: Any, index: int) -> list[Any]:
    record = link if isinstance(link, dict) else {}
    ends = [_field(record, synonyms) for synonyms in (names.PLAYER, names.NEIGHBOR)]
    # After a layout, d3 holds the node itself in place of its id.
    ends = [_field(end, ("id", "index", "name")) if isinstance(end, dict) else end for end in ends]
    if None in ends:
        raise reading.error(f'link {index + 1} needs a "source" and a "target"')
    return ends


def _ids(nodes: list[Record], named: list[str], whole_numbers: bool) -> list[str]:
    """What the links call each node: its id, its position in the list, or its name."""
    positions = [str(k) for k in range(len(nodes))]
    choices = [positions] if whole_numbers else []
    for name in ("id", "key", "name", "label"):
        values = [_field(node, (name,)) for node in nodes]
        if None not in values:
            choices.insert(0 if name == "id" else len(choices), list(map(_text, values)))
    wanted = set(named)
    return max(choices or [positions], key=lambda ids: len(wanted.intersection(ids)))


def _text(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text.encode(errors="replace").decode()


def _attributes(record: Record, left_out: tuple[str, ...]) -> Attributes:
    return {
        name: _text(value)
        for name, value in record.items()
        if value is not None and names.key(name) not in left_out
    }
