"""A self-contained web page of text, tables and figures."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import jinja2
import pandas as pd

from .._core import readable
from .glossary import terms_in

ATTENTION_DECIMALS = 6
"""Smooth attention is never quite 0, and nobody wants to read 1e-70."""
_NAMED = 3
_FLAG = re.compile(r"(?<!\S)(--[a-z][a-z-]{1,24})\b")

Drawing = Callable[..., object]
"""Called with ``ax=``."""


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    figures: Sequence[Drawing] = ()
    table: pd.DataFrame | None = None
    points: Sequence[str] = ()
    code: str = ""


@dataclass(frozen=True)
class Opening:
    """Two or three plain sentences on what was found, and one on the main reason for doubt."""

    finding: Sequence[str]
    caveat: str | None = None


def render(title: str, opening: Opening, sections: Sequence[Section]) -> str:
    """The opening, the terms that the page uses, and the sections."""
    drawn = [(section, list(map(_picture, section.figures))) for section in sections]
    words = [*opening.finding, opening.caveat or ""]
    for section, pictures in drawn:
        words += [section.title, section.code, *section.text, *section.points]
        words += [picture["words"] for picture in pictures]
        words += [] if section.table is None else map(heading, section.table.columns)
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__ or "", "."), autoescape=True)
    pages.filters.update(cell=cell, rounded=_rounded, heading=heading, split_at_flags=_FLAG.split)
    return pages.get_template("report.html.j2").render(
        title=title, opening=opening, terms=terms_in(" ".join(words)), sections=drawn
    )


def heading(column: object) -> str:
    """The words for a column of the tables in a folder of results."""
    names = {"u": "investment", "rbp": "RBP", "std": "standard"}
    return " ".join(names.get(word, word) for word in str(column).split("_"))


def first_sentence(text: str) -> str:
    return text.partition(". ")[0].rstrip(".") + "."


def first_names(labels: Iterable[object]) -> str:
    """The first three, as in "a, b and c". Sentences have no room for long ones."""
    *others, last = (f"{label!s:.60}" for label in islice(labels, _NAMED))
    return f"{', '.join(others)} and {last}" if others else last


def cell(value: object) -> str:
    if type(value) is int:
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)[:200]
    return readable(value) if value == value else ""


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    return table.round({k: ATTENTION_DECIMALS for k in table if str(k).startswith("attention")})


def text_table(table: pd.DataFrame) -> list[str]:
    """The table as aligned lines for a terminal."""
    columns = []
    for name, values in _rounded(table).items():
        cells = [str(name), *map(cell, values)]
        align = str.rjust if pd.api.types.is_numeric_dtype(values) else str.ljust
        columns.append([align(text, max(map(len, cells))) for text in cells])
    return ["  " + "  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def _picture(draw: Drawing) -> dict[str, str]:
    import matplotlib
    from matplotlib.figure import Figure

    # Text stays text, so the browser's fonts draw the scripts that matplotlib's lack.
    style = {"svg.fonttype": "none", "svg.hashsalt": "torchgne", "text.usetex": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(5.0, 4.0), layout="constrained")
        ax, content = figure.subplots(), io.BytesIO()
        draw(ax=ax)
        figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(content.getvalue()).decode()
    labels = [ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), *ax.get_legend_handles_labels()[1]]
    source = f"data:image/svg+xml;base64,{encoded}"
    return {"source": source, "title": labels[0], "words": " ".join(labels)}
