"""Pajek networks.

networkx keeps one direction for the whole file, and reads nothing past the first section of
edges. Here each section has its own.
"""

import numpy as np

from ._delimited import split_words
from ._listing import Attributes, Edge, Listing, graph_listing
from ._reading import Reading, quoted

_EDGE_SECTIONS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


def pajek_listing(reading: Reading, text: str) -> Listing:
    nodes: list[Attributes] = []
    edges: list[Edge] = []
    sections, section, row = set(), "", 0

    def vertex(word: str) -> int:
        if not (word.isdecimal() and len(word) < 19 and 1 <= int(word) <= len(nodes)):
            raise reading.error(f"{quoted(word)} is not a vertex from 1 to {len(nodes)}", line)
        return int(word)

    for line, content in enumerate(text.split("\n"), 1):
        words = split_words(content)
        if not words or words[0].startswith("%"):
            continue
        if words[0].startswith("*"):
            section, row = words[0].lower(), 0
            if section == "*vertices" and not nodes:
                nodes = [{}] * _vertex_count(reading, words, line)
            elif section not in (*_EDGE_SECTIONS, "*network"):
                reading.note(f"ignored everything from {quoted(words[0])} on line {line}")
                break
            sections.add(section)
        elif section == "*vertices":
            nodes[vertex(words[0]) - 1] = {"label": words[1]} if len(words) > 1 else {}
        elif section == "*matrix":
            row += 1
            if len(words) != len(nodes):
                raise reading.error(f"a row of the matrix needs {len(nodes)} values", line)
            pairs = ((k, word) for k, word in enumerate(words, 1) if word.strip("0."))
            edges += [Edge(str(row), str(k), {"weight": word}, False) for k, word in pairs]
        elif section in _EDGE_SECTIONS:
            listed = section.endswith("list")
            if len(words) < 2 and not listed:
                raise reading.error("an edge needs two vertices", line)
            # A drawing option, such as "c Red", may stand where the weight would.
            weighted = not listed and len(words) > 2 and not (words[2].isalpha() and words[3:])
            values = {"weight": words[2]} if weighted else {}
            source, both_ways = str(vertex(words[0])), section.startswith("*edges")
            for word in words[1 : None if listed else 2]:
                edges.append(Edge(source, str(vertex(word)), values, both_ways))
    if not nodes:
        raise reading.error("a Pajek file starts with *Vertices and their number")
    listing = graph_listing(reading, [(str(k), node) for k, node in enumerate(nodes, 1)], edges)
    listing.is_matrix = "*matrix" in sections and not np.any(listing.both_ways)
    return listing


def _vertex_count(reading: Reading, words: list[str], line: int) -> int:
    if len(words) < 2 or not words[1].isdecimal():
        raise reading.error("*Vertices must be followed by their number, in digits", line)
    reading.check_limit("players", int(words[1][:30]))
    return int(words[1])
