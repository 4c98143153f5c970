"""Pajek networks.

networkx keeps one direction for the whole file, and reads nothing past the first section of
edges. Here each section has its own direction, and belongs to a relation.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from ..._listing import Attributes, Edge, Listing, choose_relations, graph_listing
from ..._reading import Reading, quoted
from ..tables.delimited import split_words

_EDGE_SECTIONS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_RELATION = re.compile(r"\S+?\s*:\s*(\d+)\s*(.*)")
_LINE_WIDTH = "w"
"""A drawing option, which must not pass for the weight."""


@dataclass
class _PajekSection:
    kind: str
    relation: str
    line: int
    rows: list[tuple[int, list[str]]] = field(default_factory=list)


def pajek_listing(reading: Reading, text: str) -> Listing:
    nodes: list[Attributes] = []
    sections: list[_PajekSection] = []
    titles: dict[str, str] = {}
    first_mode, keyword = 0, ""
    for line, content in enumerate(text.split("\n"), 1):
        words = split_words(content)
        if not words or words[0].startswith("%"):
            continue
        if words[0].startswith("*"):
            keyword = words[0].lower().partition(":")[0]
            if keyword == "*vertices" and not nodes:
                size, first_mode = _vertex_counts(reading, words, line)
                nodes = [{}] * size
            elif keyword in _EDGE_SECTIONS:
                # Matrices that follow one another are relations, even without a number.
                again = keyword == "*matrix" and bool(sections) and sections[-1].kind == keyword
                stated = _RELATION.match(content.strip())
                relation = stated[1] if stated else str(len(sections) + 1) if again else "1"
                if stated and stated[2]:
                    titles[relation] = split_words(stated[2])[0]
                sections.append(_PajekSection(keyword, relation, line))
            elif keyword != "*network":
                reading.caveat(
                    "ignored section", f"ignored everything from {quoted(words[0])} on line {line}"
                )
                break
        elif keyword == "*vertices":
            index = int(_vertex(reading, words[0], len(nodes), line)) - 1
            nodes[index] = {"label": words[1]} if len(words) > 1 else {}
        elif keyword in _EDGE_SECTIONS:
            sections[-1].rows.append((line, words))
    if not nodes:
        raise reading.error("a Pajek file starts with *Vertices and their number")

    relations: dict[str, list[Edge]] = {}
    for section in sections:
        if section.kind == "*matrix":
            found = _matrix(reading, section, len(nodes), first_mode)
            relations.setdefault(section.relation, []).extend(found)
        for line, words in section.rows if section.kind != "*matrix" else ():
            # A line may state its own relation, as in "2: 1 3".
            relation = words.pop(0)[:-1] if words[0].endswith(":") else section.relation
            found = _edges(reading, section.kind, words, len(nodes), line)
            relations.setdefault(relation, []).extend(found)
    chosen = choose_relations(reading, [titles.get(k, k) for k in relations], "relations")
    edges = [edge for k, part in enumerate(relations.values()) if k in chosen for edge in part]
    listing = graph_listing(reading, [(str(k), node) for k, node in enumerate(nodes, 1)], edges)
    if first_mode:
        reading.note(
            "two modes",
            f"two-mode: the first {first_mode:,} players are one kind, the rest another",
        )
    has_matrix = any(section.kind == "*matrix" for section in sections)
    listing.is_matrix = has_matrix and not first_mode and not np.any(listing.both_ways)
    return listing


def _vertex_counts(reading: Reading, words: list[str], line: int) -> tuple[int, int]:
    """All the vertices, and those of the first mode, which is 0 in a one-mode network."""
    if len(words) < 2 or not words[1].isdecimal():
        raise reading.error("*Vertices must be followed by their number, in digits", line)
    reading.check_limit("players", size := int(words[1][:30]))
    first_mode = int(words[2][:30]) if len(words) > 2 and words[2].isdecimal() else 0
    return size, first_mode if first_mode < size else 0


def _vertex(reading: Reading, word: str, size: int, line: int) -> str:
    if not (word.isdecimal() and len(word) < 19 and 1 <= int(word) <= size):
        raise reading.error(f"{quoted(word)} is not a vertex from 1 to {size}", line)
    return str(int(word))


def _edges(reading: Reading, kind: str, words: list[str], size: int, line: int) -> list[Edge]:
    is_list = kind.endswith("list")
    if len(words) < (1 if is_list else 2):
        raise reading.error("an edge needs two vertices", line)
    values = {}
    if not is_list and len(words) > 2:
        # Options, such as "c Red", come in pairs, and may stand where the weight would.
        start = 2 if words[2].isalpha() and words[3:] else 3
        values = dict(zip(words[start::2], words[start + 1 :: 2], strict=False))
        values.pop(_LINE_WIDTH, None)
        values |= {"weight": words[2]} if start == 3 else {}
    source, *targets = (_vertex(reading, w, size, line) for w in words[: None if is_list else 2])
    return [Edge(source, target, values, kind.startswith("*edges")) for target in targets]


def _matrix(reading: Reading, section: _PajekSection, size: int, first_mode: int) -> list[Edge]:
    """The edges of a matrix. With two modes, the rows are the first, and the columns the other."""
    height, width = first_mode or size, size - first_mode
    words = [word for _, row in section.rows for word in row]
    if first_mode and len(words) == size * size:
        height, width, first_mode = size, size, 0
    if len(words) != height * width:
        line = next((line for line, row in section.rows if len(row) != width), section.line)
        raise reading.error(f"the matrix needs {height} rows of {width} values", line)
    return [
        Edge(str(k // width + 1), str(first_mode + k % width + 1), {"weight": word}, False)
        for k, word in enumerate(words)
        if word.strip("0.")
    ]
