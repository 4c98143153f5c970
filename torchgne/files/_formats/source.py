"""From a path to text: unpacking under one limit on size, and finding the encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO, Any

from ..._core import GameError
from .. import _names as names
from .._reading import Reading, listed

MOST_BYTES = 2 << 30
ALWAYS_UNPACKED = 64 << 20
_MOST_COMPRESSION = 100
"""Real networks shrink by a factor of 3 to 20, and decompression bombs by 1,000 or more."""
_MOST_LAYERS = 3
"""Three layers of packing are enough for a gzipped file inside a tar.gz."""
_CHUNK = 1 << 22

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_TAR = re.compile(rb"(?s).{257}ustar[\0 ]")
_DAMAGE = (EOFError, OSError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)
_NO_DATA = re.compile(r"(?i)(^|/)(__MACOSX/|\.[^/]*$|(readme|licen[cs]e)[^/]*$)")
_USUAL_PARTS = {
    "nodes": ("nodes", "players", "vertices"),
    "attention": ("attention",),
    "investment": ("investment",),
}

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")
_WESTERN_SIGNS = set("\u00a0\u2013\u2014\u2018\u2019\u201c\u201d\u2026€°®©§«»·")
_OTHER_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp932", "cp936", "cp949")


def read_bytes(reading: Reading) -> tuple[bytes, str]:
    """The file's content, unpacked whatever its name; and the extension of what was packed."""
    try:
        with reading.path.open("rb") as file:
            data = b"" if reading.path.stat().st_size > MOST_BYTES else _read(file, MOST_BYTES)
            if max(len(data), reading.path.stat().st_size) > MOST_BYTES:
                raise reading.error(f"it is larger than the limit of {MOST_BYTES >> 30} GiB")
    except OSError as error:
        raise reading.error(f"cannot read {reading.path}: {error.strerror}") from None
    # The limit is that of the file on disk, so packing it twice gains nothing.
    limit = min(MOST_BYTES, max(ALWAYS_UNPACKED, _MOST_COMPRESSION * len(data)))
    name = reading.path.name
    for _ in range(_MOST_LAYERS + 1):
        if (inner := _unpack(reading, data, name, limit)) is None:
            return data, PurePosixPath(name).suffix[1:].lower()
        data, name = inner
        _check_size(reading, len(data), limit)
    raise reading.error(f"it is packed more than {_MOST_LAYERS} times over; unpack it")


def choose_part(reading: Reading, parts: list[str], what: str, flag: str) -> str:
    """The only sheet or member; or, for a node or attention table, the one that is called so."""
    usual = _USUAL_PARTS.get(reading.subject, ())
    called = [part for part in parts if names.key(PurePosixPath(part).stem) in usual]
    if len(called or parts) != 1:
        otherwise = f"call the right one {reading.subject!r}, or give it as a file of its own"
        way_out = reading.advice(f"choose one with {flag}", otherwise)
        raise reading.error(f"it has the {what} {listed(parts)}; {way_out}")
    return (called or parts)[0]


def _unpack(reading: Reading, data: bytes, name: str, limit: int) -> tuple[bytes, str] | None:
    """The next layer and its name. None for plain content, and for a workbook."""
    packed = io.BytesIO(data)
    try:
        for opening, module in _STREAMS.items():
            if re.match(opening, data):
                return _read(module.open(packed), limit), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
        if data.startswith(ZIP):
            return _unzip(reading, zipfile.ZipFile(packed), limit)
        if _TAR.match(data):
            with tarfile.open(fileobj=packed, mode="r:") as archive:
                members = {member.name: member for member in archive if member.isfile()}
                name = _choose_member(reading, list(members))
                return _read(archive.extractfile(members[name]) or io.BytesIO(), limit), name
    except GameError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
        kind = "zip or xlsx file is" if data.startswith(ZIP) else "packed data are"
        raise reading.error(f"the {kind} damaged, encrypted or cut short ({error})") from None
    return None


def _unzip(reading: Reading, archive: zipfile.ZipFile, limit: int) -> tuple[bytes, str] | None:
    members = {member.filename: member for member in archive.infolist() if not member.is_dir()}
    # zipfile can bound its output only for these two methods.
    if {m.compress_type for m in members.values()} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise reading.error("it is a zip file with a method other than deflate; unpack it")
    if "[Content_Types].xml" in members:
        _check_size(reading, sum(member.file_size for member in members.values()), limit)
        return None
    if "mimetype" in members:
        raise reading.error("it is an OpenDocument file; save it as xlsx or CSV")
    if members and all(name.endswith(".npy") for name in members):
        raise reading.error("it is an npz file; write the matrix with scipy.io.mmwrite")
    name = _choose_member(reading, list(members))
    return _read(archive.open(name), limit), name


def _choose_member(reading: Reading, members: list[str]) -> str:
    if reading.member is not None:
        members = [name for name in members if f"/{name}".endswith(f"/{reading.member}")] or members
        if len(members) == 1 and not members[0].endswith(reading.member):
            raise reading.error(f"it has no file {reading.member!r}, only {listed(members)}")
    data = [name for name in members if not _NO_DATA.search(name)] or members
    name = choose_part(reading, data, "files", "--member")
    reading.note("archive member", f"read {name!r} from the archive")
    return name


def _check_size(reading: Reading, size: int, limit: int) -> None:
    if size > limit:
        raise reading.error(
            f"it unpacks to more than {limit >> 20:,} MiB, the limit for a compressed file of "
            f"its size. An uncompressed file may hold {MOST_BYTES >> 30} GiB"
        )


def _read(file: IO[bytes], limit: int) -> bytes:
    """Read until just past ``limit`` bytes, without reserving that much beforehand."""
    buffer = io.BytesIO()
    while buffer.tell() <= limit and (chunk := file.read(_CHUNK)):
        buffer.write(chunk)
    return buffer.getvalue()


def decode(reading: Reading, data: bytes) -> str:
    """Text with newlines as line ends, and no byte-order mark or Markdown fence."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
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
    """Decode Western text as cp1252. Other code pages look alike, so the user is asked."""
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
