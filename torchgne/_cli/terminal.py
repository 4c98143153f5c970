"""All that a command shows on the terminal goes through here."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click
from tqdm import tqdm

from .._printable import printable

_CLOCK = "torchgne.clock"  # Where the running command keeps its clock.


def show(line: str, err: bool = False) -> None:
    """Print a line above any progress bar, to standard error if ``err``."""
    with tqdm.external_write_mode():
        click.echo(printable(line), err=err)


@contextmanager
def working(what: str) -> Iterator[None]:
    """Say on a terminal what is taking the time, beside a clock that runs until the command ends.

    So a command shows signs of life also between such steps, and above the library's own bars.
    """
    context = click.get_current_context()
    if _CLOCK not in context.meta:
        context.meta[_CLOCK] = context.with_resource(_clock())
    clock = context.meta[_CLOCK]
    before = clock.desc
    clock.set_description_str(printable(what))
    try:
        yield
    finally:
        clock.set_description_str(before)


@contextmanager
def _clock() -> Iterator[tqdm]:
    shape, done = "{desc} ... {elapsed}", threading.Event()
    with tqdm(desc="working", bar_format=shape, leave=False, disable=None) as clock:
        if clock.disable:
            clock.desc = ""  # A disabled bar has none.

        def tick() -> None:
            while not done.wait(1.0):
                clock.refresh()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield clock
        finally:
            done.set()
            ticker.join()
