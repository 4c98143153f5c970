"""JSON: parsing it within the limits, and the shapes of it that are tables."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from ..._reading import Reading
from ..._table import Table

Record = dict[str, Any]


def parse_json(reading: Reading, text: str) -> Any:
    """The document. Several in a row, as in JSON Lines, make a list."""
    bare = re.sub(r'"(?:[^"\\]++|\\.)*+"?', "", text).encode(errors="replace")
    brackets = np.frombuffer(re.sub(rb"[^\[\]{}]+", b"", bare), np.uint8)
    depth = np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum()
    reading.check_limit("levels of nesting", int(depth.max(initial=0)))
    decoder, content, documents, position = json.JSONDecoder(), re.compile(r"\S"), [], 0
    try:
        while start := content.search(text, position):
            document, position = decoder.raw_decode(text, start.start())
            documents.append(document)
    except ValueError as error:
        raise reading.error(f"it is not valid JSON: {error}") from None
    return documents[0] if len(documents) == 1 else documents


def as_text(value: Any) -> str:
    """A value as a cell. JSON can spell half a surrogate pair, which is no text."""
    if type(value) is int:
        return str(value)
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if text.isascii() else text.encode(errors="replace").decode()


def json_table(reading: Reading, top: Any) -> Table | None:
    """A list of records or of rows, or pandas' "split" or "table"; None for any other shape."""
    rows: Any = top
    if isinstance(top, dict):
        rows = top.get("data") if "columns" in top or "schema" in top else None
        if rows is None and any(isinstance(value, str) for value in top.values()):
            rows = None if any(isinstance(value, list) for value in top.values()) else [top]
    if not isinstance(rows, list) or not rows:
        return None
    reading.check_limit("edges", len(rows))
    if all(isinstance(row, dict) for row in rows):
        records = [dict(_flattened(row, "")) for row in rows]
        titles = list(dict.fromkeys(chain.from_iterable(records)))
        reading.check_limit("kinds of attribute", len(titles))
        rows = chain([titles], (map(record.get, titles) for record in records))
    elif not all(isinstance(row, list) for row in rows):
        return None
    elif isinstance(top, dict) and isinstance(top.get("columns"), list):
        titles, index = top["columns"], top.get("index")
        if isinstance(index, list) and len(index) == len(rows):
            titles, rows = ["", *titles], [[k, *row] for k, row in zip(index, rows, strict=True)]
        rows = [titles, *rows]
    cells = (["" if value is None else as_text(value).strip() for value in row] for row in rows)
    return Table.of(reading, enumerate(cells))


def _flattened(record: Record, prefix: str) -> Iterator[tuple[str, Any]]:
    """Nested fields under dotted names, as in flow.bytes_toserver."""
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name[:100]}.")
        else:
            yield prefix + name, value
