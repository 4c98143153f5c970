"""The ``torchgne`` command."""

import io
import sys
from collections.abc import Sequence

import click

from .. import __version__
from .._core import ConvergenceError, GameError
from .design import design
from .fit import fit
from .reproduce import reproduce
from .solve import solve


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="torchgne")
def cli() -> None:
    """Security games with limited attention: who invests how much, and who watches whom.

    \b
    Examples:
      torchgne solve network.csv --beta 3 --out results/
      torchgne fit network.csv --attention seen.csv --out fit/
      torchgne design subsidy network.csv --fit fit/ --budget 10 --out plan/
      torchgne reproduce
    """


for command in (solve, fit, design, reproduce):
    cli.add_command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input, and 1 for any other failure."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return cli.main(arguments, "torchgne", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except click.Abort:
        return _fail("interrupted", 130)
    except GameError as error:
        return _fail(str(error), 2)
    except (ConvergenceError, OSError) as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("out of memory", 1)


def _fail(message: str, status: int) -> int:
    click.echo(f"error: {' '.join(message.split())}", err=True)
    return status
