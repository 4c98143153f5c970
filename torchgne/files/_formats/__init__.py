"""Telling the formats apart, by content before name.

To add a format, write a function from its text to a ``Listing`` or a ``Table``, and enter it in
``_PARSERS``, with its opening in ``_OPENINGS``. To refuse one by name, enter it in ``refused.py``.
"""

import re
from collections.abc import Callable

from .._listing import Listing
from .._reading import Reading
from .._table import HeaderTest, Table
from . import refused
from .graphs import lists
from .graphs.adjacency import NETWORKX_BANNER, adjacency_from_table, adjacency_listing
from .graphs.arrows import arrow_listing, has_arrows
from .graphs.dot import dot_listing
from .graphs.gml import gml_listing
from .graphs.market import market_listing
from .graphs.node_link import json_content
from .graphs.pajek import pajek_listing
from .graphs.spatial import spatial_listing
from .graphs.ucinet import dl_listing
from .graphs.xml_graphs import xml_listing
from .security.logs import log_table
from .source import ZIP, decode, read_bytes
from .tables.delimited import text_table, with_cells_on_one_line
from .tables.edge_table import advice_for_nominations, edge_listing
from .tables.ends import edge_header_test
from .tables.matrix import as_matrix

_PARSERS: dict[str, Callable[[Reading, str], Listing | Table]] = {
    "graphml": xml_listing,
    "gexf": xml_listing,
    "gml": gml_listing,
    "pajek": pajek_listing,
    "mtx": market_listing,
    "json": json_content,
    "zeek": log_table,
    "dl": dl_listing,
    "dot": dot_listing,
    "gdf": lists.gdf_listing,
    "tgf": lists.tgf_listing,
    "sif": lists.sif_listing,
    "adjlist": adjacency_listing,
    "arrows": arrow_listing,
    "networkx": lists.networkx_listing,
}
FORMATS = ("edges", "matrix", *_PARSERS)
_HOLD_TABLES = ("json", "zeek")
_HAVE_RELATIONS = ("pajek", "dl", "sif", "json")
_HAVE_OPTION = {
    "sheet": ("workbook",),
    "delimiter": ("text", "adjlist", "sif", "networkx"),
    "header": ("adjlist", "sif"),  # And any table.
    "comments": ("text", "adjlist", "sif", "networkx", "gdf", "arrows"),
}
"""The formats in which each of these options has a meaning. "text" is a delimited table."""

_HEAD = 10_000
"""The characters in which a format must show itself."""
_COMMENTS = r"\A(?>\s+|#.*|//.*|/\*(?s:.*?)\*/)*+"
_OPENINGS = {
    "graphml": r"\A\s*<(\?xml|!|(\w+:)?(graphml|gexf|bom|html|table|Document|RDF|graph)[\s>])",
    "mtx": r"\A\s*%%?MatrixMarket",
    "json": _COMMENTS + r'(\{\s*["}]|\[\s*[\[{])',
    "pajek": r"^[ \t]*\*vertices\s",
    "zeek": r"^#separator\s+\S+$|^#fields(\t|:.*-ip\b|.*\borig_h\b)",
    "dl": r"\A\s*dl[\s,]+(n[rcm]?[\s=]+\d|(format|labels|diagonal)\b|(row|col)\w* labels)",
    "dot": _COMMENTS + r'(strict\s+)?(di)?graph\b\s*("[^"]*"|[^\s{\[]*)\s*\{',
    "gml": r'(^|")[ \t]*graph\s*\[',
    "gdf": _COMMENTS + "(node|edge)def>",
    "networkx": _COMMENTS + r"""\S.*[\s,;|]"?\{(['"].*)?\}"?[ \t]*$""",
    "adjlist": NETWORKX_BANNER,
}


def read_table(reading: Reading, is_header: HeaderTest) -> Table:
    """A node table or an attention table."""
    format, content = _read(reading, None, is_header)
    if isinstance(content, Listing):
        raise reading.error(f"it is a network (format {format}), but a table is needed here")
    return content


def read_listing(reading: Reading, format: str | None) -> Listing:
    """The network in a file of any format."""
    found, content = _read(reading, format, edge_header_test(reading))
    if reading.relation is not None and found not in _HAVE_RELATIONS:
        raise reading.error("--relation is for Pajek, UCINET DL, SIF and SPDX; leave it out")
    _note_unused_options(reading, found, content)
    named = reading.player is not None or reading.neighbor is not None
    if isinstance(content, Listing):
        if named and found != "json":
            raise reading.error("this format has no columns to choose from; see --reverse")
        return content
    if format == "adjlist":
        return adjacency_from_table(content)
    if format == "matrix":
        matrix = as_matrix(content, required=True)
    elif format == "edges" or named:
        matrix = None
    else:
        with advice_for_nominations(content):
            matrix = as_matrix(content, required=False)
    return matrix or edge_listing(content, stated=format == "edges")


def _note_unused_options(reading: Reading, format: str, content: Listing | Table) -> None:
    """Say which options this format has no use for. Releases took them, so they are no error."""
    for name, formats in _HAVE_OPTION.items():
        value = getattr(reading, name)
        is_used = format in formats or (name == "header" and isinstance(content, Table))
        if value is not None and not is_used:
            flag = "--" + (f"no-{name}" if value is False else name)
            what = {"text": "a text table", "workbook": "a workbook"}.get(format)
            reading.caveat(
                "unused option", f"{flag} has no effect on {what or f'the format {format}'}"
            )


def _read(
    reading: Reading, format: str | None, is_header: HeaderTest
) -> tuple[str, Listing | Table]:
    data, extension = read_bytes(reading)
    if data.startswith(ZIP):
        from .tables.workbook import workbook_table

        return "workbook", workbook_table(reading, data, is_header)
    refused.refuse_binary(reading, data)
    text = decode(reading, data)
    del data
    head = text[:_HEAD]
    found = next((name for name, opening in _OPENINGS.items() if _opens(opening, head)), None)
    if format in ("edges", "matrix"):
        found = found if found in _HOLD_TABLES else None
    elif format is not None:
        found = format
    elif found is None and reading.subject == "network":
        if extension not in _PARSERS and (listing := spatial_listing(reading, text, extension)):
            return "gal", listing
        found = extension if extension in _PARSERS else _by_shape(reading, text)
    if found is None:
        return "text", text_table(reading, text, is_header)
    return found, _PARSERS[found](reading, text)


def _opens(opening: str, head: str) -> bool:
    return re.search(opening, head, re.IGNORECASE | re.MULTILINE) is not None


def _by_shape(reading: Reading, text: str) -> str | None:
    """The name of the format, for those that have no opening of their own."""
    head = with_cells_on_one_line(text[:_HEAD])
    refused.refuse_text(reading, head)
    if has_arrows(head):
        return "arrows"
    return "tgf" if lists.is_tgf(reading, text) else None
