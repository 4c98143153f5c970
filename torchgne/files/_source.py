"""From a path to bytes, and from bytes to text."""

import codecs
import gzip
import io
import re
import zlib

from ._reading import Reading

_MOST_BYTES = 2 << 30
_ALWAYS_UNPACKED = 64 << 20
_MOST_COMPRESSION = 100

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


def unpacked_limit(packed_size: int) -> int:
    return min(_MOST_BYTES, max(_ALWAYS_UNPACKED, _MOST_COMPRESSION * packed_size))


def check_unpacked(reading: Reading, size: int, packed_size: int) -> None:
    if size > (limit := unpacked_limit(packed_size)):
        raise reading.error(
            f"it unpacks to more than {limit >> 20:,} MiB, the limit for a compressed file of "
            f"its size. An uncompressed file may hold {_MOST_BYTES >> 30} GiB"
        )


def read_bytes(reading: Reading) -> bytes:
    """The file's content, unpacked if it is gzipped, whatever its name."""
    try:
        with reading.path.open("rb") as file:
            data = b"" if reading.path.stat().st_size > _MOST_BYTES else _read(file, _MOST_BYTES)
            if max(len(data), reading.path.stat().st_size) > _MOST_BYTES:
                raise reading.error(f"it is larger than the limit of {_MOST_BYTES >> 30} GiB")
        if data.startswith(b"\x1f\x8b"):
            packed_size = len(data)
            data = _read(gzip.GzipFile(fileobj=io.BytesIO(data)), unpacked_limit(packed_size))
            check_unpacked(reading, len(data), packed_size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise reading.error(f"the gzip data are damaged or cut short ({error})") from None
    except OSError as error:
        raise reading.error(f"cannot read {reading.path}: {error.strerror}") from None
    return data


def _read(file: io.BufferedIOBase, limit: int) -> bytes:
    """At most a little over ``limit`` bytes, without reserving that much beforehand."""
    buffer = io.BytesIO()
    while buffer.tell() <= limit and (chunk := file.read(1 << 22)):
        buffer.write(chunk)
    return buffer.getvalue()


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
    partly_utf8 = re.search(rb"[\xc2-\xc5][\x80-\xbf]", data)
    if all(map(str.isalpha, foreign)) and not (partly_utf8 or re.search(rb"[\x80-\xff]{4}", data)):
        example = word.decode("cp1252")
        reading.note(f"not UTF-8, so read as cp1252, as in {example!r} (--encoding changes that)")
        return text
    readings = (f"{word.decode(page, 'replace')!r} in {page}" for page in _OTHER_CODE_PAGES)
    raise reading.error(
        "the text is not all UTF-8, and its code page is ambiguous. Name it with --encoding; "
        f"here it reads {', '.join(readings)}",
        line,
    )
