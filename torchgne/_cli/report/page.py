"""A report as one self-contained web page of text, tables and figures."""

import base64
import io
import re
import warnings
from collections.abc import Sequence

import jinja2

from .content import Drawing, Section
from .glossary import terms_in
from .text import cell, rounded

_FLAG = re.compile(r"(?<!\S)(--[a-z][a-z-]{1,24})\b")
_WORDS_FOR = {"u": "investment", "rbp": "RBP", "std": "standard"}


def render(
    title: str, finding: Sequence[str], doubts: Sequence[str], sections: Sequence[Section]
) -> str:
    """The page: the finding and its doubts, the sections, and last the terms that it uses."""
    drawn = [(section, list(map(_picture, section.figures))) for section in sections]
    words = [*finding, *doubts]
    for section, pictures in drawn:
        words += [section.title, section.code, *section.sentences]
        words += [picture["words"] for picture in pictures]
        if section.table is not None:
            words += map(_heading, section.table.columns)
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__ or "", "."), autoescape=True)
    pages.filters.update(cell=cell, rounded=rounded, heading=_heading, split_at_flags=_FLAG.split)
    return pages.get_template("page.html.j2").render(
        title=title, finding=finding, doubts=doubts, terms=terms_in(" ".join(words)), sections=drawn
    )


def _heading(column: object) -> str:
    """The name of a table's column in words, such as "investment before" for "u_before"."""
    return " ".join(_WORDS_FOR.get(word, word) for word in str(column).split("_"))


def _picture(draw: Drawing) -> dict[str, str]:
    """A figure as an SVG image, with its title and the words in it."""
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
