"""Telling the formats apart, by content before name."""

import re

from ._delimited import text_table
from ._edge_table import edge_header_test, edge_listing
from ._gml import gml_listing
from ._listing import Listing
from ._matrix import market_listing, matrix_listing
from ._node_link import node_link_listing
from ._pajek import pajek_listing
from ._reading import Reading
from ._source import decode, read_bytes
from ._table import HeaderTest, Table
from ._xml_graphs import xml_listing

_PARSERS = {
    "graphml": xml_listing,
    "gexf": xml_listing,
    "gml": gml_listing,
    "pajek": pajek_listing,
    "mtx": market_listing,
    "json": node_link_listing,
}
FORMATS = ("edges", "matrix", *_PARSERS)
_OPENINGS = {
    "graphml": r"\A\s*<(\?xml|!DOCTYPE|!--|graphml|gexf|html)",
    "mtx": r"\A\s*%%?MatrixMarket",
    "json": r'\A\s*(\{\s*["}]|\[\s*[\[{])',
    "pajek": r"^[ \t]*\*vertices\s",
    "gml": r'(^|")[ \t]*graph\s*\[',
}
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as plain xlsx or CSV",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
}


def read_table(reading: Reading, is_header: HeaderTest) -> Table:
    return _table(reading, _content(reading), is_header)


def read_listing(reading: Reading, format: str | None) -> Listing:
    content = _content(reading)
    if isinstance(content, str) and (format := format or _recognize(reading, content)) in _PARSERS:
        return _PARSERS[format](reading, content)
    table = _table(reading, content, edge_header_test(reading))
    matrix = None if format == "edges" else matrix_listing(table, required=format == "matrix")
    return matrix or edge_listing(table)


def _content(reading: Reading) -> str | bytes:
    """Text, or the bytes of a workbook."""
    data = read_bytes(reading)
    for opening, what in _NOT_READ.items():
        if data.startswith(opening):
            raise reading.error(f"it is {what}")
    return data if data.startswith(b"PK\x03\x04") else decode(reading, data)


def _table(reading: Reading, content: str | bytes, is_header: HeaderTest) -> Table:
    if isinstance(content, str):
        return text_table(reading, content, is_header)
    from ._workbook import workbook_table

    return workbook_table(reading, content, is_header)


def _recognize(reading: Reading, text: str) -> str | None:
    for format, opening in _OPENINGS.items():
        if re.search(opening, text[:10_000], re.IGNORECASE | re.MULTILINE):
            return format
    extension = reading.path.name.lower().removesuffix(".gz").rpartition(".")[2]
    return extension if extension in _PARSERS else None
