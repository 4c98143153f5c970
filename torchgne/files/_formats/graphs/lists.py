"""Small formats with a line for each edge or player: networkx's lists, SIF, TGF and GDF."""

import ast
import re
from collections.abc import Iterator

from ..._listing import (
    Attributes,
    Edge,
    Listing,
    choose_relations,
    ends_as_nodes,
    graph_listing,
)
from ..._numbers import answers_as_digits, looks_numeric
from ..._reading import Reading, quoted
from ..tables.delimited import chosen_delimiter, split_line
from ..tables.end_cells import listing_without_placeholders

_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)")
_GDF_CELL = re.compile(r"""\s*(?:'([^']*)'\s*|"([^"]*)"\s*|([^,]*))(?:,|$)""")
_GDF_TYPE = re.compile(r"(?i)\s(varchar|double|float|\w*int(eger)?|bool(ean)?|long)(\(\d+\))?$")
_LONGEST_DICTIONARY = 10_000
"""Python's own parser is safe only on short input."""


def data_lines(reading: Reading, text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither empty nor comments."""
    reading.check_limit("edges", text.count("\n"))
    for number, line in enumerate(text.split("\n"), 1):
        if (line := line.strip()) and (reading.comments is False or not line.startswith("#")):
            yield number, line


def filled_cells(line: str, delimiter: str) -> list[str]:
    return list(filter(None, split_line(line, delimiter)))


def multiline_listing(reading: Reading, lines: list[tuple[int, str]]) -> Listing:
    """Read networkx's multiline adjacency list: a player and a count, then a line per neighbor."""
    players, edges, due = list[str](), [], 0
    for number, line in lines:
        if due and line.endswith("}"):
            neighbor, values = _with_dictionary(reading, line, number)
            edges.append(Edge(players[-1], neighbor, values))
            due -= 1
        elif not due and (head := re.fullmatch(r"(.+)[\s,;|](\d{1,9})", line)):
            players.append(head[1])
            due = int(head[2])
        else:
            raise reading.error(
                "this line does not fit networkx's multiline adjacency list", number
            )
    if due:
        raise reading.error("networkx's multiline adjacency list is cut short")
    return graph_listing(reading, ends_as_nodes(edges, players), edges)


def networkx_listing(reading: Reading, text: str) -> Listing:
    """Read what networkx's ``write_edgelist`` writes by default: a b {'weight': 2}."""
    lines = list(data_lines(reading, text))
    if lines and not lines[0][1].endswith("}"):
        return multiline_listing(reading, lines)
    parsed = [(number, *_with_dictionary(reading, line, number)) for number, line in lines]
    heads = [head for _, head, _ in parsed]
    marks = [mark for mark in "\t;,|" if all(mark in head for head in heads)]
    delimiter, edges = chosen_delimiter(reading) or next(iter(marks), " "), []
    for number, head, values in parsed:
        ends = filled_cells(head, delimiter)
        if len(ends) != 2 or ends[0].count("(") != ends[0].count(")"):
            raise reading.error(
                f"{quoted(head)} is not two labels. networkx's edge list cannot hold labels with "
                "spaces; write the graph with write_graphml",
                number,
            )
        edges.append(Edge(ends[0], ends[1], values))
    return graph_listing(reading, ends_as_nodes(edges), edges)


def _with_dictionary(reading: Reading, line: str, number: int) -> tuple[str, Attributes]:
    """What stands before the Python dictionary that ends the line, and its content."""
    head, brace, rest = line.removesuffix('"').partition("{")
    literal = _NUMPY_SCALAR.sub(r"\1", brace + rest[:_LONGEST_DICTIONARY])
    depth = 0
    for bracket in re.findall(r"[(\[{}\])]", literal):
        depth += 1 if bracket in "([{" else -1
        reading.check_limit("levels of nesting", depth)
    try:
        values = {} if literal == "{}" else ast.literal_eval(literal)
        return head.rstrip('"').rstrip(" \t,;|"), {str(k): str(v) for k, v in values.items()}
    except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError, MemoryError):
        raise reading.error(
            "networkx's edge list needs a dict of plain values at the end of each line. Write "
            "the graph with write_weighted_edgelist",
            number,
        ) from None


