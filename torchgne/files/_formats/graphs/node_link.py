"""JSON as networkx, d3, Gephi (graphology), Cytoscape and the JSON Graph Format write it."""

from typing import Any

from ... import _names as names
from ..._listing import Attributes, Edge, Listing, graph_listing
from ..._reading import Reading, listed
from ..._table import Table
from ..refused import refuse_json
from ..security.sbom import json_sbom
from ..tables.records import Record, as_text, json_table, parse_json

_NESTED = ("attributes", "data", "metadata", "properties")
"""Where a node or an edge may keep its attributes."""


def json_content(reading: Reading, text: str) -> Listing | Table:
    top = parse_json(reading, text)
    if isinstance(top, dict) and (sbom := json_sbom(reading, top)) is not None:
        return sbom
    if reading.relation is not None:
        raise reading.error("it has no relations to choose from; leave out --relation")
    if (graph := _as_node_link(reading, top)) is not None:
        return _listing(reading, graph)
    refuse_json(reading, top if isinstance(top, dict) else ())
    if (table := json_table(reading, top)) is not None:
        return table
    keys = f" with the keys {listed(top, 8)}" if isinstance(top, dict) else ""
    raise reading.error(
        f'it is JSON{keys}, but no SBOM, list of records, or graph with "nodes" and "links". Write '
        "it with networkx's node_link_data, or pandas' to_json(orient=\"records\"). If a "
        "scanner wrote it, have that write CycloneDX or SPDX"
    )


def _as_node_link(reading: Reading, top: Any) -> Record | None:
    """The graph under ``nodes`` and ``links``, whichever dialect it is in."""
    if isinstance(top, list) and all(isinstance(x, dict) and "data" in x for x in top[:1]):
        top = {"elements": top}
    if not isinstance(top, dict):
        return None
    if isinstance(graphs := top.get("graphs"), list):
        if len(graphs) != 1:
            raise reading.error(f"it holds {len(graphs)} graphs; a file must hold one")
        top = {"graph": graphs[0]}
    if isinstance(top.get("graph"), dict) and not {"nodes", "elements"} & {*top}:
        top = top["graph"]
    if isinstance(elements := top.get("elements"), list):
        parts = [_merged(element) for element in elements if isinstance(element, dict)]
        nodes = [part for part in parts if "source" not in part]
        top = top | {"nodes": nodes, "links": [part for part in parts if "source" in part]}
    elif isinstance(elements, dict):
        top = top | elements
    elif "adjacency" in top or ("children" in top and "id" in top):
        top = _converted(reading, top)
    nodes, links = _field(top, ("nodes",)) or [], _field(top, ("links", "edges"))
    if isinstance(nodes, dict):
        nodes = [(node if isinstance(node, dict) else {}) | {"id": k} for k, node in nodes.items()]
    if not isinstance(links, list) or not isinstance(nodes, list):
        return None
    return top | {"nodes": nodes, "links": links}


def _converted(reading: Reading, top: Record) -> Record:
    """The node-link form of networkx's ``adjacency_data`` or ``tree_data``."""
    import networkx as nx

    try:
        graph = nx.adjacency_graph(top) if "adjacency" in top else nx.tree_graph(top)
    except (KeyError, TypeError, AttributeError, IndexError, ValueError) as error:
        raise reading.error(f"it is not networkx's adjacency or tree JSON ({error!r})") from None
    return nx.node_link_data(graph, edges="links")


def _listing(reading: Reading, graph: Record) -> Listing:
    nodes = [_merged(node) if isinstance(node, dict) else {"id": node} for node in graph["nodes"]]
    links = [_merged(link) if isinstance(link, dict) else {} for link in graph["links"]]
    roles: list[tuple[str, ...]] = [
        usual if name is None else (names.key(name),)
        for name, usual in ((reading.player, names.PLAYER), (reading.neighbor, names.NEIGHBOR))
    ]
    ends = [_ends(reading, link, roles, k) for k, link in enumerate(links)]
    named = list(dict.fromkeys(as_text(end) for pair in ends for end in pair))
    nodes = nodes or [{"id": name} for name in named]
    ids = _ids(nodes, named, all(type(end) is int for pair in ends for end in pair))
    default = _both_ways(reading, graph, None)
    if isinstance(options := graph.get("options"), dict) and "type" in options:
        default = options["type"] == "undirected"
    edges = [
        Edge(
            as_text(source),
            as_text(target),
            _attributes(link, roles[0] + roles[1]),
            _both_ways(reading, link, default),
        )
        for (source, target), link in zip(ends, links, strict=True)
    ]
    described = [_attributes(node, ()) for node in nodes]
    return graph_listing(reading, list(zip(ids, described, strict=True)), edges)


def _merged(record: Record) -> Record:
    nested = [name for name in _NESTED if isinstance(record.get(name), dict)]
    if not nested:
        return record
    inner = {name: value for part in nested for name, value in record[part].items()}
    return inner | {name: value for name, value in record.items() if name not in nested}


def _both_ways(reading: Reading, record: Record, default: bool | None) -> bool | None:
    for name, means in (("directed", False), ("undirected", True)):
        if (stated := _field(record, (name,))) is not None:
            if stated not in (True, False):
                raise reading.error(f'"{name}" must be true or false, not {stated!r:.40}')
            return means == stated
    return default


def _field(record: Record, synonyms: tuple[str, ...]) -> Any:
    by_key = {names.key(name): value for name, value in record.items()}
    return next((by_key[name] for name in synonyms if name in by_key), None)


def _ends(reading: Reading, link: Record, roles: list[tuple[str, ...]], index: int) -> list[Any]:
    ends = [_field(link, synonyms) for synonyms in roles]
    # After a layout, d3 holds the node itself in place of its id.
    ends = [_field(end, ("id", "index", "name")) if isinstance(end, dict) else end for end in ends]
    if None in ends:
        raise reading.error(
            f'link {index + 1} needs a "source" and a "target", and has {listed(link)}. '
            "Name other ends with --player and --neighbor"
        )
    return ends


def _ids(nodes: list[Record], named: list[str], whole_numbers: bool) -> list[str]:
    """What the links call each node: its id, its position in the list, or its name."""
    positions = [str(k) for k in range(len(nodes))]
    choices = [positions] if whole_numbers else []
    for name in ("id", "key", "name", "label"):
        values = [_field(node, (name,)) for node in nodes]
        if None not in values:
            choices.insert(0 if name == "id" else len(choices), list(map(as_text, values)))
    wanted = set(named)
    return max(choices or [positions], key=lambda ids: len(wanted.intersection(ids)))


def _attributes(record: Record, left_out: tuple[str, ...]) -> Attributes:
    return {
        as_text(name): as_text(value)
        for name, value in record.items()
        if value is not None and names.key(name) not in left_out
    }
