"""The parts of a report. Every command fills in one ``Report``, and a ``Session`` shows it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..._core import Note

Drawing = Callable[..., object]
"""A function that draws one figure on the axes that it is given as ``ax=``."""


@dataclass(frozen=True)
class Section:
    """A title, and under it in this order: paragraphs, code, figures, a table and a list."""

    title: str = ""
    text: Sequence[str] = ()
    figures: Sequence[Drawing] = ()
    table: pd.DataFrame | None = None
    points: Sequence[str] = ()
    code: str = ""

    @property
    def sentences(self) -> list[str]:
        return [*self.text, *self.points]


@dataclass
class Report:
    """What a command has found.

    Attributes:
        finding: the opening of the page: a sentence that a manager can repeat, and its evidence.
        doubts: the reasons to doubt the finding, the gravest first. See ``main_doubts``.
        printed: what the terminal shows. The page repeats any sentence of it that it would lack.
        sections: the body of the page.
        summary: the command's own part of summary.json.
        tables, files: what else goes into the folder, by the name of its file.
    """

    finding: list[str]
    doubts: list[Note] = field(default_factory=list)
    printed: list[Section] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)

    def body(self) -> list[Section]:
        """The sections, after one with the sentences that only the terminal had."""
        shown = [*self.finding, *main_doubts(self.doubts)]
        shown += [text for section in self.sections for text in section.sentences]
        printed = [text for section in self.printed for text in section.sentences]
        missing = [text for text in printed if not any(text in other for other in shown)]
        return [Section("In more detail", missing), *self.sections] if missing else self.sections


def main_doubts(notes: Sequence[Note]) -> list[Note]:
    """The doubts that a report opens with: every warning, or else the first caveat.

    A warning of extrapolation is common, and so does not take that caveat's place.
    """
    warnings = [note for note in notes if note.severity == "warning"]
    if any(note.kind != "extrapolation" for note in warnings):
        return warnings
    return warnings + [note for note in notes if note.severity == "caveat"][:1]


def as_notes(sentences: Iterable[str]) -> list[Note]:
    """One of the library's public lists, which are typed as strings and hold notes."""
    return [text if isinstance(text, Note) else Note(text, "other") for text in sentences]


def drawing(name: str, *arguments: Any, **keywords: Any) -> Drawing:
    """A figure of ``torchgne.plot``, which is imported only if a page is written."""

    def draw(ax: Any) -> None:
        from ... import plot
        from ...plot import _internal as report_figures

        module = report_figures if name in report_figures.__all__ else plot
        getattr(module, name)(*arguments, **keywords, ax=ax)

    return draw
