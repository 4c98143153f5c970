"""Cells that stand where one player should, but name nobody or several."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ... import _names as names
from ..._listing import Edge, Listing, ends_as_nodes, graph_listing
from ..._reading import Reading, counted, listed, quoted
from ..._table import Table
from .ends import Ends

NOBODY = "-"
_NEVER_A_NAME = re.compile(
    r"(?i)[-\u2010-\u2015\u2212]+|n[/.]a\.?|\\N|[(<\[] ?(-*|none|null|n/?a|empty|blank) ?[)>\]]"
)
_SELDOM_A_NAME = re.compile(
    r"(?i:none|null|nil|nan|nothing|nobody|no ?one|unknown|missing|undefined|tb[acd]"
    r"|not applicable|no dep(s|endenc(y|ies)))|NA|[?./*_\u2205]+"
)

_STRONG_MARKS = (";", "|", "\n")
"""Marks that names seldom hold. A comma may divide a list too, but names often hold one."""
_WORD_MARKS = (" and ", "&", "+", "/", " ")
"""Marks that may divide a list, but far more often stand inside one name."""
_BRACKETED = re.compile(r"(?s)\[(.*)\]|\{(.*)\}|c\((.*)\)")
_ITEM = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^,;]+))[\s,;]*""")


def is_placeholder(cell: str) -> bool:
    """Whether the cell stands for nobody, whatever else the file holds."""
    return _NEVER_A_NAME.fullmatch(cell) is not None


def may_be_placeholder(cell: str) -> bool:
    return _SELDOM_A_NAME.fullmatch(cell) is not None


def is_zero_among_names(labels: Collection[str]) -> bool:
    """Whether 0 is the only label that is a number, and so may be a placeholder."""
    return "0" in labels and not any(label.isdecimal() and label != "0" for label in labels)


def placeholders(table: Table, ends: Ends, stated: bool) -> np.ndarray:
    """``[rows, 2]``: whether each end stands for nobody, as a dash or "none" does.

    A word counts only if it keeps to one column, in rows whose other player has no further edge
    there. NA and 0 are always names, as is any word once the user has ``stated`` the format.
    """
    cells = table.cells[:, list(ends)]
    sides = [set(column) for column in cells.T]
    labels = sides[0] | sides[1]
    found = set(filter(is_placeholder, labels))
    words = sorted(filter(may_be_placeholder, labels))
    if is_zero_among_names(labels):
        words.append("0")
    # Where one such word is plainly a player, the others are too.
    for word in () if sides[0].intersection(sides[1], words) else words:
        side = int(word in sides[1])
        rows, others = cells[:, side] == word, cells[:, 1 - side]
        alone = set(others[rows]).isdisjoint(others[~rows])
        if alone and not rows.all() and word not in ("NA", "0") and not stated:
            found.add(word)
        else:
            _note_doubtful_name(table.reading, word)
    if not found:
        return np.zeros(cells.shape, bool)
    nobody = np.frompyfunc(found.__contains__, 1, 1)(cells).astype(bool)
    way_out = " (--format edges keeps words as players)" if found.intersection(words) else ""
    note_placeholders(table.reading, found, int(nobody.sum()), way_out)
    return nobody


def listing_without_placeholders(reading: Reading, labels: list[str], edges: list[Edge]) -> Listing:
    """The listing of a format whose lines are typed by hand, and may have a dash for nobody."""
    if found := [label for label in labels if is_placeholder(label)]:
        nobody = set(found)
        note_placeholders(reading, nobody, len(found), "")
        labels = [label for label in labels if label not in nobody]
        edges = [edge for edge in edges if nobody.isdisjoint(edge[:2])]
    only_named = set(labels).difference(edge.source for edge in edges)
    for word in sorted(filter(may_be_placeholder, only_named)):
        _note_doubtful_name(reading, word)
    return graph_listing(reading, ends_as_nodes([], labels), edges)


def _note_doubtful_name(reading: Reading, word: str) -> None:
    reading.caveat(
        "possible placeholder",
        f"{quoted(word)} is read as a player. If it means nobody, write - in its place",
    )


def note_placeholders(reading: Reading, found: set[str], count: int, way_out: str) -> None:
    reading.caveat(
        "placeholders",
        f"took {listed(sorted(found), 5)} for a placeholder, which makes no edge, in "
        f"{counted(count, 'cell')}{way_out}",
    )


def may_hold_lists(labels: list[str]) -> bool:
    """Whether any label has a bracket or a mark. Most files have none, and need no closer look."""
    text = "".join(labels)
    return any(mark in text for mark in (*_STRONG_MARKS, ",", *_WORD_MARKS, *"[{("))


