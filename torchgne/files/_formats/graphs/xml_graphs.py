"""XML: parsing it within the limits, and GraphML and GEXF.

networkx refuses graphs that mix directed and undirected edges, drops parallel edges that share
an id, and ignores declared defaults. So this walks the parsed XML itself.
"""

import io
import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from ..._listing import Attributes, Edge, Listing, graph_listing
from ..._reading import Reading
from ..refused import xml_refusal
from ..security.sbom import cyclonedx_xml


def xml_listing(reading: Reading, text: str) -> Listing:
    root = _parse(reading, text)
    parsers = {"graphml": _graphml, "gexf": _gexf, "bom": cyclonedx_xml}
    if root.tag not in parsers:
        raise reading.error(xml_refusal(root.tag))
    if root.tag != "bom" and len(graphs := root.findall("graph")) != 1:
        raise reading.error(f"it holds {len(graphs)} graphs; a file must hold one")
    if root.find(".//hyperedge") is not None:
        raise reading.error("it has hyperedges, but influence is between pairs")
    try:
        return parsers[root.tag](reading, root)
    except KeyError as error:
        raise reading.error(f"an element lacks its attribute {error}") from None


def _parse(reading: Reading, text: str) -> Element:
    """The tree, without namespaces, which differ between versions and are often wrong."""
    # The text is already decoded, so its declaration no longer applies.
    content = io.StringIO(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    depth = 0
    try:
        for event, element in iterparse(content, events=("start", "end")):
            depth += 1 if event == "start" else -1
            reading.check_limit("levels of nesting", depth)
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise reading.error("it declares XML entities, which are not allowed") from None
    except ParseError as error:
        if re.match(r"(?i)\s*<(!DOCTYPE )?html", text):
            raise reading.error(xml_refusal("html")) from None
        raise reading.error(f"it is not well-formed XML: {error}") from None
    return element


def _graphml(reading: Reading, root: Element) -> Listing:
    titles: Attributes = {}
    defaults: dict[str, Attributes] = {"node": {}, "edge": {}}
    for key in root.findall("key"):
        title = titles[key.attrib["id"]] = key.get("attr.name", key.attrib["id"])
        for kind, values in defaults.items():
            if key.get("for", "all") in (kind, "all") and key.findtext("default"):
                values[title] = key.findtext("default", "")

    def attributes(element: Element) -> Attributes:
        values = dict(defaults[element.tag])
        for data in element.findall("data"):
            if drawn := data.findtext(".//NodeLabel"):
                values.setdefault("label", drawn)
            elif data.text and not data.text.isspace():
                values[titles.get(data.attrib["key"], data.attrib["key"])] = data.text
        return values

    edges = []
    for graph in root.iter("graph"):
        default = {"directed": False, "undirected": True}.get(graph.get("edgedefault", "").lower())
        for edge in graph.findall("edge"):
            own = edge.get("directed")
            both_ways = default if own is None else own.lower() in ("false", "0")
            edges.append(
                Edge(edge.attrib["source"], edge.attrib["target"], attributes(edge), both_ways)
            )
    nodes = [(node.attrib["id"], attributes(node)) for node in root.iter("node")]
    return graph_listing(reading, nodes, edges)


def _gexf(reading: Reading, root: Element) -> Listing:
    titles: dict[tuple[str, str], str] = {}
    defaults: dict[str, Attributes] = {"node": {}, "edge": {}}
    for group in root.iter("attributes"):
        for item in group.findall("attribute"):
            kind, name = group.get("class", "node"), item.attrib["id"]
            title = item.get("title", name)
            # Gephi declares a weight that changes as "Weight". It overrides the edge's own.
            is_weight = kind == "edge" and "weight" in (name, title.lower())
            titles[kind, name] = "weight" if is_weight else title
            if item.findtext("default"):
                defaults[kind][titles[kind, name]] = item.findtext("default", "")

    def attributes(element: Element, inline: str) -> Attributes:
        values: Attributes = {}
        for item in sorted(element.findall("attvalues/attvalue"), key=_start):
            name = item.get("for") or item.attrib["id"]
            title = titles.get((element.tag, name), name)
            if title in values:
                reading.caveat(
                    "dynamic attribute", f"{title!r} changes over time; its last value is used"
                )
            values[title] = item.attrib["value"]
        own = {inline: element.attrib[inline]} if inline in element.attrib else {}
        return defaults[element.tag] | own | values

    default = next(root.iter("graph")).get("defaultedgetype", "undirected")
    edges = [
        Edge(
            edge.attrib["source"],
            edge.attrib["target"],
            attributes(edge, "weight"),
            edge.get("type", default).lower() != "directed",
        )
        for edge in root.iter("edge")
    ]
    nodes = [(node.attrib["id"], attributes(node, "label")) for node in root.iter("node")]
    return graph_listing(reading, nodes, edges)


def _start(value: Element) -> tuple[float, str]:
    """A key that sorts GEXF's values by when they begin, be that a number or an ISO date."""
    start = value.get("start") or value.get("startopen") or value.get("timestamp") or "-inf"
    try:
        return float(start), ""
    except ValueError:
        return 0.0, start
