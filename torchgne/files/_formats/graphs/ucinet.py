"""UCINET's DL: full and half matrices, edge lists and node lists, of one mode."""

import re
from dataclasses import dataclass, field

import numpy as np

from ...._core import GameError
from ..._listing import Edge, Listing, choose_relations, ends_as_nodes, graph_listing
from ..._numbers import is_missing
from ..._reading import Reading, quoted

_WORD = re.compile(r'"([^"\n]*)"|([^\s,"]+)')
_DATA = re.compile(r"(?i)\bdata\s*:")
_EMBEDDED = re.compile(r"(?i)\b(?:(row|col)\w*\s+)?labels\s+embedded\b:?")
_LABELS = re.compile(r"(?i)\b(?:(row|col|matrix|level)(?:umn)?\s+)?labels\s*:")
_SETTING = re.compile(r"(?i)\b(n[rcm]?|format|diagonal)\b[\s=]+(\w+)")
_SHORT_FORMS = {"fm": "fullmatrix", "lh": "lowerhalf", "uh": "upperhalf"}
_SHORT_FORMS |= {"el1": "edgelist1", "nl1": "nodelist1"}
_MATRICES = ("fullmatrix", "lowerhalf", "upperhalf")
_WAY_OUT = "In UCINET, export a one-mode network as a full matrix or as edgelist1"


@dataclass
class _DlHeader:
    size: int
    matrices: int
    format: str
    diagonal: bool
    embedded: set[str]
    """The sides, "row" or "col", whose labels stand among the data."""
    labels: dict[str, list[str]] = field(default_factory=dict)


def dl_listing(reading: Reading, text: str) -> Listing:
    parts = _DATA.split(text, maxsplit=1)
    if len(parts) < 2:
        raise _error(reading, "it has no line DATA:")
    header, data = _header(reading, parts[0]), parts[1]
    rows = header.labels.get("row", [])
    if header.format in _MATRICES:
        relations, rows = _matrices(reading, header, _words(data))
        named = [list[str]() for _ in relations]
    else:
        lists = [_list(reading, header, part) for part in re.split(r"(?m)^[ \t]*[!|]", data)]
        relations, named = [edges for edges, _ in lists], [labels for _, labels in lists]
        relations = relations if relations[-1] or len(relations) == 1 else relations[:-1]
    titles = header.labels.get("matrix", [])
    titles = (
        titles if len(titles) == len(relations) else [str(k + 1) for k in range(len(relations))]
    )
    chosen = choose_relations(reading, titles, "matrices in UCINET's DL format")
    edges = [edge for k in sorted(chosen) for edge in relations[k]]
    declared = rows or ([] if header.embedded else _numbers(header.size))
    # A player stays who has no edge, or has edges only in another relation.
    in_order = sorted(range(len(named)), key=lambda k: k not in chosen)
    nodes = ends_as_nodes(edges, [*declared, *(label for k in in_order for label in named[k])])
    if len(nodes) < header.size:
        reading.caveat(
            "unnamed players", f"N={header.size:,}, but only {len(nodes):,} players are named"
        )
    if len(set(rows)) < len(rows) or len(nodes) > header.size:
        raise _error(reading, f"N={header.size}, but it has {len(nodes)} different labels")
    listing = graph_listing(reading, nodes, edges)
    listing.is_matrix = header.format == "fullmatrix"
    return listing


def _error(reading: Reading, cause: str) -> GameError:
    return reading.error(f"this UCINET DL file cannot be read: {cause}")


def _words(text: str) -> list[str]:
    return [bare or inside for inside, bare in _WORD.findall(text)]


def _labels(text: str, count: int) -> list[str]:
    """Split a list of labels. Those with spaces may be quoted, or set off by lines or commas."""
    whole = [part.strip(' \t"') for part in re.split("[\n,]", text) if part.strip()]
    return whole if len(whole) == count != len(_words(text)) else _words(text)


def _numbers(size: int) -> list[str]:
    return [str(k + 1) for k in range(size)]


