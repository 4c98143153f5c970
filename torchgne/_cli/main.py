"""The ``torchgne`` command. Each subcommand loads its work, and PyTorch, only when it runs."""

import io
import sys
from collections.abc import Sequence
from typing import Any

import click

from .. import __version__
from . import options
from .design import design
from .fit import fit
from .loading import loading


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


@cli.command()
@options.attention_options
@options.output_options
@options.solver_options
@click.option("--tol", type=float, help="The largest relative error in investment.")
@click.option("--max-iter", type=int, help="The limit on iterations.")
@options.network_options
def solve(**given: Any) -> None:
    """Find who invests how much, and who watches whom.

    \b
    Examples:
      torchgne solve routers.edges.gz --undirected --beta 3 --out results/
      torchgne solve network.xlsx --nodes players.csv --alpha 0.2 --json
    """
    with loading():
        from .solve import solve

    solve(**given)


@cli.command()
@options.choice("--method", "unrolled", "implicit", help="The paper's algorithm, or the fast one.")
@click.option("--json", "as_json", is_flag=True, help="Print the comparison as JSON.")
def reproduce(method: str, as_json: bool) -> None:
    """Rerun the paper's case studies, and print our values beside the paper's.

    \b
    Example:
      torchgne reproduce --method implicit
    """
    with loading():
        from .reproduce import reproduce

    reproduce(method, as_json)


for command in (fit, design):
    cli.add_command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input, and 1 for any other failure."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        typed = list(sys.argv[1:] if arguments is None else arguments)
        return cli.main(arguments, "torchgne", standalone_mode=False, obj=typed) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except click.Abort:
        return _fail("interrupted", 130)
    except MemoryError:
        return _fail("out of memory", 1)
    except (ValueError, RuntimeError, OSError) as error:
        from .._core import ConvergenceError, GameError

        if not isinstance(error, GameError | ConvergenceError | OSError):
            raise
        return _fail(str(error), 2 if isinstance(error, GameError) else 1)


def _fail(message: str, status: int) -> int:
    click.echo(f"error: {' '.join(message.split())}", err=True)
    return status
