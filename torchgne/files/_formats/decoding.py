"""From bytes to text."""

import codecs
import re

from .._reading import Reading

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")
_WESTERN_SIGNS = set("\u00a0\u2013\u2014\u2018\u2019\u201c\u201d\u2026€°®©§«»·")
_OTHER_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp932", "cp936", "cp949")


def decode(reading: Reading, data: bytes) -> str:
    """Text with newlines as line ends, and no byte-order mark or Markdown fence."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or reading.encoding or _evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise reading.error(f"the encoding {encoding!r} is unknown; see --encoding") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise reading.error(f"the text is not {encoding}; see --encoding", line) from None
        text = _code_page(reading, data, error.start, line)
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise reading.error("it holds a NUL byte, so it is not text in a known format", line)
    if text.startswith("```"):
        text = re.sub(r"(?m)^```\w*$", "", text)
    if not text or text.isspace():
        raise reading.error("the file is empty")
    return text


def _evident_encoding(data: bytes) -> str | None:
    head = data[:400]
    # In UTF-16, Latin letters have a NUL in every other byte.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    declared = _DECLARED.match(head)
    # A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    return declared[1].decode() if declared and b"utf" not in declared[1].lower() else None


def _code_page(reading: Reading, data: bytes, position: int, line: int) -> str:
    """Western text is read as cp1252. Other code pages cannot be told apart, so they are asked."""
    start = max(data.rfind(byte, 0, position) for byte in b'\n\r\t,;"> ') + 1
    word = re.split(rb'[\n\r\t,;"<]', data[max(start, position - 20) : position + 20])[0]
    text = data.decode("cp1252", errors="replace")
    foreign = {char for char in set(text) if not char.isascii()} - _WESTERN_SIGNS
    # Western words have a few accented letters. Other scripts come in runs of such bytes.
    partly_utf8 = re.search(rb"[\xc2-\xc5][\x80-\xbf]", data)
    if all(map(str.isalpha, foreign)) and not (partly_utf8 or re.search(rb"[\x80-\xff]{4}", data)):
        example = word.decode("cp1252")
        reading.note(
            "encoding", f"not UTF-8, so read as cp1252, as in {example!r} (--encoding changes that)"
        )
        return text
    readings = (f"{word.decode(page, 'replace')!r} in {page}" for page in _OTHER_CODE_PAGES)
    raise reading.error(
        "the text is not all UTF-8, and its code page is ambiguous. Name it with --encoding; "
        f"here it reads {', '.join(readings)}",
        line,
    )
