"""The end of a report: all that is needed to make it again."""

import hashlib
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

import click
import pandas as pd
import torch

from ... import __version__
from ..._core import Game
from ..options import was_typed
from .content import Section

_NOT_SETTINGS = ("out", "as_json", "log_dir", "checkpoint")
_DIGITS = 16  # Of a checksum: enough to tell files apart, and short enough for a phone.


def describe_inputs(paths: Iterable[Path]) -> pd.DataFrame:
    """Each file, and each file in a fit's folder, with its size and checksum."""
    rows = []
    for path in dict.fromkeys(paths):
        for file in sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]:
            size = checksum = "not known"  # A pipe cannot be read twice.
            if file.is_file():
                with file.open("rb") as content:
                    checksum = hashlib.file_digest(content, "sha256").hexdigest()[:_DIGITS]
                size = f"{file.stat().st_size:,}"
            rows.append((str(file), size, checksum))
    return pd.DataFrame(rows, columns=["input", "bytes", "SHA-256 begins"])


def sections(
    game: Game, inputs: pd.DataFrame, notes: Sequence[str], unused: Sequence[str]
) -> list[Section]:
    """The two sections before the terms. ``unused`` names the options that played no part."""
    context = click.get_current_context()
    command = shlex.join(["torchgne", *context.obj])
    version = f"By torchgne {__version__} with PyTorch {torch.__version__}, from this command:"
    defaults = [
        f"{option.opts[0]} {value}"
        for option in context.command.params
        if option.name is not None and option.name not in (*_NOT_SETTINGS, *unused)
        if not was_typed(option.name)
        if (value := context.params[option.name]) not in (None, ()) and value is not False
    ]
    left = [f"Options that were left at their defaults: {', '.join(defaults)}."] if defaults else []
    assumed = [*notes, *(f"the model assumes that {premise}" for premise in _premises(game))]
    return [
        Section("How this was made", [version], table=inputs, code=command, points=left),
        Section("What was read and assumed", points=assumed),
    ]


def _premises(game: Game) -> list[str]:
    effect = "only ever makes a player's own worth more"
    if (game.influence < 0).any():
        effect = "makes a player's own worth more, or less where influence is negative"
    return [
        "every player invests and watches as is best for them, given what they see",
        f"a neighbor's investment {effect}, and in proportion",
        "the network has every dependence that matters, and does not change in answer to results",
    ]
