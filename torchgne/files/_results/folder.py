"""A folder of results: written whole or not at all, and read back."""

import csv
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..._core import GameError
from .. import _names as names
from .._reading import PathLike
from .destination import (
    BLANK_DIGEST,
    SUMMARY,
    Destination,
    digest,
    move_all,
    staging_folder,
    with_own_digest,
)

FORMAT_VERSION = 3
"""Version 2 adds the digests and the run to the summary, and effort to the tables.

Version 3 adds the kind of each note, what a fit was given where it changed that, the bounds, the
default and signs of the game, and amounts in money.
"""
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029]")


@dataclass(frozen=True)
class Results:
    """What a command wrote.

    Attributes:
        summary: the content of ``summary.json``.
        tables: each table by the name of its file, such as ``"players.csv"``.
    """

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]


def summary_json(results: Results, **last: Any) -> str:
    """The summary as strict JSON, in which a number that is not finite is null."""
    columns = {name: _text_columns(table) for name, table in results.tables.items()}
    summary = {"format_version": FORMAT_VERSION, **results.summary, "text_columns": columns, **last}
    return json.dumps(_finite(summary), indent=2, allow_nan=False) + "\n"


def write_results(
    destination: Destination, results: Results, files: Mapping[str, str | bytes]
) -> tuple[str, dict[str, str]]:
    """Write every file aside, then move them in. Returns the summary, and what was kept where."""
    folder, written = destination.folder, [*results.tables, *files]
    folder.mkdir(parents=True, exist_ok=True)
    with staging_folder(folder) as staging:
        new, old = Path(staging, "new"), Path(staging, "old")
        new.mkdir()
        for name, table in results.tables.items():
            _write_table(new / name, table)
        for name, content in files.items():
            (new / name).write_bytes(content.encode() if isinstance(content, str) else content)
        kept, replaced = destination.plan_room([*written, SUMMARY])
        blank = summary_json(
            results,
            run=destination.run,
            kept=kept,
            sha256={name: digest(new / name) for name in written} | {SUMMARY: BLANK_DIGEST},
        )
        (new / SUMMARY).write_bytes((summary := with_own_digest(blank)).encode())
        moves = [(folder / name, folder / other) for name, other in kept.items()]
        moves += [(folder / name, old / name) for name in replaced]
        move_all(moves + [(new / name, folder / name) for name in (*written, SUMMARY)])
    return summary, kept


def read_results(folder: PathLike) -> Results:
    """Open the folder that ``solve``, ``fit`` or ``design`` wrote, in any released version.

    Args:
        folder: the command's ``--out``.

    Returns:
        The summary and the tables, in which labels are text and all else is float64.

    Raises:
        GameError: a file is absent or damaged, or a later release wrote it.
    """
    path = Path(folder, SUMMARY)
    try:
        summary = json.loads(path.read_text(encoding="utf-8-sig"))
        if (version := summary["format_version"]) not in range(1, FORMAT_VERSION + 1):
            raise GameError(
                f"it has format version {version}; this release reads up to {FORMAT_VERSION}"
            )
        columns = summary["text_columns"].items()
        tables = {name: _read_table(Path(folder, Path(name).name), text) for name, text in columns}
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise GameError(f"{path} is not a result that torchgne can open: {error}") from None
    return Results(summary, tables)


def _write_table(path: Path, table: pd.DataFrame) -> None:
    text = [*table.columns, *(x for name in _text_columns(table) for x in table[name].unique())]
    # The csv module leaves a carriage return unquoted, and other programs end a row there.
    has_controls = any(_CONTROL.search(str(cell)) for cell in text)
    _with_formulas_escaped(table).to_csv(
        path,
        index=False,
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if has_controls else csv.QUOTE_MINIMAL,
    )


def _read_table(path: Path, text: list[str]) -> pd.DataFrame:
    table = pd.read_csv(path, dtype=object, keep_default_na=False)
    for name, cells in table.items():
        table[name] = cells.map(
            names.unescape_formula if name in text else lambda cell: float(cell or "nan")
        )
    return table


def _text_columns(table: pd.DataFrame) -> list[str]:
    return [str(name) for name in table if not pd.api.types.is_numeric_dtype(table[name])]


def _with_formulas_escaped(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(
        **{
            name: table[name].astype("category").map(lambda label: names.escape_formula(str(label)))
            for name in _text_columns(table)
        }
    )


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
