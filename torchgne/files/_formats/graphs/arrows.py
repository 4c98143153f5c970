"""Edges as people type them: a -> b."""

import re

from ..._listing import Attributes, Edge, Listing
from ..._reading import Reading, counted, quoted
from ..tables.end_cells import listing_without_placeholders
from ..tables.ends import named_ends
from .lists import data_lines

_ARROW = re.compile(r"(<-{1,2}>|<=>|↔|-{1,2}>|=>|→|<-{1,2}|←|(?<=\s)--(?=\s))")
_WEIGHTED = re.compile(r"(.*?[^ :,])(?: ?[,:] | ?,| )(-?[\d.]++(?:[eE][+-]?\d++)?)")
_WORD = r'[^ "\[\]{},;|]+'
_LABEL = re.compile(rf'{_WORD}(?: {_WORD})*|"[^"]+"')
_TO_CSV = "write the edges as CSV under the header source,target,weight"

_ArrowLine = tuple[int, list[str]]
"""A line's number, and its labels with an arrow between each two."""


def has_arrows(head: str) -> bool:
    """Whether most lines have an arrow where a table would have its first separator."""
    lines = [line for line in head.split("\n") if line.strip() and not line.startswith("#")]
    parts = [_ARROW.split(line, maxsplit=1) for line in lines]
    found = [p for p in parts if p[1:] and p[0].strip() and not re.search(r"[,;|\t]", p[0].strip())]
    return 2 * len(found) > len(lines)


def arrow_listing(reading: Reading, text: str) -> Listing:
    """Read lines of arrows, with chains, <- and <->, and a weight if every edge has one."""
    rows = [
        (number, [" ".join(part.split()) for part in _ARROW.split(line.removesuffix(";"))])
        for number, line in data_lines(reading, text)
    ]
    start = next((k for k, (_, parts) in enumerate(rows) if parts[1:]), 0)
    if rows[start + 1 :] and named_ends(header := rows[start][1][::2]):
        start += not any({*header} & {*parts} for _, parts in rows[start + 1 :])
    if start:
        reading.note(
            "title rows", f"skipped {counted(start, 'title row')}, from {quoted(rows[0][1][0])}"
        )
    rows, players, edges = rows[start:], list[str](), []
    for (number, parts), values in zip(rows, _take_weights(reading, rows), strict=True):
        for label in parts[::2]:
            # Several numbers are columns of a listing, such as a flow's packets and bytes.
            if not _LABEL.fullmatch(label) or ": " in label or re.search(r" [\d.]+ ", label):
                raise reading.error(f"{quoted(label)} is no label for an arrow; {_TO_CSV}", number)
        if not parts[1:] and " " in parts[0]:
            raise reading.error(f"{quoted(parts[0])} has no arrow; {_TO_CSV}", number)
        labels = [label.strip('"') for label in parts[::2]]
        players += labels
        for left, arrow, right in zip(labels, parts[1::2], labels[1:], strict=False):
            backward, forward = arrow[0] in "<←↔", arrow[-1] in ">→↔"
            ends = (right, left) if backward and not forward else (left, right)
            edges.append(Edge(*ends, values, both_ways=backward == forward))
    return listing_without_placeholders(reading, players, edges)


def _take_weights(reading: Reading, rows: list[_ArrowLine]) -> list[Attributes]:
    """Remove the number that ends each row, unless it belongs to the label, as in "node 2"."""
    found = [_WEIGHTED.fullmatch(parts[-1]) for _, parts in rows]
    if not any(found) or any(_WEIGHTED.fullmatch(parts[0]) for _, parts in rows):
        return [{}] * len(rows)
    weights, seen = list[Attributes](), set()
    for (number, parts), match in zip(rows, found, strict=True):
        if parts[1:] and (match is None or parts[3:]):
            raise reading.error(f"only some arrows have a weight; {_TO_CSV}", number)
        if match is not None:
            parts[-1] = match[1]
            if tuple(parts) in seen:
                cause = f"the number in {quoted(match[0])} may be a weight or part of the label"
                raise reading.error(f"{cause}; {_TO_CSV}", number)
            seen.add(tuple(parts))
        weights.append({} if match is None else {"weight": match[2]})
    return weights
