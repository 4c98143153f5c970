"""JSON: parsing it within the limits, and the shapes of it that are tables."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ... import _names as names
from ..._reading import Reading
from ..._table import Table
from .ends import named_ends

Record = dict[str, Any]
_ALWAYS_DENSE = 1_000_000
"""A table of up to this many cells holds them all, empty or not."""
_RARE = 1 / 10
"""A key is rare if less than this share of the records has it."""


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
        return _record_table(reading, [dict(_flattened(row, "")) for row in rows])
    if not all(isinstance(row, list) for row in rows):
        return None
    if isinstance(top, dict) and isinstance(top.get("columns"), list):
        titles, index = top["columns"], top.get("index")
        if isinstance(index, list) and len(index) == len(rows):
            titles, rows = ["", *titles], [[k, *row] for k, row in zip(index, rows, strict=True)]
        rows = [titles, *rows]
    return Table.of(reading, enumerate(list(map(_cell, row)) for row in rows))


def _cell(value: Any) -> str:
    return "" if value is None else as_text(value).strip()


def _record_table(reading: Reading, records: list[Record]) -> Table:
    """A column for each key. In a large table, rare keys are held apart to save memory."""
    uses = Counter(chain.from_iterable(records))
    reading.check_limit("kinds of attribute", len(uses))
    rare: dict[str, dict[int, str]] = {}
    if len(records) * len(uses) > _ALWAYS_DENSE:
        needed = _needed_titles(reading, list(uses))
        seldom = (title for title, count in uses.items() if count < _RARE * len(records))
        rare = {title: {} for title in seldom if title not in needed}
    for line, record in enumerate(records if rare else (), 1):
        for title in filter(rare.__contains__, record):
            rare[title][line] = _cell(record[title])
    titles = [title for title in uses if title not in rare]
    rows: Any = chain([titles], (map(record.get, titles) for record in records))
    table = Table.of(reading, enumerate(list(map(_cell, row)) for row in rows))
    table.sparse = {title: pd.Series(cells, dtype=object) for title, cells in rare.items()}
    return table


def _needed_titles(reading: Reading, titles: list[str]) -> set[str]:
    """The titles that a reader may look for, or that the user names or counts up to."""
    given = [name for name in (reading.player, reading.neighbor, reading.weight) if name]
    given += [term for name in given for terms in names.sums_meant_by(name) for term in terms]
    keys = {*names.MEANINGFUL, *map(names.key, given)}
    counted_to = max((int(name[:9]) for name in given if name.isdecimal()), default=0)
    return {
        *titles[:counted_to],
        *(title for title in titles if names.key(title) in keys),
        *(titles[end] for ends, _ in named_ends(titles) for end in ends),
    }


def _flattened(record: Record, prefix: str) -> Iterator[tuple[str, Any]]:
    """Nested fields under dotted names, as in flow.bytes_toserver."""
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name[:100]}.")
        else:
            yield prefix + name, value