def _header(reading: Reading, text: str) -> _DlHeader:
    sides = [side.lower() for side in _EMBEDDED.findall(text)]
    embedded = {"row", "col"} if "" in sides else set(sides)
    settings_text, *lists = _LABELS.split(_EMBEDDED.sub(" ", text))
    # A setting may follow a list of labels, where only its equals sign tells it from a label.
    late = re.compile(r"(?i)\b(?:n[rcm]?|format|diagonal)\s*=\s*\w+")
    settings_text += " " + " ".join(late.findall(" ".join(lists[1::2])))
    settings = {name.lower(): value.lower() for name, value in _SETTING.findall(settings_text)}
    counts = [settings.get(name, settings.get("n", "")) for name in ("nr", "nc")]
    counts.append(settings.get("nm", "1"))
    if not all(count.isdecimal() and int(count[:30]) for count in counts):
        raise _error(reading, "it needs N= and the number of players")
    size, width, matrices = (int(count[:30]) for count in counts)
    reading.check_limit("players", size)
    format = settings.get("format", "fullmatrix")
    format = _SHORT_FORMS.get(format, format)
    header = _DlHeader(size, matrices, format, settings.get("diagonal") != "absent", embedded)
    for whose, words in zip(lists[::2], lists[1::2], strict=True):
        kind = (whose or "").lower().replace("level", "matrix")
        labels = _labels(late.sub("", words), matrices if kind == "matrix" else size)
        header.labels |= dict.fromkeys([kind] if kind else ["row", "col"], labels)
    known = [header.labels[side] for side in ("row", "col") if side in header.labels]
    if size != width or format.endswith("2") or (known and {*known[0]} != {*known[-1]}):
        raise _error(reading, f"it is two-mode. {_WAY_OUT}, or write its edges as CSV")
    if format not in (*_MATRICES, "edgelist1", "nodelist1"):
        raise _error(reading, f"the format {quoted(format)} is not read. {_WAY_OUT}")
    if any(len(labels) != size for labels in known):
        raise _error(reading, f"N={size}, but it has {len(known[0])} labels")
    if known:
        header.labels = {"row": known[0], "col": known[-1]} | header.labels
    return header


def _matrices(
    reading: Reading, header: _DlHeader, words: list[str]
) -> tuple[list[list[Edge]], list[str]]:
    """The edges of each matrix, and the players' labels."""
    size, half, skip = header.size, header.format != "fullmatrix", int(not header.diagonal)
    values = (size * (size + 1) // 2 if half else size * size) - skip * size
    needed = header.matrices * (values + size * len(header.embedded))
    if len(words) != needed or not values:
        raise _error(reading, f"its header calls for {needed:,} entries, but it has {len(words):,}")
    stream, relations = iter(words), []
    for _ in range(header.matrices):
        rows = list(header.labels.get("row") or _numbers(size))
        columns = list(header.labels.get("col") or rows)
        if "col" in header.embedded:
            columns = [next(stream) for _ in range(size)]
        entries = []
        for i in range(size):
            if "row" in header.embedded:
                rows[i] = next(stream)
            span = {"lowerhalf": range(i + 1), "upperhalf": range(i, size)}.get(header.format)
            cells = ((j, next(stream)) for j in span or range(size) if j != i or not skip)
            entries += [
                (i, j, word) for j, word in cells if word.strip("0.") and not is_missing(word)
            ]
        if len(header.embedded) == 1 and not header.labels.get("row"):
            rows = columns = rows if "row" in header.embedded else columns
        if not np.array_equal(sorted(rows), sorted(columns)):
            raise _error(reading, f"its rows and columns have other labels. {_WAY_OUT}")
        relations.append([Edge(rows[i], columns[j], {"weight": w}, half) for i, j, w in entries])
    return relations, rows


def _list(reading: Reading, header: _DlHeader, text: str) -> tuple[list[Edge], list[str]]:
    """The edges of an edge list or a node list, and the labels that it names, in order."""
    labels = header.labels.get("row")

    def label(word: str) -> str:
        if header.embedded:
            return word
        if not (word.isdecimal() and 1 <= int(word[:30]) <= header.size):
            raise _error(reading, f"{quoted(word)} is not a player from 1 to {header.size}")
        return labels[int(word) - 1] if labels else str(int(word))

    edges, named = [], list[str]()
    for words in filter(None, map(_words, text.split("\n"))):
        if header.embedded:
            named += words if header.format == "nodelist1" else words[:2]
        if header.format == "nodelist1":
            edges += [Edge(label(words[0]), label(word), {}, False) for word in words[1:]]
        elif len(words) in (2, 3):
            values = {"weight": words[2]} if words[2:] else {}
            edges.append(Edge(label(words[0]), label(words[1]), values, False))
        elif len(words) > 3:
            raise _error(reading, f"{quoted(' '.join(words))} is not two players and a value")
    return edges, named
