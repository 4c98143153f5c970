"""All that a command shows on the terminal goes through here."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click
from tqdm import tqdm

from .._printable import printable


def show(line: str, err: bool = False) -> None:
    """Print a line above any progress bar, to standard error if ``err``."""
    with tqdm.external_write_mode():
        click.echo(printable(line), err=err)


@contextmanager
def working(what: str) -> Iterator[None]:
    """Say on a terminal what is taking the time, and for how long it has."""
    done, shape = threading.Event(), "{desc} ... {elapsed}"
    with tqdm(desc=printable(what), bar_format=shape, leave=False, disable=None) as bar:

        def tick() -> None:
            while not done.wait(1.0):
                bar.refresh()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()
