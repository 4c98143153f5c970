"""Making the notes of a fit. Each has a fixed kind, by which code tells it from the others."""

import warnings
from collections.abc import Iterable

from .._core import Note

ASSUMPTIONS = frozenset(
    {
        "assumed cost",
        "assumed error",
        "assumed spread",
        "assumed temperature",
        "exact investment",
        "independent returns",
        "unequal variances",
    }
)
"""The kinds of the notes that say what a fit took for granted."""

CLUSTERED = 1.2
"""The design effect from which a note mentions it. It widens intervals by a tenth."""


def counted(count: float, noun: str) -> str:
    """Such as "1 pair" or "1,200 pairs"."""
    return f"{count:,.0f} {noun}" if count == 1 else f"{count:,.0f} {noun}s"


def info(kind: str, text: str) -> Note:
    return Note(text, kind, "info")


def caveat(kind: str, text: str) -> Note:
    return Note(text, kind, "caveat")


def warning(kind: str, text: str) -> Note:
    return Note(text, kind, "warning")


def warn_of(notes: Iterable[str], stacklevel: int) -> None:
    """Issue each warning among the notes, with ``stacklevel`` counted from the caller."""
    for note in notes:
        if isinstance(note, Note) and note.severity == "warning":
            warnings.warn(note.text, stacklevel=stacklevel + 1)
