"""Hooks for MkDocs, whose site holds docs/ and nothing else of the project."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the home page."""
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """A link to a script becomes its text, with its path unless the text gives that."""

    def plain(link: re.Match[str]) -> str:
        text, path = link.groups()
        return text if path in text else f"{text} (`{path}`)"

    return re.sub(r"\[([^]]+)\]\((?:\.\./)*([\w/]+\.py)\)", plain, markdown)
