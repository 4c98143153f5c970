"""The state of reading one file: the user's choices, the limits, and the decisions taken."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from .._core import GameError

LIMITS = {"players": 20_000_000, "edges": 100_000_000, "levels of nesting": 100}


@dataclass
class Reading:
    path: Path
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    comments: bool | None = None
    sheet: str | None = None
    weight: str | None = None
    player: str | None = None
    neighbor: str | None = None
    effort: str | None = None
    notes: list[str] = field(default_factory=list)

    def note(self, decision: str) -> None:
        line = f"{self.path.name}: {decision}"
        if line not in self.notes:
            self.notes.append(line)

    def error(self, cause: str, line: int | None = None) -> GameError:
        where = "" if line is None else f", line {line}"
        return GameError(f"{self.path.name}{where}: {cause}")

    def check_limit(self, what: str, count: int) -> None:
        if count > LIMITS[what]:
            raise self.error(f"{count:,} {what} is above the limit of {LIMITS[what]:,}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """A value for a one-line message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[object], most: int = 30) -> str:
    """Names for a one-line message."""
    shown = list(map(quoted, names))
    return ", ".join(shown[:most] + ["..."] * (len(shown) > most)) or "none"
