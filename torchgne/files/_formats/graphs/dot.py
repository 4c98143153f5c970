"""Graphviz's DOT language."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise, product

from ...._core import GameError
from ..._listing import Attributes, Edge, Listing, graph_listing
from ..._reading import Reading, quoted

_TOKEN = re.compile(
    r"""(?P<skip>\s+|//.*|\#.*|/\*(?s:.*?)(?:\*/|\Z))
    |"(?P<quoted>(?:[^"\\]++|\\(?s:.))*+)"
    |(?P<word>-?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?(?![\w.])|(?:\w|[^\0-\x7f\s])++)
    |(?P<sign>->|--|.)""",
    re.VERBOSE,
)
_ANGLE = re.compile("[<>]")
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
_NAME = "a name"
_FREE_EXPANSION = 1_000_000
"""{a b} -> {c d} and defaults multiply what is written. So much may come of any file."""

Defaults = dict[str, Attributes]
"""The attributes that a new "node" and a new "edge" start with."""


def dot_listing(reading: Reading, text: str) -> Listing:
    parser = _DotParser(reading, text)
    parser.graph()
    for values in parser.nodes.values():
        # \N is the node's own name, and markup or a record's fields are no name at all.
        if re.search(r"\\[NG]|^<|[{|]", values.get("label", "")):
            del values["label"]
    return graph_listing(reading, list(parser.nodes.items()), list(parser.edges.values()))


@dataclass
class _Subgraph:
    """What a graph or subgraph holds. One that has a name keeps it when it is opened again."""

    nodes: dict[str, None] = field(default_factory=dict)
    defaults: Defaults = field(default_factory=dict)
    subgraphs: dict[str, "_Subgraph"] = field(default_factory=dict)


class _DotParser:
    """A recursive-descent parser, with one token of lookahead in ``kind`` and ``value``."""

    def __init__(self, reading: Reading, text: str) -> None:
        self.reading, self.text, self.position = reading, text, 0
        self.nodes: dict[str, Attributes] = {}
        self.edges: dict[object, Edge] = {}
        self.strict = self.directed = False
        self.copies_left = _FREE_EXPANSION + len(text)
        self.tokens = self._tokens()
        self.kind, self.value = next(self.tokens)

    def _tokens(self) -> Iterator[tuple[str, str]]:
        while match := _TOKEN.match(self.text, self.position):
            self.position = match.end()
            if match.lastgroup == "quoted":
                yield _NAME, match["quoted"].replace("\\\n", "").replace('\\"', '"')
            elif match.lastgroup == "word":
                yield match[0].lower() if match[0].lower() in _KEYWORDS else _NAME, match[0]
            elif match[0] == "<":
                yield _NAME, self._markup()
            elif match.lastgroup == "sign":
                yield match[0], match[0]
        while True:
            yield "the end", "the end of the file"

    def _markup(self) -> str:
        start, depth = self.position - 1, 0
        for angle in _ANGLE.finditer(self.text, start):
            depth += 1 if angle[0] == "<" else -1
            if depth == 0:
                self.position = angle.end()
                return self.text[start : self.position]
        raise self.error("a < is never closed")

    def error(self, cause: str) -> GameError:
        line = self.text.count("\n", 0, self.position) + 1
        return self.reading.error(f"it is not valid Graphviz DOT: {cause}", line)

    def take(self, *kinds: str) -> bool:
        if found := self.kind in kinds:
            self.kind, self.value = next(self.tokens)
        return found

    def expect(self, kind: str) -> str:
        value = self.value
        if not self.take(kind):
            raise self.error(f"expected {kind}, but found {quoted(value)}")
        return value

    def name(self) -> str:
        parts = [self.expect(_NAME)]
        while self.take("+"):
            parts.append(self.expect(_NAME))
        return "".join(parts)

    def graph(self) -> None:
        self.strict, self.directed = self.take("strict"), self.take("digraph")
        if not self.directed:
            self.expect("graph")
        self.take(_NAME)
        self.block(_Subgraph(), {"node": {}, "edge": {}}, 1)
        self.take(";")
        self.expect("the end")

    def block(self, graph: _Subgraph, outer: Defaults, depth: int) -> None:
        """Read the statements in braces into this graph or subgraph."""
        self.reading.check_limit("levels of nesting", depth)
        self.expect("{")
        defaults = dict(outer)
        for subject, own in graph.defaults.items():
            defaults[subject] = self.count_copies(outer[subject] | own)
        while not self.take("}"):
            subject = self.kind
            if self.take("node", "edge"):
                values = self.attributes()
                graph.defaults.setdefault(subject, {}).update(values)
                defaults[subject] = self.count_copies(defaults[subject] | values)
            elif self.take("graph"):
                self.attributes()
            elif not self.take(";"):
                self.statement(graph, defaults, depth)

    def statement(self, graph: _Subgraph, defaults: Defaults, depth: int) -> None:
        is_subgraph = self.kind in ("subgraph", "{")
        groups = [self.group(graph, defaults, depth)]
        while self.take("->" if self.directed else "--"):
            groups.append(self.group(graph, defaults, depth))
        values = self.attributes()
        for node in groups[0] if len(groups) == 1 and not is_subgraph else ():
            self.nodes[node] |= self.count_copies(values)
        key = values.get("key")
        for sources, targets in pairwise(groups):
            self.count_copies(defaults["edge"] | values, len(sources) * len(targets))
            for pair in product(sources, targets):
                self.add_edge(pair, key, defaults["edge"], values)

    def add_edge(
        self, pair: tuple[str, str], key: str | None, defaults: Attributes, values: Attributes
    ) -> None:
        """Add an edge, or set values on the one that it repeats. Defaults are for new edges."""
        ends = pair if self.directed else frozenset(pair)
        # An edge repeats one with the same ends and key. In a strict graph, the ends are enough.
        name = ends if self.strict else len(self.edges) if key is None else (ends, key)
        if earlier := self.edges.get(name):
            if key is not None and key != earlier.attributes.get("key"):
                return
            pair, values = earlier[:2], self.count_copies(earlier.attributes | values)
        else:
            values = defaults | values
        if values.get("dir") == "back":
            self.reading.note(
                "direction", "dir=back only moves the arrowhead, so it turns no edge round"
            )
        both_ways = not self.directed or values.get("dir") in ("both", "none")
        self.edges[name] = Edge(*pair, values, both_ways)

    def group(self, graph: _Subgraph, defaults: Defaults, depth: int) -> Collection[str]:
        """One end of an edge: a subgraph or a list of nodes. A graph's attribute makes none."""
        if self.take("subgraph") or self.kind == "{":
            inner = _Subgraph()
            if self.kind == _NAME:
                inner = graph.subgraphs.setdefault(self.name(), inner)
            known = len(inner.nodes)
            self.block(inner, defaults, depth + 1)
            graph.nodes |= dict.fromkeys(islice(reversed(inner.nodes), len(inner.nodes) - known))
            return inner.nodes
        nodes = [self.name()]
        if self.take("="):
            self.name()
            return []
        while self.kind in (":", ","):
            is_port = self.kind == ":"
            self.take(":", ",")
            name = self.name()
            if not is_port:
                nodes.append(name)
        for node in nodes:
            if node not in self.nodes:
                self.nodes[node] = dict(self.count_copies(defaults["node"]))
        graph.nodes |= dict.fromkeys(nodes)
        return nodes

    def attributes(self) -> Attributes:
        values = {}
        while self.take("["):
            while not self.take("]"):
                name = self.name()
                values[name] = self.name() if self.take("=") else "true"
                self.take(",", ";")
        return values

    def count_copies(self, values: Attributes, copies: int = 1) -> Attributes:
        """Count copies of these attributes against a limit, so that memory follows file size."""
        self.copies_left -= copies * (1 + len(values))
        if self.copies_left < 0:
            raise self.reading.error(
                "its subgraphs and defaults expand beyond the limit for a DOT file of its size; "
                "write the edges one by one, as CSV"
            )
        return values