def sif_listing(reading: Reading, text: str) -> Listing:
    """Read Cytoscape's SIF: a player, a kind of interaction, and neighbors on each line."""
    lines = list(data_lines(reading, text))[1 if reading.header else 0 :]
    delimiter = chosen_delimiter(reading) or ("\t" if "\t" in text else " ")
    if delimiter == " " and all(line.count(",") > 1 for _, line in lines):
        delimiter = ","
    players, kinds = [], dict[str, list[Edge]]()
    for number, line in lines:
        cells = filled_cells(line, delimiter)
        if len(cells) == 2:
            raise reading.error("SIF needs a player, a kind of interaction, and a neighbor", number)
        players += cells[:1] + cells[2:]
        if cells[2:]:
            kinds.setdefault(cells[1], []).extend(Edge(cells[0], to, {}) for to in cells[2:])
    chosen = choose_relations(reading, list(kinds), "kinds of interaction, or relations, in SIF")
    edges = [edge for k, part in enumerate(kinds.values()) if k in chosen for edge in part]
    return listing_without_placeholders(reading, players, edges)


def _tgf_halves(text: str) -> list[list[list[str]]]:
    """The words of the nodes and of the edges, which a lone # divides. A label is one word."""
    halves = re.split(r"(?m)^[ \t]*#[ \t]*$", text, maxsplit=1)
    return [
        [line.strip().split(None, words) for line in half.split("\n") if line.strip()]
        for words, half in enumerate(halves, 1)
    ]


def is_tgf(reading: Reading, text: str) -> bool:
    """Whether the rows above a lone # declare the ids below it. If not, # is an empty comment."""
    if "#" not in text or text.lstrip().startswith(("#", "%")):
        return False
    if not re.search(r"(?m)^[ \t]*#[ \t]*$", text):
        return False
    nodes, edges = _tgf_halves(text)
    ids = {words[0] for words in nodes}
    if len(ids) < len(nodes) or any(len(words) < 2 for words in edges):
        return False
    if not edges:
        return all(words[0].isdecimal() and not words[-1].isdecimal() for words in nodes)
    if not ids.issuperset(end for words in edges for end in words[:2]):
        return False
    if all(len(words) > 1 and words[1].split()[0] in ids - {words[0]} for words in nodes[:100]):
        raise reading.error("it may be TGF or a list of edges. Say --format tgf or --format edges")
    return True


def tgf_listing(reading: Reading, text: str) -> Listing:
    reading.check_limit("edges", text.count("\n"))
    halves = _tgf_halves(text)
    if len(halves) < 2 or any(len(words) < 2 for words in halves[1]):
        raise reading.error("TGF needs its nodes, a line with #, and then two ids on each line")
    nodes = [(words[0], {"label": words[1].strip('"')} if words[1:] else {}) for words in halves[0]]
    # An edge has one field for anything. It is the weight if it is always a number.
    texts = [words[2] for words in halves[1] if words[2:]]
    name = "weight" if all(map(looks_numeric, texts)) else "label"
    edges = [Edge(w[0], w[1], {name: w[2]} if w[2:] else {}) for w in halves[1]]
    return graph_listing(reading, nodes, edges)


def gdf_listing(reading: Reading, text: str) -> Listing:
    """Read the GDF of GUESS and Gephi: two tables, under ``nodedef>`` and ``edgedef>``."""
    nodes, edges, titles, defaults, kind = [], [], list[str](), dict[str, str](), ""
    for number, line in data_lines(reading, text):
        if start := re.match(r"(?i)(node|edge)def>", line):
            kind, (titles, defaults) = start[1].lower(), _gdf_columns(line[start.end() :])
            reading.check_limit("kinds of attribute", len(titles))
            continue
        cells = ["".join(groups).strip() for groups in _GDF_CELL.findall(line)]
        keys = 1 if kind == "node" else 2
        if not kind or len(cells) < keys or not all(cells[:keys]) or any(cells[len(titles) :]):
            raise reading.error(f"this line does not fit GDF's {len(titles)} columns", number)
        values = defaults | {t: c for t, c in zip(titles[keys:], cells[keys:], strict=False) if c}
        if kind == "node":
            nodes.append((cells[0], values))
        else:
            directed = answers_as_digits([values.pop("directed", "")])[0]
            edges.append(Edge(cells[0], cells[1], values, directed == "0" if directed else None))
    return graph_listing(reading, nodes or ends_as_nodes(edges), edges)


def _gdf_columns(definition: str) -> tuple[list[str], Attributes]:
    """The titles and the defaults, from columns such as "weight DOUBLE default 1"."""
    titles, defaults = [], {}
    for column in definition.split(","):
        typed, *default = re.split(r"(?i)\sdefault\s", column, maxsplit=1)
        titles.append(_GDF_TYPE.sub("", typed.strip()).strip("'\" "))
        if default:
            defaults[titles[-1]] = default[0].strip("'\" ")
    return titles, defaults
