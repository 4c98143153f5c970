"""The flags of the ``torchgne design`` commands."""

from typing import Any

import click

from ..options import DesignFlags, gather
from . import shared


def _amount(name: str, help: str, default: str | None = None) -> shared.Decorator:
    """A flag that takes one number for all players, or the name of a column of theirs."""
    return click.option(name, metavar="X|COLUMN", default=default, show_default=True, help=help)


_objective = shared.choice(
    "--objective",
    *("welfare", "investment", "rbp"),
    help="What to judge by: the players' welfare, their total investment, or what they lose by "
    "inattention (rbp).",
)
_eligible = click.option(
    "--eligible",
    metavar="COLUMN|A,B,...",
    help="Consider only these players: a column of yes/no or 1/0, or their labels.",
)
_starts = click.option(
    "--starts", type=int, help="How many first guesses to improve on. More is slower and surer."
)
_lever_options = shared.together(
    shared.choice(
        "--spend",
        *("quadratic", "linear", "payout"),
        help="What counts against the budget: the sum of the squared subsidies (quadratic), their "
        "sum (linear), or the money that players receive (payout).",
    ),
    shared.choice(
        "--lever",
        *("r", "attention"),
        help="What a subsidy does: it raises the return on investment (r), or makes attention "
        "less scarce.",
    ),
    _amount("--cap", "The largest subsidy that one player may get."),
)
_market_options = shared.together(
    _amount(
        "--risk-aversion", "How much a player dislikes an uncertain loss; 0 is not at all.", "1"
    ),
    _amount("--loss-std", "The standard deviation of a player's loss.", "2"),
    _amount("--audit-std", "The standard deviation of the error in an audit of investment.", "1"),
    _amount("--base-loss", "The loss that a player expects with no investment."),
    shared.choice(
        "--objective",
        *("profit", "welfare"),
        help="What to judge by: the insurer's profit, or total welfare while it breaks even.",
    ),
    shared.choice(
        "--outside",
        *("opt-out", "frozen", "nobody"),
        help="What a player expects on declining: the others stay insured and adapt (opt-out), "
        "they do not adapt (frozen), or nobody is insured.",
    ),
)
_draws = click.option(
    "--draws",
    type=int,
    help="With --fit: also report the gain in this many games, drawn from the fit's uncertainty.  "
    "[default: 200, or fewer in a large network]",
)
_against_draws = click.option(
    "--against-draws",
    is_flag=True,
    help="With --fit: design for the mean gain over games drawn from the fit's uncertainty.",
)
_common_options = shared.together(
    click.option(
        "--margin",
        type=float,
        help="Judge by the worst case if the inputs are off by up to this share, such as 0.05.",
    ),
    shared.choice(
        "--margin-of",
        *("attention", "influence", "both"),
        help="The inputs that --margin applies to: alpha or beta (attention), influence, or both.",
    ),
    click.option(
        "--groups", metavar="COLUMN", help="Treat players alike if they agree in this column."
    ),
    _eligible,
    shared.attention,
    shared.output,
)
_search_options = shared.together(_common_options, shared.search, shared.network)


@click.group()
def design() -> None:
    """Find whom to subsidize or what insurance to offer, and judge plans of your own.

    \b
    Examples:
      torchgne design subsidy network.csv --fit fit/ --budget 10 --margin 0.05 --out plan/
      torchgne design insurance network.csv --fit fit/ --loss-std 5 --out deal/
      torchgne design evaluate network.csv --beta 3 --subsidy mine.csv
      torchgne design budget-curve network.csv --alpha 1.25 --budget 10 --out curve/
      torchgne design tipping network.csv --alpha 1.25
      torchgne design key-players bom.json --beta 3
    """


@design.command()
@click.option(
    "--budget", default=1.0, show_default=True, help="The most to spend, counted as --spend says."
)
@shared.together(_objective, _lever_options, _starts, _draws, _against_draws)
@click.option(
    "--cvar",
    type=float,
    help="With --against-draws: judge by the mean of this worst share of the draws, such as 0.1.",
)
@_search_options
def subsidy(**flags: Any) -> None:
    """Spend a budget where it does the most good, and compare with simple plans.

    \b
    Examples:
      torchgne design subsidy network.csv --beta 3 --budget 10 --out plan/
      torchgne design subsidy network.csv --fit fit/ --lever attention --spend linear --budget 2
      torchgne design subsidy network.csv --fit fit/ --budget 10 --against-draws
    """
    with shared.loading():
        from ..commands.design.subsidy import subsidy

    subsidy(gather(DesignFlags, flags))


