"""A run's progress on disk: atomic, versioned, and loadable with ``weights_only=True``."""

import hashlib
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._core import GameError

FORMAT = "torchgne checkpoint"
FORMAT_VERSION = 1


def fingerprint(inputs: Any) -> str:
    """A digest of nested tensors and plain values, by which a checkpoint knows its problem."""
    digest = hashlib.sha256()

    def absorb(item: Any) -> None:
        if isinstance(item, Tensor):
            digest.update(f"{item.dtype}{list(item.shape)}".encode())
            digest.update(item.detach().cpu().double().contiguous().numpy().tobytes())
        elif isinstance(item, dict):
            absorb(sorted(item.items(), key=lambda entry: entry[0]))
        elif isinstance(item, list | tuple):
            for part in item:
                absorb(part)
        else:
            digest.update(f"{item!r};".encode())

    absorb(inputs)
    return digest.hexdigest()


def load(path: Path, problem: str) -> list[dict[str, Any]]:
    """The stages that the file records; none if there is no file yet."""
    if not path.exists():
        return []
    advice = "It is left as it is: delete it, or give another path"
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged archive raises errors of many kinds.
        raise GameError(f"{path} cannot be read as a checkpoint. {advice}") from error
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise GameError(f"{path} is not a checkpoint of torchgne. {advice}")
    if saved["format_version"] != FORMAT_VERSION:
        raise GameError(
            f"{path} has format version {saved['format_version']}, and this release of torchgne "
            f"reads version {FORMAT_VERSION}. {advice}"
        )
    if saved["problem"] != problem:
        raise GameError(f"{path} is the checkpoint of a run on other data or settings. {advice}")
    return saved["stages"]


def save(path: Path, problem: str, stages: list[dict[str, Any]]) -> None:
    """Write beside the file and then replace it, so that a kill leaves the last checkpoint."""
    path.parent.mkdir(parents=True, exist_ok=True)
    content = {"format": FORMAT, "format_version": FORMAT_VERSION, "problem": problem}
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            torch.save(content | {"stages": stages}, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
