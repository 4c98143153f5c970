"""The flags that several commands share, and the tools for declaring a command."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..options import FORMATS
from ..terminal import working

Decorator = Callable[[Any], Any]
FILE = click.Path(path_type=Path, readable=False)


def together(*decorators: Decorator) -> Decorator:
    """One decorator for several flags, which --help lists in this order."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def choice(name: str, *values: str, help: str) -> Decorator:
    """A flag that takes one of these values, and the first by default."""
    kind = click.Choice(values)
    return click.option(name, type=kind, default=values[0], show_default=True, help=help)


def amount(name: str, help: str, default: str | None = None) -> Decorator:
    """A flag that takes one number for all players, or the name of a column of theirs."""
    return click.option(name, metavar="X|COLUMN", default=default, show_default=True, help=help)


@contextmanager
def loading() -> Iterator[None]:
    """Import a command's work, and PyTorch with it, with the garbage collector off.

    What these imports make lives until the exit, so scanning it only takes time. A program that
    has loaded PyTorch itself, and calls the command line, is left alone.
    """
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        with working("loading"):
            yield
    finally:
        gc.freeze()
        gc.enable()


network = together(
    click.argument("network", type=FILE),
    click.option(
        "--nodes",
        type=FILE,
        multiple=True,
        help="A table with a row for each player. The columns cost, r, alpha, beta, "
        "attention_temperature, influence_scale, lower, upper and default describe the game, and "
        "other options can name further ones. Repeat it for several tables.",
    ),
    amount(
        "--spending",
        "What each player spends on security today. Results are then in that money, and investment "
        "is counted in multiples of today's.",
    ),
    amount("--lower", "The least that a player may invest, or 'none'."),
    amount("--upper", "The most that a player may invest, or 'none'."),
    amount(
        "--default",
        "What a player is taken to invest by those who do not watch them. Above everyone's "
        "investment it is trust, and attention goes to the weakest.  [default: 0]",
    ),
    click.option(
        "--signed",
        is_flag=True,
        help="Admit negative numbers. Negative influence is free riding. Nobody invests less than "
        "0, unless --lower says so.",
    ),
    click.option("--undirected", is_flag=True, help="Make every edge work both ways."),
    click.option(
        "--reverse",
        is_flag=True,
        help="Turn every edge round, so that the second of each pair depends on the first.",
    ),
    choice(
        "--negative",
        *("refuse", "drop", "abs"),
        help="Refuse negative weights (but see --signed), drop those edges, or take their size.",
    ),
    click.option(
        "--player",
        metavar="COLUMN",
        help="The network's column with the player, who depends on a neighbor and may watch them.",
    ),
    click.option(
        "--neighbor",
        metavar="COLUMN",
        help="The network's column with the neighbor, on whom the player depends.",
    ),
    click.option(
        "--weight",
        metavar="NAME",
        help="The column that says how much the neighbor matters to the player (the influence), "
        "or 'none' for 1 on every edge.",
    ),
    click.option(
        "--effort",
        metavar="COLUMN",
        help="The column that says how much attention it takes to watch each neighbor.  "
        "[default: 1 for all]",
    ),
    click.option(
        "--coupling",
        default=0.5,
        show_default=True,
        help="How strongly players follow their neighbors, from 0 to 1, if no file gives their "
        "costs. The cost is then total influence / coupling.",
    ),
    choice(
        "--scale",
        *("max", "row"),
        help="The total influence that --coupling divides: the largest of any player (max), or "
        "each player's own (row).",
    ),
    click.option(
        "--format",
        type=click.Choice(FORMATS),
        help="The format of the network file.  [default: found from the file]",
    ),
    click.option(
        "--encoding",
        metavar="NAME",
        help="The text encoding of the files, such as cp1251.  [default: found from each file]",
    ),
    click.option(
        "--delimiter",
        metavar="CHAR",
        help="What separates the network's columns: a character, 'tab' or 'space'.",
    ),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark in the files' numbers."
    ),
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether the first row of the network names its columns.",
    ),
    click.option(
        "--comments/--no-comments",
        default=None,
        help="Whether lines of the network that start with # or % are comments.",
    ),
    click.option(
        "--sheet", metavar="NAME", help="The sheet to read, if the network is a workbook."
    ),
    click.option(
        "--member", metavar="NAME", help="The file to read, if the network is a zip or tar archive."
    ),
    click.option(
        "--relation",
        metavar="NAME",
        help="The kind of edge to read, or 'all', if a Pajek, DL, SIF or SPDX file has several.",
    ),
)

attention = together(
    click.option(
        "--alpha",
        type=float,
        help="The price of attention: what a player pays to watch one neighbor fully.",
    ),
    click.option(
        "--beta",
        type=float,
        help="A budget of attention, in place of a price: how many neighbors a player can watch.",
    ),
    click.option(
        "--fit",
        "fitted",
        type=FILE,
        help="Take the game from a folder that 'torchgne fit' wrote. Any other option, or column "
        "of --nodes, replaces that part of it.",
    ),
    click.option(
        "--temperature",
        type=float,
        help="How loosely attention follows what is at stake. At 0 players watch exactly the "
        "neighbors who matter most.  [default: the fit's, or 0]",
    ),
)

select = choice(
    "--select",
    *("least", "greatest"),
    help="If there are several equilibria, use the one with the least or the greatest investment.",
)
method = choice(
    "--method",
    *("implicit", "unrolled"),
    help="The fast solver (implicit), or the paper's algorithm (unrolled). They give one answer.",
)
seed = click.option("--seed", default=0, show_default=True, help="The seed of all random choices.")

search = together(
    select,
    method,
    click.option("--steps", type=int, help="The most steps of the optimizer, in each stage."),
    seed,
    click.option("--log-dir", type=FILE, help="Write TensorBoard logs to this folder."),
    click.option("--checkpoint", type=FILE, help="Save progress to this file, and resume from it."),
)

output = together(
    click.option(
        "--out", type=FILE, help="Write the tables, summary.json and report.html to this folder."
    ),
    click.option("--json", "as_json", is_flag=True, help="Print only the summary, as JSON."),
)
