"""``torchgne fit``: its options. The work is in ``estimate``, so that --help loads none of it."""

from typing import Any

import click

from . import options
from .loading import loading


@click.command()
@click.option("--attention", type=options.FILE, help="Rows of player, neighbor and attention.")
@options.choice("--unlisted", "zero", "unobserved", help="An observed player's other neighbors.")
@click.option("--investment", metavar="COLUMN", help="The players' observed investment.")
@options.choice(
    "--mode",
    *("price", "budget", "investment"),
    help="Fit alpha, or beta, or the strength of influence from investment alone.",
)
@click.option("--cv", type=int, metavar="FOLDS", help="Cross-validate, against fair baselines.")
@click.option("--shared", is_flag=True, help="Fit one alpha or beta for all, not one for each.")
@click.option("--groups", metavar="COLUMN", help="Or one for each group.")
@click.option(
    "--feature",
    "features",
    metavar="COLUMN",
    multiple=True,
    help="Or regress its logarithm on these; with --mode investment, regress r on them.",
)
@click.option(
    "--pair-feature",
    "pair_features",
    metavar="NAME",
    multiple=True,
    help="Regress log effort on this: a column of the network, or same_X for a players' column X.",
)
@click.option(
    "--learn",
    type=click.Choice(["effort", "r", "influence"]),
    multiple=True,
    help="Fit this too. Real data nearly always need effort.",
)
@click.option("--temperature", type=float, help="Hold it at this value.  [default: fitted]")
@click.option("--investment-noise", type=float, help="The relative error of investment, if known.")
@click.option(
    "--alpha", type=float, help="With --mode investment: hold it; --shared fits it.  [default: 0]"
)
@click.option(
    "--row-standardize",
    is_flag=True,
    help="With --mode investment: make each player's influence sum to 1, at a cost of 1.",
)
@options.observation_options
@options.output_options
@options.solver_options
@options.training_options
@options.network_options
def fit(**given: Any) -> None:
    """Estimate how scarce attention is, or how strong influence is, from what players did.

    \b
    Examples:
      torchgne fit contacts.csv --attention diaries.csv --learn effort --cv 5 --out fit/
      torchgne fit contacts.csv --attention diaries.csv --mode budget --pair-feature distance
      torchgne fit firms.csv --nodes firms.xlsx --mode investment --investment spent --feature size
      torchgne solve contacts.csv --fit fit/
    """
    with loading():
        from .estimate import estimate

    estimate(**given)
