"""The spatial weights of GeoDa and PySAL. GAL files are read, and GWT files refused."""

import re

from ..._listing import Edge, Listing, ends_as_nodes, graph_listing
from ..._reading import Reading

_NAMED_HEADER = re.compile(r"\s*0[ \t]+(\d{1,9})[ \t]+(?=.*[^\W\d])\S.*[ \t]\S+[ \t]*\n")
"""0, the number of areas, the map's name, and the variable that holds the ids."""
_BARE_HEADER = re.compile(r"\s*(?:0[ \t]+)?(\d{1,9})[ \t]*\n")
_FIRST_AREA = re.compile(r"\s*\S+[ \t]+\d+[ \t]*\n")
_FIRST_PAIR = re.compile(r"\s*\S+[ \t]+\S+[ \t]+[-+.\deE]+[ \t]*(\n|\Z)")


def spatial_listing(reading: Reading, text: str, extension: str) -> Listing | None:
    """Read a GAL file, in which an area looks at its neighbors. Returns None for other text."""
    named = _NAMED_HEADER.match(text)
    header = named or _BARE_HEADER.match(text)
    if header and named and _FIRST_PAIR.match(text, header.end()):
        raise reading.error(
            "it holds spatial weights as GWT, whose third column is often a distance, and no "
            "influence. Replace its first line with 'source target weight', and say --weight none "
            "if they are distances"
        )
    areas = None
    if header and _FIRST_AREA.match(text, header.end()):
        areas = _areas(text[header.end() :], int(header[1]))
    elif extension != "gal":
        return None
    if areas is None and (named or extension == "gal"):
        raise reading.error(
            "this GAL file is damaged: under its header, each area needs a line with its id and "
            "its number of neighbors, and then a line with that many ids"
        )
    if areas is None:
        return None
    reading.note("format", "spatial weights as GAL: an area looks at the neighbors that it lists")
    edges = [Edge(area, to, {}, False) for area, neighbors in areas.items() for to in neighbors]
    return graph_listing(reading, ends_as_nodes(edges, areas), edges)


def _areas(body: str, size: int) -> dict[str, list[str]] | None:
    """Each area's neighbors; None unless all the counts fit."""
    lines, areas = filter(None, map(str.split, body.split("\n"))), {}
    for area, *count in lines:
        areas[area] = [] if count == ["0"] else next(lines, [])
        if count != [str(len(areas[area]))]:
            return None
    return areas if len(areas) == size else None
