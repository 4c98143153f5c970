"""Logs that name their columns in a line ``#fields``: Zeek's, and the W3C's extended format."""

import re
from collections.abc import Iterator

from ..._reading import Reading
from ..._table import Table


def log_table(reading: Reading, text: str) -> Table:
    reading.check_limit("edges", text.count("\n"))
    return Table.of(reading, _rows(reading, text))


def _rows(reading: Reading, text: str) -> Iterator[tuple[int, list[str]]]:
    """The fields, and then each record. Nothing is quoted, and what is unset becomes "-"."""
    separator, unset, fields = "\t", "-", None
    # Labelled data sets, such as IoT-23, add columns that are set off by spaces.
    has_added_labels = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip(" ")
        if not line.strip():
            continue
        if not line.startswith("#"):
            if fields is None:
                continue
            cells = line.rstrip("\t").split(separator) if separator in line else line.split()
            if len(cells) < len(fields) and has_added_labels:
                cells[-1:] = cells[-1].split()
            if len(cells) != len(fields):
                cause = f"{len(cells)} cells, but #fields has {len(fields)}"
                raise reading.error(f"{cause}. If the log was cut short, delete this line", number)
            yield (
                number,
                ["-" if cell == unset else cell for cell in cells] if unset != "-" else cells,
            )
        elif stated := re.match(r"#separator\s+(?:\\x([0-9a-fA-F]{2})|(\S+))", line):
            separator = stated[2] or chr(int(stated[1], 16))
        elif line.startswith("#unset_field"):
            unset = line.removeprefix("#unset_field").replace(separator, "", 1).strip()
        elif re.match(r"(?i)#fields\b", line):
            named = line.replace(separator, " ").split()[1:]
            has_added_labels = " " in line.rstrip().rpartition(separator)[2]
            if fields is None:
                yield number, list(fields := named)
            elif named != fields:
                raise reading.error("the #fields change here; split the log at this line", number)
    if fields is None:
        raise reading.error("a Zeek log needs a line #fields")
