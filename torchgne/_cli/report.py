"""A self-contained web page of text, tables and figures."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jinja2
import pandas as pd

from .._core import readable
from .glossary import terms_in

_FINDING_SENTENCES = 3  # With the caveat, what a reader takes in at a glance.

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
    """What was found, the most important first; and the main reason for doubt, if there is one."""

    finding: Sequence[str]
    caveat: str | None = None


def render(
    title: str, opening: Opening, context: str, body: Sequence[Section], end: Sequence[Section]
) -> str:
    """The finding and its caveat, the terms, the body and the end. ``context`` pads a short one."""
    assert opening.caveat is not None
    caveat, *further = _sentences([opening.caveat])
    finding = [line for line in _sentences(opening.finding) if line not in (caveat, *further)]
    shown = finding[:_FINDING_SENTENCES] + [context] * (len(finding) < _FINDING_SENTENCES - 1)
    if rest := [*further, *finding[_FINDING_SENTENCES:]]:
        body = [Section("More on the finding", [" ".join(rest)]), *body]
    drawn = [
        (section, [_picture(draw, len(section.figures) == 1) for draw in section.figures])
        for section in (*body, *end)
    ]
    words = [*shown, caveat]
    for section, pictures in drawn:
        words += [section.title, section.code, *section.text, *section.points]
        words += [picture["words"] for picture in pictures]
        words += [] if section.table is None else map(str, section.table.columns)
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__ or "", "."), autoescape=True)
    pages.filters.update(cell=cell)
    return pages.get_template("report.html.j2").render(
        title=title, finding=shown, caveat=caveat, terms=terms_in(" ".join(words)), sections=drawn
    )


def _sentences(paragraphs: Sequence[str]) -> list[str]:
    return [line for text in paragraphs for line in re.split(r"(?<=\.) (?=[A-Z])", text)]


def cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)[:200]
    return readable(value) if value == value else ""


def text_table(table: pd.DataFrame) -> list[str]:
    """The table as aligned lines for a terminal."""
    columns = []
    for name, values in table.items():
        cells = [str(name), *map(cell, values)]
        align = str.rjust if pd.api.types.is_numeric_dtype(values) else str.ljust
        columns.append([align(text, max(map(len, cells))) for text in cells])
    return ["  " + "  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def _picture(draw: Drawing, alone: bool) -> dict[str, str]:
    import matplotlib
    from matplotlib.figure import Figure

    # Text stays text, so the browser's fonts draw the scripts that matplotlib's lack.
    style = {"svg.fonttype": "none", "svg.hashsalt": "torchgne", "text.usetex": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(6.4, 4.2) if alone else (5.2, 4.2), layout="constrained")
        ax, content = figure.subplots(), io.BytesIO()
        draw(ax=ax)
        figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(content.getvalue()).decode()
    labels = [ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), *ax.get_legend_handles_labels()[1]]
    source = f"data:image/svg+xml;base64,{encoded}"
    return {"source": source, "title": labels[0], "words": " ".join(labels)}
