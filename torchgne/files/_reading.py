"""The state of reading one file: the user's choices, the limits, and the decisions taken."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from .._core import GameError, Note
from .._printable import printable

PathLike = str | os.PathLike[str]

LIMITS = {
    "players": 20_000_000,
    "edges": 100_000_000,
    "levels of nesting": 100,
    "kinds of attribute": 1000,
}
_LONGEST_QUOTE = 60


@dataclass
class Reading:
    """One file being read. The fields up to ``notes`` are the options of ``read_network``."""

    path: Path
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    comments: bool | None = None
    sheet: str | None = None
    member: str | None = None
    relation: str | None = None
    player: str | None = None
    neighbor: str | None = None
    weight: str | None = None
    effort: str | None = None
    notes: list[str] = field(default_factory=list)
    subject: str = "network"
    """What the file should hold: the "network", "nodes" or "attention"."""

    def note(self, kind: str, decision: str) -> None:
        """Record a decision. Code chooses notes by ``kind``, so that must stay as it is."""
        self._record(Note(f"{self.path.name}: {decision}", kind))

    def caveat(self, kind: str, decision: str) -> None:
        """Record a decision that limits what may be concluded from the network."""
        self._record(Note(f"{self.path.name}: {decision}", kind, "caveat"))

    def _record(self, note: Note) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def error(self, cause: str, line: int | None = None) -> GameError:
        where = "" if line is None else f", line {line}"
        return GameError(printable(f"{self.path.name}{where}: {cause}"))

    def advice(self, for_network: str, otherwise: str = "") -> str:
        """The advice that fits this file. Most flags apply to the network file alone."""
        return for_network if self.subject == "network" else otherwise

    def check_limit(self, what: str, count: int) -> None:
        if count > LIMITS[what]:
            raise self.error(f"{count:,} {what} is above the limit of {LIMITS[what]:,}")


def as_name(option: object) -> str | None:
    """The name of a column or a relation as text. In Python, it may be given as a number."""
    return None if option is None else str(option)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """A value for a one-line message."""
    text = str(text)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def listed(names: Iterable[object], most: int = 30) -> str:
    """Names for a one-line message."""
    shown = list(map(quoted, names))
    if len(shown) > most:
        shown[most:] = ["..."]
    return ", ".join(shown) or "none"
