"""The options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]
FORMATS = (
    *("edges", "matrix", "graphml", "gexf", "gml", "pajek", "mtx", "json", "zeek", "dl", "dot"),
    *("gdf", "tgf", "sif", "adjlist", "arrows", "networkx"),
)
"""Those of ``files``, spelled out so that --help need not load it."""
FILE = click.Path(path_type=Path, readable=False)


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def choice(name: str, *values: str, help: str) -> Decorator:
    """An option whose first value is its default."""
    kind = click.Choice(values)
    return click.option(name, type=kind, default=values[0], show_default=True, help=help)


network_options = together(
    click.argument("network", type=FILE),
    click.option(
        "--nodes",
        type=FILE,
        multiple=True,
        help="A table with a row for each player: cost, r, alpha, beta, groups, features.",
    ),
    click.option("--undirected", is_flag=True, help="Make every edge work both ways."),
    click.option("--reverse", is_flag=True, help="The second of each pair looks at the first."),
    choice("--negative", "refuse", "drop", "abs", help="What to do with negative weights."),
    click.option("--player", metavar="COLUMN", help="The end who looks, or who depends."),
    click.option("--neighbor", metavar="COLUMN", help="The end who is looked at, or depended on."),
    click.option("--weight", metavar="NAME", help="The column with the influence, or 'none'."),
    click.option("--effort", metavar="COLUMN", help="The attention that each pair takes to watch."),
    click.option(
        "--coupling",
        default=0.5,
        show_default=True,
        help="Without costs in a file, assume cost = total influence / coupling.",
    ),
    choice("--scale", "max", "row", help="That total: the largest of all, or each player's own."),
    click.option("--format", type=click.Choice(FORMATS), help="Found from the file by default."),
    click.option("--encoding", metavar="NAME", help="The code page, such as cp1251."),
    click.option("--delimiter", metavar="CHAR", help="The separator: a character, tab or space."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--header/--no-header", default=None, help="Whether row 1 names the columns."),
    click.option("--comments/--no-comments", default=None, help="Whether # and % start comments."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--member", metavar="NAME", help="The file in a zip or tar archive."),
    click.option("--relation", metavar="NAME", help="Of several kinds of tie: which, or 'all'."),
)

observation_options = together(
    click.option("--attention-player", metavar="COLUMN", help="In the attention table: who looks."),
    click.option("--attention-neighbor", metavar="COLUMN", help="There: who is looked at."),
    click.option("--attention-column", metavar="COLUMN", help="There: the attention, or 'none'."),
)

attention_options = together(
    click.option("--alpha", type=float, help="The price of one unit of attention."),
    click.option("--beta", type=float, help="Or a budget: how many neighbors each can watch."),
    click.option("--fit", "fitted", type=FILE, help="Or the folder that torchgne fit wrote."),
    click.option("--temperature", type=float, help="Above 0, attention is smooth.  [default: 0]"),
)

solver_options = together(
    choice("--select", "least", "greatest", help="Which equilibrium, if there are several."),
    choice("--method", "implicit", "unrolled", help="The fast solver, or the paper's algorithm."),
)

training_options = together(
    click.option("--steps", type=int, help="The limit on optimizer steps in each stage."),
    click.option("--seed", default=0, show_default=True, help="The seed of all random choices."),
    click.option("--log-dir", type=FILE, help="Write TensorBoard logs here."),
    click.option("--checkpoint", type=FILE, help="Save progress to this file, and resume from it."),
)

output_options = together(
    click.option("--out", type=FILE, help="Write tables, summary.json and report.html here."),
    click.option("--json", "as_json", is_flag=True, help="Print the summary alone, as JSON."),
)


SEARCH = ("select", "method", "steps", "seed", "log_dir", "checkpoint")


def take(given: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove these options, and return those that are set."""
    return {name: value for name in names if (value := given.pop(name)) is not None}
