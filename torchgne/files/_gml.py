"""GML, read by networkx once its known gaps are mended."""

import re
from typing import Any

import networkx as nx

from ._listing import Attributes, Edge, Listing, graph_listing
from ._reading import Reading

_TOKEN = re.compile(r'"[^"]*"|#.*|[\[\]]|[^\s\[\]]+')
# networkx gives these keys a meaning of its own, by which it refuses or merges repeated edges.
_RENAMED = {"multigraph": "was_multigraph", "key": "edge_id"}


def gml_listing(reading: Reading, text: str) -> Listing:
    try:
        graph = nx.parse_gml(_mend(reading, text), label=None)
    except (nx.NetworkXError, AttributeError, TypeError) as error:
        raise reading.error(f"it is not valid GML: {error}") from None
    nodes = [(str(node), _scalars(values)) for node, values in graph.nodes(data=True)]
    edges = [
        Edge(str(source), str(target), _scalars(values), not graph.is_directed())
        for source, target, values in graph.edges(data=True)
    ]
    return graph_listing(reading, nodes, edges)


def _mend(reading: Reading, text: str) -> list[str]:
    """Allow repeated edges, and quote every value: networkx reads 1e-3 as 1, and 007 as 7."""
    lines, depth, key = [""], 0, None
    for line, written in enumerate(re.sub(r'"[^"]*"', _on_one_line, text).split("\n")):
        tokens = []
        for token in _TOKEN.findall(written):
            if token.startswith("#"):
                continue
            if token in "[]":
                depth += 1 if token == "[" else -1
                reading.check_limit("levels of nesting", depth)
                token, key = "[ multigraph 1" if (key, depth) == ("graph", 1) else token, None
            elif key is None:
                key, token = token, _RENAMED.get(token, token)
            else:
                value = token.strip('"')
                token, key = value if key == "directed" else f'"{value}"', None
            tokens.append(token)
        lines[line:] = [" ".join(tokens)]
    return lines


def _on_one_line(string: re.Match[str]) -> str:
    return string[0].replace("\n", "&#10;")


def _scalars(values: dict[str, Any]) -> Attributes:
    return {name: str(value) for name, value in values.items() if not isinstance(value, dict)}
