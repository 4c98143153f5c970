"""Progress through work that takes no steps of a search, and so is not on the bar of its run."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")
_QUIET_SECONDS = 1.0  # Unless a bar was asked for, shorter work shows none.


def counted(task: str, parts: Sequence[T], progress: bool | None) -> Iterable[T]:
    """The parts, with a bar as they are taken. As in a run, None shows it only on a terminal."""
    if len(parts) < 2 or progress is False:
        return parts
    hidden, delay = (False, 0.0) if progress else (None, _QUIET_SECONDS)
    return tqdm(parts, desc=task, unit=" batches", leave=False, disable=hidden, delay=delay)