@design.command()
@click.option(
    "--subsidy",
    metavar="X|COLUMN|FILE",
    default="subsidy",
    show_default=True,
    help="One amount for all, a column of the players, or a table with the columns player and "
    "subsidy, such as a plan.csv. A player with no amount gets none.",
)
@click.option("--budget", type=float, help="Refuse the subsidy if it spends more than this.")
@shared.together(_objective, _lever_options, _draws, _search_options)
def evaluate(**flags: Any) -> None:
    """Say what a subsidy of your own would do, beside simple plans that spend as much.

    \b
    Examples:
      torchgne design evaluate network.csv --beta 3 --subsidy mine.csv --out mine/
      torchgne design evaluate network.csv --fit fit/ --subsidy 0.5
    """
    with shared.loading():
        from ..commands.design.subsidy import evaluate

    evaluate(gather(DesignFlags, flags))


@design.command("budget-curve")
@click.option(
    "--budget", type=float, help="The largest budget to try. It is reached in eight even steps."
)
@click.option("--budgets", metavar="X,Y,...", help="The budgets to try, in place of --budget.")
@shared.together(_objective, _lever_options, _starts, _search_options)
def budget_curve(**flags: Any) -> None:
    """Show what each further unit of budget buys. A tipping point shows as a step.

    \b
    Examples:
      torchgne design budget-curve network.csv --alpha 1.25 --budget 10 --out curve/
      torchgne design budget-curve network.csv --fit fit/ --budgets 1,2,5,10 --spend linear
    """
    with shared.loading():
        from ..commands.design.budget_curve import budget_curve

    budget_curve(gather(DesignFlags, flags))


@design.command()
@shared.together(_lever_options, _common_options)
@shared.seed
@shared.network
def tipping(**flags: Any) -> None:
    """Say whether the network is in a trap, and look for the cheapest subsidy that lifts it out.

    \b
    Examples:
      torchgne design tipping network.csv --alpha 1.25
      torchgne design tipping network.csv --fit fit/ --spend linear --margin 0.05 --out tip/
    """
    with shared.loading():
        from ..commands.design.tipping import tipping

    tipping(gather(DesignFlags, flags))


@design.command("key-players")
@click.option(
    "--count", type=int, help="Try the failure of only this many players, the likeliest to matter."
)
@shared.together(_objective, _eligible, shared.attention, shared.output)
@shared.select
@shared.network
def key_players(**flags: Any) -> None:
    """Rank the players by the harm that their failure does to the others.

    \b
    Examples:
      torchgne design key-players bom.json --beta 3
      torchgne design key-players network.csv --fit fit/ --objective investment --out key/
    """
    with shared.loading():
        from ..commands.design.key_players import key_players

    key_players(gather(DesignFlags, flags))


@design.command()
@_market_options
@_amount("--max-discount", "The largest rebate to offer for each unit of audited investment.")
@shared.together(_starts, _draws, _against_draws, _search_options)
def insurance(**flags: Any) -> None:
    """Find the coverage, the discount for investment and the premium to offer each player.

    \b
    Examples:
      torchgne design insurance network.csv --alpha 0.2 --loss-std 5 --out deal/
      torchgne design insurance routers.txt --beta 3 --outside frozen --objective welfare
      torchgne design insurance network.csv --fit fit/ --margin 0.02 --margin-of both
    """
    with shared.loading():
        from ..commands.design.insurance import insurance

    insurance(gather(DesignFlags, flags))


@design.command("evaluate-insurance")
@_amount("--coverage", "The share of a loss that the insurer pays, from 0 to 1.", "coverage")
@_amount("--discount", "The rebate on the premium for each unit of audited investment.", "0")
@_amount(
    "--premium",
    "The price of a contract, before the rebate.  [default: the highest that is accepted]",
)
@shared.together(_market_options, _draws, _common_options)
@shared.select
@shared.network
def evaluate_insurance(**flags: Any) -> None:
    """Say what contracts of your own would do, and who would refuse them.

    \b
    Examples:
      torchgne design evaluate-insurance network.csv --beta 3 --coverage 0.5 --discount 0.2
    """
    with shared.loading():
        from ..commands.design.insurance import evaluate_insurance

    evaluate_insurance(gather(DesignFlags, flags))
