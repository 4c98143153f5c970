"""The text of a report's page."""

import html
import re


def text_of(markup):
    return html.unescape(re.sub("<[^>]*>", " ", re.sub("</?code>", "", markup)))


def parts_of(folder):
    """A report's opening, and its sections."""
    return (folder / "report.html").read_text("utf-8").split("</h1>")[1].split("<h2>")
