"""The flags of ``torchgne fit``."""

from typing import Any

import click

from ..options import FitFlags, gather
from . import shared


@click.command()
@click.option(
    "--attention",
    type=shared.FILE,
    help="A table of who watched whom, with the columns player, neighbor and attention.",
)
@shared.choice(
    "--unlisted",
    *("zero", "unobserved"),
    help="If that table lists only some of a player's neighbors: the others were not watched "
    "(zero), or nothing is known of them (unobserved).",
)
@click.option(
    "--investment",
    metavar="COLUMN|FILE",
    help="The column of --nodes with what each player invested. With --mode investment it may be "
    "a table with the columns player, snapshot and investment.",
)
@shared.choice(
    "--mode",
    *("price", "budget", "investment"),
    help="Fit the price of attention (alpha), a budget of attention (beta), or the strength of "
    "influence from investment alone.",
)
@click.option(
    "--cv",
    type=int,
    metavar="FOLDS",
    help="Cross-validate: hold out each of this many parts of the answers in turn, and compare "
    "how well the model and simple baselines predict them.",
)
@click.option("--shared", is_flag=True, help="Fit one alpha or beta for all, not one for each.")
@click.option(
    "--groups", metavar="COLUMN", help="Fit one alpha or beta for each group in this column."
)
@click.option(
    "--feature",
    "features",
    metavar="COLUMN",
    multiple=True,
    help="Regress the logarithm of alpha or beta on this column of the players; with --mode "
    "investment, regress the return r on it. Repeat it for several.",
)
@click.option(
    "--pair-feature",
    "pair_features",
    metavar="NAME",
    multiple=True,
    help="Regress the logarithm of the effort of watching on this: a column of the network, or "
    "same_X for whether both players agree in their column X.",
)
@click.option(
    "--learn",
    type=click.Choice(["effort", "r", "influence"]),
    multiple=True,
    help="Also fit how hard each neighbor is to watch (effort), each player's return (r), or a "
    "factor on all influence. Real data nearly always need effort.",
)
@click.option(
    "--temperature",
    type=float,
    help="Hold the temperature, which is how loosely attention follows what is at stake, at this "
    "value.  [default: fitted]",
)
@click.option(
    "--investment-noise",
    type=float,
    help="The relative error of the observed investment, such as 0.1, if it is known.",
)
@click.option(
    "--alpha",
    type=float,
    help="With --mode investment: hold the price of attention at this value, where --shared "
    "would fit it.  [default: 0]",
)
@click.option(
    "--shared-budget",
    is_flag=True,
    help="With --mode investment: fit one budget of attention for all, as --shared fits a price.",
)
@click.option(
    "--lag",
    is_flag=True,
    help="With --mode investment: players answer what their neighbors did in the snapshot before. "
    "Values may be missing.",
)
@click.option(
    "--clusters",
    metavar="COLUMN",
    help="With --mode investment: the groups of players whose errors may be related.  [default: "
    "the unconnected parts of the network if there are 20 or more, else each player]",
)
@click.option(
    "--row-standardize",
    is_flag=True,
    help="With --mode investment: make each player's influence sum to 1, at a cost of 1.",
)
@click.option(
    "--attention-player", metavar="COLUMN", help="The column of --attention that says who watched."
)
@click.option(
    "--attention-neighbor",
    metavar="COLUMN",
    help="The column of --attention that says who was watched.",
)
@click.option(
    "--attention-column",
    metavar="COLUMN",
    help="The column of --attention that says how much, or 'none' for 1 on every listed pair.",
)
@shared.together(shared.output, shared.search, shared.network)
def fit(**flags: Any) -> None:
    """Estimate how scarce attention is, or how strong influence is, from what players did.

    \b
    Examples:
      torchgne fit contacts.csv --attention diaries.csv --learn effort --cv 5 --out fit/
      torchgne fit contacts.csv --attention diaries.csv --mode budget --pair-feature distance
      torchgne fit firms.csv --nodes firms.xlsx --mode investment --investment spent --feature size
      torchgne fit network.csv --mode investment --investment investment.csv --lag --shared
      torchgne solve contacts.csv --fit fit/
    """
    with shared.loading():
        from ..commands.fit import fit

    fit(gather(FitFlags, flags))
