"""A folder of results: written whole or not at all, and read back."""

import json
import math
import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from .._core import GameError
from . import _names as names
from ._network_file import PathLike

FORMAT_VERSION = 1
_SUMMARY = "summary.json"


@dataclass(frozen=True)
class Results:
    """What a command wrote: its summary, and each table by the name of its file."""

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]


def summary_json(results: Results) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    columns = {name: _text_columns(table) for name, table in results.tables.items()}
    summary = {"format_version": FORMAT_VERSION, **results.summary, "text_columns": columns}
    return json.dumps(_finite(summary), indent=2, allow_nan=False) + "\n"


def check_destination(folder: Path, files: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse, before any long work, a folder that cannot take these files without a loss."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise GameError(f"cannot write to {folder}: {existing} is not a writable folder")
    sources = [path for path in inputs if path.exists()]
    for target in (folder / name for name in files):
        if target.is_dir():
            raise GameError(f"cannot write {target}: a folder has that name")
        if target.exists() and any(map(target.samefile, sources)):
            raise GameError(f"the results would overwrite the input {target}; choose another --out")


def write_results(folder: Path, results: Results, pages: Mapping[str, str]) -> None:
    """Write every file aside first, then move them in; undo the moves if one fails."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as staging:
        new, old = Path(staging, "new"), Path(staging, "old")
        new.mkdir()
        old.mkdir()
        for name, table in results.tables.items():
            _defused(table).to_csv(new / name, index=False, lineterminator="\n")
        for name, text in {**pages, _SUMMARY: summary_json(results)}.items():
            (new / name).write_text(text, encoding="utf-8")
        touched = []
        try:
            for name in (*results.tables, *pages, _SUMMARY):
                if (folder / name).exists():
                    os.replace(folder / name, old / name)
                touched.append(name)
                os.replace(new / name, folder / name)
        except BaseException:
            for name in touched:
                (folder / name).unlink(missing_ok=True)
            for path in old.iterdir():
                os.replace(path, folder / path.name)
            raise


def read_results(folder: PathLike) -> Results:
    """Open the folder that ``solve``, ``fit`` or ``design`` wrote. Labels stay text."""
    path = Path(folder, _SUMMARY)
    try:
        summary = json.loads(path.read_text(encoding="utf-8-sig"))
        if (version := summary["format_version"]) != FORMAT_VERSION:
            raise GameError(f"it has format version {version}; this release reads {FORMAT_VERSION}")
        columns = summary["text_columns"].items()
        tables = {name: _read_table(Path(folder, Path(name).name), text) for name, text in columns}
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise GameError(f"{path} is not a result that torchgne can open: {error}") from None
    return Results(summary, tables)


def _read_table(path: Path, text: list[str]) -> pd.DataFrame:
    table = pd.read_csv(path, dtype=object, keep_default_na=False)
    for name, cells in table.items():
        table[name] = cells.map(
            names.restore if name in text else lambda cell: float(cell or "nan")
        )
    return table


def _text_columns(table: pd.DataFrame) -> list[str]:
    return [str(name) for name in table if not pd.api.types.is_numeric_dtype(table[name])]


def _defused(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(
        **{
            name: table[name].astype("category").map(lambda label: names.defuse(str(label)))
            for name in _text_columns(table)
        }
    )


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
