"""Moving a command's files into their folder, all or none, without destroying anything.

A file is replaced only if the folder's summary shows that the same command, on the same input
files, wrote exactly these bytes. Whatever else is in the way is kept under another name.
"""

import hashlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._core import GameError

SUMMARY = "summary.json"
REPORT = "report.html"
BLANK_DIGEST = "0" * 64
"""Stands for the summary's own digest while that is computed."""


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def with_own_digest(summary: str) -> str:
    """The summary's text with its own digest in place of the last ``BLANK_DIGEST``."""
    before, _, after = summary.rpartition(BLANK_DIGEST)
    return before + hashlib.sha256(summary.encode()).hexdigest() + after


@dataclass(frozen=True)
class _EarlierResults:
    """The results that a folder holds. Without any, the summary is empty."""

    folder: Path
    summary: dict[str, Any]

    @classmethod
    def of(cls, folder: Path) -> "_EarlierResults":
        try:
            summary = json.loads((folder / SUMMARY).read_bytes())
            is_ours = "format_version" in summary and isinstance(summary["text_columns"], dict)
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            is_ours = False
        return cls(folder, summary if is_ours else {})

    def section(self, key: str) -> dict[str, Any]:
        return value if isinstance(value := self.summary.get(key), dict) else {}

    def files(self) -> list[str]:
        named = {*self.section("text_columns"), *self.section("sha256"), REPORT, SUMMARY}
        return sorted(named.intersection(os.listdir(self.folder))) if self.summary else []

    def is_unedited(self, name: str) -> bool:
        """Whether the file still has its recorded digest. Format version 1 records none."""
        path, recorded = self.folder / name, str(self.section("sha256").get(name))
        if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
            return False
        if name != SUMMARY:
            return digest(path) == recorded
        blank = path.read_bytes().replace(recorded.encode(), BLANK_DIGEST.encode())
        return hashlib.sha256(blank).hexdigest() == recorded


@dataclass(frozen=True)
class Destination:
    """The folder ``--out``, for one command on its input files."""

    folder: Path
    command: str
    inputs: tuple[Path, ...]

    @property
    def run(self) -> str:
        """An id of the command and its inputs, which survives moving them all together."""
        home = self.folder.resolve()
        paths = [
            os.path.relpath(path, home) if path.anchor == home.anchor else str(path)
            for path in map(Path.resolve, self.inputs)
        ]
        return hashlib.sha256(json.dumps([self.command, *paths]).encode()).hexdigest()[:16]

    def check(self) -> None:
        """Refuse, before any long work, what could not be written or would read the wrong file."""
        folder = self.folder
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise GameError(f"cannot write to {folder}: {existing} is not a writable folder")
        earlier = _EarlierResults.of(folder)
        # The release that wrote format version 2 would move an input aside, and listed it here.
        for name, kept in earlier.section("kept_inputs").items():
            if self.is_input(name) and earlier.is_unedited(name):
                raise GameError(
                    f"{folder / name} is a result of the last run, which kept your input as "
                    f"{folder / str(kept)}. Give that file in its place"
                )

    def is_input(self, name: str) -> bool:
        path = self.folder / name
        return path.exists() and any(path.samefile(p) for p in self.inputs if p.exists())

    def plan_room(self, names: Iterable[str]) -> tuple[dict[str, str], list[str]]:
        """How to make room for these files: the new name of each that is kept, and the rest."""
        earlier, kept, replaced = _EarlierResults.of(self.folder), {}, []
        if earlier.summary.get("run") == self.run and earlier.is_unedited(SUMMARY):
            replaced = [n for n in earlier.files() if earlier.is_unedited(n)]
            replaced = [name for name in replaced if not self.is_input(name)]
        elif earlier.summary:
            # They move together and keep their names, so that they still open as results.
            command = re.sub(r"[^a-z]+", "-", str(earlier.summary.get("command"))[:40])
            home = self._free_name(f"kept-{command}", "")
            kept = {name: f"{home}/{name}" for name in earlier.files()}
        for name in names:
            if name not in (*kept, *replaced) and os.path.lexists(self.folder / name):
                kept[name] = self._free_name(f"{Path(name).stem}.kept", Path(name).suffix)
        return kept, replaced

    def _free_name(self, stem: str, suffix: str) -> str:
        """A name with a higher number than any in the folder, so the highest is the latest."""
        pattern = re.compile(rf"{re.escape(stem)}-(\d+){re.escape(suffix)}", re.IGNORECASE)
        used = filter(None, map(pattern.fullmatch, os.listdir(self.folder)))
        return f"{stem}-{max((int(match[1]) for match in used), default=0) + 1}{suffix}"


@contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    """A temporary folder with the usual rights.

    Those of ``tempfile`` are for their owner alone. On Windows, the files made in one inherit
    that, and keep it when they are moved out.
    """
    folder = parent / f".writing-{secrets.token_hex(8)}"
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def move_all(moves: Iterable[tuple[Path, Path]]) -> None:
    """Rename each source to its target. If one fails, undo them all."""
    begun: list[tuple[Path, Path]] = []
    made: list[Path] = []
    try:
        for source, target in moves:
            if not target.parent.exists():
                target.parent.mkdir()
                made.append(target.parent)
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source) and os.path.lexists(target):
                os.replace(target, source)
        for folder in made:
            folder.rmdir()
        raise


def folder_of_fit(folder: Path) -> Path:
    """This folder; or, if another command has written there since, where its last fit is kept."""
    numbered = ((path.name.rpartition("-")[2], path) for path in folder.glob("kept-fit-*"))
    kept = {int(number): path for number, path in numbered if number.isdecimal()}
    if not kept or _EarlierResults.of(folder).summary.get("command") == "fit":
        return folder
    return kept[max(kept)]