def with_lists_split(table: Table, ends: Ends, stated: bool) -> tuple[Table, str | None]:
    """The table with a row for each name in a cell such as "db;cache", and one such cell."""
    for column, opposite in (ends[::-1], ends):
        cells = table.cells[:, column]
        lists = find_lists(table.reading, set(cells), set(table.cells[:, opposite]), stated)
        if lists:
            items = [lists.get(cell, [cell]) for cell in cells]
            rows = np.repeat(np.arange(len(table)), list(map(len, items)))
            table = replace(table, cells=table.cells[rows], lines=table.lines[rows])
            table.cells[:, column] = [name for item in items for name in item]
            several = [cell for cell, item in lists.items() if len(item) > 1]
            return table, min(several, default=None)
    return table, None


def find_lists(
    reading: Reading, cells: set[str], opposite: set[str], stated: bool = False
) -> dict[str, list[str]]:
    """The names in each cell that lists several. ``opposite`` has the labels at the other end.

    A mark divides lists if the opposite labels never hold it, and some cell falls into names that
    also stand on their own. With less evidence than that, the file is refused or gets a caveat.
    """
    here, there, known = "\0".join(cells), "\0".join(opposite), cells | opposite
    lists: dict[str, list[str]] = {}
    if not stated and re.search(r"[\[{(]", here) and not any(map(_BRACKETED.fullmatch, opposite)):
        lists = {cell: items for cell in cells if (items := _bracketed_items(cell))}
        # "[core]" alone is a name, and so is a host's address in brackets.
        if not any(len(items) > 1 or re.search("[\"']", cell) for cell, items in lists.items()):
            lists = {}
    for mark in () if lists else (*_STRONG_MARKS, ",", *_WORD_MARKS):
        if mark not in here or (mark in there and mark not in _STRONG_MARKS):
            continue
        marked = sorted(cell for cell in cells if mark in cell and not is_placeholder(cell))
        parts = {cell: _split(cell, re.escape(mark)) for cell in marked}
        if _are_lists(reading, parts, mark, known, mark in there, stated):
            # A column may use several marks, as in "a;b|c".
            marks = {mark, *(other for other in _STRONG_MARKS if other not in there)}
            pattern = "|".join(map(re.escape, marks))
            lists = {cell: _split(cell, pattern) for cell in cells if re.search(pattern, cell)}
            break
    if lists:
        longest = max(sorted(lists), key=lambda cell: len(lists[cell]))
        reading.note(
            "lists",
            f"a cell such as {quoted(longest)} lists players, and makes an edge for each "
            "(--format edges keeps it whole)",
        )
    return lists


def _are_lists(
    reading: Reading,
    parts: dict[str, list[str]],
    mark: str,
    known: set[str],
    at_both_ends: bool,
    stated: bool,
) -> bool:
    """Whether this mark divides the cells into players. If it may or may not, this raises."""
    several = {cell: items for cell, items in parts.items() if len(items) > 1}
    evident = [cell for cell, items in several.items() if known.issuperset(items)]
    if mark in _WORD_MARKS or at_both_ends:
        doubtful, possible = evident, evident
    elif evident and not stated:
        return True
    else:
        uses = Counter(name for items in several.values() for name in set(items))
        # Names such as "Acme, Inc." share their parts without being lists.
        shared = set() if mark == "," else {name for name, count in uses.items() if count > 1}
        named = known | shared
        doubtful = [cell for cell, items in several.items() if not named.isdisjoint(items)]
        possible = list(several)
    if doubtful and not stated:
        raise reading.error(
            f"{quoted(doubtful[0])} may be one name, or a list of several players. If a list, "
            "give each of them a row of its own; if a name, say --format edges"
        )
    if possible:
        reading.caveat(
            "possible lists",
            f"{quoted(possible[0])} is read as one player. If it lists several, give each a row",
        )
    return False


def _split(cell: str, pattern: str) -> list[str]:
    parts = re.split(pattern, cell)
    return list(dict.fromkeys(filter(None, map(names.clean_label, parts)))) or [NOBODY]


def _bracketed_items(cell: str) -> list[str]:
    """The items of a list as JSON, Python, SQL or R write it; none if the cell is no such list."""
    if (match := _BRACKETED.fullmatch(cell)) is None or re.match(r"""\{\s*["'][^"']*["']:""", cell):
        return []
    items = ("".join(groups).strip() for groups in _ITEM.findall("".join(match.groups(""))))
    return list(dict.fromkeys(filter(None, items))) or [NOBODY]
