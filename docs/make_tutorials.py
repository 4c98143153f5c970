"""Run the tutorials, and store what they print and draw.

    python docs/make_tutorials.py [page ...]

A `text` block that follows a `python` block is replaced by what that prints; after a torchgne
command, by its opening and its first table. The prose is not touched, and the tests say if it has
become untrue.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import Any

import matplotlib
import torch
from matplotlib import pyplot
from PIL import Image

from torchgne._cli.main import main

FOLDER = Path(__file__).resolve().parent / "tutorials"
CELL = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)
COMMAND = re.compile(r"(```sh\ntorchgne (.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)
COLORS = 128  # A palette takes a third of the bytes, and a plot loses nothing by it.


def with_output(cell: re.Match[str]) -> str:
    """A command, and under it the opening and the first table that it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if main(shlex.split(cell[2].replace("\\\n", ""))):
            raise RuntimeError(f"torchgne {cell[2]} failed")
    _, opening, *rest = printed.getvalue().split("\n\n")
    lines = [textwrap.fill(line, 96, subsequent_indent="  ") for line in opening.splitlines()]
    table = next(part for part in rest if "\n  " in part)
    return "\n".join([cell[1], "```text", *lines, "", table, "```", ""])


def run(page: Path, folder: Path) -> tuple[str, dict[str, Any]]:
    """Run a page in this folder. Returns its text with fresh output, and its variables."""
    variables: dict[str, Any] = {}

    def refreshed(cell: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell[2], page.name, "exec"), variables)
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return cell[1] + (f"\n```text\n{lines}```\n" if lines else "")

    matplotlib.use("agg")
    shutil.copy(FOLDER / "bom.json", folder)
    with contextlib.chdir(folder), torch.random.fork_rng([]):
        text = CELL.sub(refreshed, page.read_text("utf-8"))
        text = COMMAND.sub(with_output, text)
    pyplot.close("all")
    return text, variables


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(FOLDER.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(run(page.resolve(), Path(folder))[0], encoding="utf-8", newline="\n")
            for picture in Path(folder).glob("*.png"):
                with Image.open(picture) as image:
                    small = image.convert("RGB").quantize(COLORS, Image.Quantize.MAXCOVERAGE)
                small.save(FOLDER / picture.name, optimize=True)
