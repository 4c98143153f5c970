"""Splitting text into a table: finding the separator, and telling comments from labels."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from ..._numbers import looks_numeric
from ..._reading import Reading, counted, quoted
from ..._table import HEAD_ROWS, HeaderTest, Table

_SPACE = " "
_DELIMITERS = ("\t", ";", ",", "|", _SPACE)
_NAMED = {"tab": "\t", "\\t": "\t", "space": _SPACE}
_SAMPLE_ROWS = 200
_LONGEST_SAMPLE = 100_000
"""How many characters of a line are sampled; below the csv module's limit for a field."""
_TOKEN = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_QUOTED_CELL = re.compile(r'(?m)(?:^|(?<=[,;|\t])) *+"(?:[^"]++|"")*+"(?= *+(?:[,;|\t]|$))')
_PLAIN_COMMENT = re.compile(r"\s*[#%]([\s#%]|$)")


def text_table(reading: Reading, text: str, is_header: HeaderTest) -> Table:
    reading.check_limit("edges", text.count("\n"))
    lines = text.split("\n")
    delimiter = chosen_delimiter(reading)
    if stated := re.fullmatch(r'"?sep=([^"])"?', lines[0]):
        delimiter, lines[0] = delimiter or stated[1], ""
    whole = lines if '"' not in text else with_cells_on_one_line("\n".join(lines)).split("\n")
    marked = [k for k, line in enumerate(whole) if line.lstrip().startswith(("#", "%"))]
    sample = _sample(whole, set(marked)) or _sample(whole, set())
    delimiter = delimiter or _find_delimiter(sample, is_header)
    comments = _remove_comments(reading, lines, marked, delimiter, sample, is_header)
    table = Table.of(reading, _rows(reading, lines, delimiter))
    table.delimiter, table.comments = delimiter, comments
    table.quotes_row_names = all(re.match(r'"\d+"\W[^"]', line) for line in sample[1:])
    return table


def with_cells_on_one_line(text: str) -> str:
    """The text with each row on the line where it starts, though its quoted cells have breaks."""
    if not any(line.count('"') % 2 for line in text.split("\n")):
        return text
    # No decoded text holds a NUL, so it can stand for the breaks inside cells.
    rows = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\0"), text).split("\n")
    return "\n".join(row.replace("\0", " ") + "\n" * row.count("\0") for row in rows)


def chosen_delimiter(reading: Reading) -> str | None:
    delimiter = _NAMED.get(reading.delimiter or "", reading.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r'):
        raise reading.error(f"--delimiter must be one character, tab or space, not {delimiter!r}")
    return delimiter


def _sample(lines: list[str], left_out: set[int]) -> list[str]:
    sample = []
    for k, line in enumerate(lines):
        if k not in left_out and line.strip(" \t,;"):
            sample.append(line[:_LONGEST_SAMPLE])
            if len(sample) == _SAMPLE_ROWS:
                break
    return sample


def split_words(line: str) -> list[str]:
    """Split at runs of whitespace, keeping quoted labels whole."""
    if '"' not in line:
        return line.split()
    return [bare or inside.replace('""', '"') for inside, bare in _TOKEN.findall(line)]


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line, read without regard to the lines around it."""
    if delimiter == _SPACE:
        return split_words(line)
    if '"' not in line or len(line) > _LONGEST_SAMPLE:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _find_delimiter(sample: list[str], is_header: HeaderTest) -> str:
    splits = {mark: [split_line(line, mark) for line in sample] for mark in _DELIMITERS}
    divides = [
        mark
        for mark, rows in splits.items()
        if 2 * sum(len(row) > 1 for row in rows[-HEAD_ROWS:]) >= len(rows[-HEAD_ROWS:])
    ]
    for mark in divides:
        if any(len(row) > 1 and is_header(row) for row in splits[mark][:HEAD_ROWS]):
            return mark
    if any(len(row) == 1 and is_header(row) for row in splits[_SPACE][:1]):
        return ","
    words = splits[_SPACE]
    if all(len(row) > 1 and all(map(looks_numeric, row)) and "," not in row[0] for row in words):
        return _SPACE
    # In "a b 0,5" the comma is a decimal mark.
    if all(len(row) > 2 and "," not in row[0] + row[1] and looks_numeric(row[2]) for row in words):
        return "\t" if "\t" in divides else ";" if ";" in divides else _SPACE
    # Where commas divide every row alike and semicolons do not, those divide lists inside cells.
    widths = {mark: set(map(len, splits[mark])) for mark in divides}
    if divides[:2] == [";", ","] and len(widths[";"]) > 1 == len(widths[","]):
        decimal_commas = all(re.search(r";\s*-?\d+,\d", line) for line in sample[-2:])
        return ";" if decimal_commas else ","
    return divides[0] if divides else ","


def _remove_comments(
    reading: Reading,
    lines: list[str],
    marked: list[int],
    delimiter: str,
    sample: list[str],
    is_header: HeaderTest,
) -> list[str]:
    """Blank the lines that start with # or % and are no data, and return them."""
    if reading.comments is False or not marked:
        return []
    rows = [split_line(line, delimiter) for line in sample]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    headers = [line for line, row in zip(sample, rows, strict=True) if is_header(row)]
    header_at = lines.index(headers[0]) if headers and headers[0] in lines else None
    numbered = all(cell.isdigit() for row in rows for cell in row[:2])
    comments = []
    for k in marked:
        line, bare = lines[k], lines[k].lstrip(" \t#%")
        row = split_line(line, delimiter)
        misfit = len(row) != width and (
            len(row) == 1 or delimiter == _SPACE or _PLAIN_COMMENT.match(line)
        )
        lines[k] = ""
        if (
            header_at is None
            and len(words := split_line(bare, delimiter)) == width
            and is_header(words)
        ):
            lines[k], header_at = bare, k
        elif reading.comments or misfit or (header_at is not None and k < header_at):
            comments.append(line)
        elif header_at is not None and delimiter != _SPACE and not numbered:
            lines[k] = line
        elif _PLAIN_COMMENT.match(line) or (numbered and not all(map(looks_numeric, row[1:]))):
            comments.append(line)
        elif numbered:
            way_out = reading.advice(
                "Say which with --comments or --no-comments", "Put a space after the mark"
            )
            cause = f"{quoted(line)} may be a comment or name the player {quoted(row[0])}"
            raise reading.error(f"{cause}. {way_out}", k + 1)
        else:
            lines[k] = line
        if lines[k] == line:
            hint = reading.advice(" (--comments skips such lines)")
            reading.note("comments", f"labels that start with # or % are kept{hint}")
    if comments:
        hint = reading.advice(" (see --no-comments)")
        reading.note("comments", f"skipped {counted(len(comments), 'comment line')}{hint}")
    return comments


def _rows(reading: Reading, lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == _SPACE:
        for number, line in enumerate(lines, 1):
            words = split_words(line)
            yield number, words[: words.index("#", 2)] if "#" in words[2:] else words
        return
    exhausted = False

    def with_ends() -> Iterable[str]:
        nonlocal exhausted
        yield from (line + "\n" for line in lines)
        exhausted = True

    reader, start = csv.reader(with_ends(), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if exhausted:
                raise reading.error("a quotation mark is never closed", start)
            yield start, [cell.strip() for cell in row]
            start = reader.line_num + 1
    except csv.Error as error:
        raise reading.error(f"{error}; is a quotation mark never closed?", start) from None
