"""A self-contained web page of text, tables and figures."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jinja2
import pandas as pd

from .._core import readable

Drawing = Callable[..., object]
"""Called with ``ax=``."""


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    figures: Sequence[Drawing] = ()
    table: pd.DataFrame | None = None
    points: Sequence[str] = ()


def render(title: str, sections: Sequence[Section]) -> str:
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__ or "", "."), autoescape=True)
    pages.filters.update(picture=_picture, cell=cell)
    return pages.get_template("report.html.j2").render(title=title, sections=sections)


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
        figure = Figure(figsize=(8, 4.8) if alone else (5.2, 4.2), layout="constrained")
        ax, content = figure.subplots(), io.BytesIO()
        draw(ax=ax)
        figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(content.getvalue()).decode()
    return {"source": f"data:image/svg+xml;base64,{encoded}", "title": ax.get_title()}
