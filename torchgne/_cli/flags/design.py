"""The flags of the ``torchgne design`` commands, and of ``torchgne what-if``."""

from typing import Any

import click

from ..options import DesignFlags, gather
from . import shared

_objective = shared.choice(
    "--objective",
    *("welfare", "investment", "rbp"),
    help="What to judge by: the players' welfare, their total investment, or what they lose by "
    "inattention (rbp).",
)
_subsidy_objective = shared.choice(
    "--objective",
    *("welfare", "investment", "rbp", "net"),
    help="What to judge by: the players' welfare, their total investment, what they lose by "
    "inattention (rbp), or the gain in welfare less the money paid out (net). With --spending the "
    "default is net.",
)
_beneficiaries = click.option(
    "--for",
    "beneficiaries",
    metavar="COLUMN|A,B,...",
    multiple=True,
    help="Count only what these players gain or lose, such as your own product.",
)
_max_players = click.option("--max-players", type=int, help="Fund at most this many players.")
_aim = shared.together(_subsidy_objective, _beneficiaries, _max_players)
_likelihood = shared.amount("--likelihood", "Each player's chance of being compromised.")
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
        "sum (linear), or the money that players receive (payout). With --spending the default is "
        "payout.",
    ),
    shared.choice(
        "--lever",
        *("r", "attention"),
        help="What a subsidy does: it raises the return on investment (r), or makes attention "
        "less scarce.",
    ),
    shared.amount("--cap", "The largest subsidy that one player may get."),
)
_market_options = shared.together(
    shared.amount(
        "--risk-aversion", "How much a player dislikes an uncertain loss; 0 is not at all.", "1"
    ),
    shared.amount("--loss-std", "The standard deviation of a player's loss.", "2"),
    shared.amount(
        "--audit-std", "The standard deviation of the error in an audit of investment.", "1"
    ),
    shared.amount("--base-loss", "The loss that a player expects with no investment."),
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
@shared.together(_aim, _lever_options, _starts, _draws, _against_draws)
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
      torchgne design subsidy bom.json --spending 10000 --beta 3 --budget 50000 --max-players 10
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
@shared.together(_aim, _lever_options, _draws, _search_options)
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
@shared.together(_aim, _lever_options, _starts, _search_options)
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
@shared.together(
    _objective, _beneficiaries, _likelihood, _eligible, shared.attention, shared.output
)
@shared.select
@shared.network
def key_players(**flags: Any) -> None:
    """Rank the players by the harm that their failure does to the others.

    With --likelihood, the harm is weighed by the chance of that failure.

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
@shared.amount("--max-discount", "The largest rebate to offer for each unit of audited investment.")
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
@shared.amount("--coverage", "The share of a loss that the insurer pays, from 0 to 1.", "coverage")
@shared.amount("--discount", "The rebate on the premium for each unit of audited investment.", "0")
@shared.amount(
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


def _players(name: str, help: str) -> shared.Decorator:
    return click.option(name, metavar="COLUMN|A,B,...", multiple=True, help=help)


@click.command("what-if")
@_players("--compromise", "These players' security fails: it is worth nothing to anyone.")
@_players("--remove", "These players leave the network.")
@click.option(
    "--mandate",
    metavar="X|COLUMN|A=X,...",
    multiple=True,
    help="The least that all players, or those named, must invest. With --spending it is a "
    "multiple of today's investment.",
)
@click.option(
    "--effort-factor",
    type=float,
    help="Watching a neighbor takes this many times the effort, such as 0.5.",
)
@_likelihood
@click.option(
    "--draws",
    type=int,
    help="How many draws to make: of who is compromised, with --likelihood, and of the game, with "
    "--fit.  [default: 1,000 and 200, or fewer in a large network]",
)
@shared.together(_objective, _beneficiaries, shared.attention, shared.output)
@shared.together(shared.select, shared.seed, shared.network)
def what_if(**flags: Any) -> None:
    """Say what a compromise, a departure, a mandate or cheaper watching would do.

    Changes combine. With --likelihood, it gives the loss to expect and that in the worst cases.

    \b
    Examples:
      torchgne what-if bom.json --spending 10000 --beta 3 --compromise serde
      torchgne what-if network.csv --fit fit/ --mandate db=2,web=1.5 --effort-factor 0.5
      torchgne what-if firms.csv --nodes book.csv --spending spend --beta 2 --likelihood 0.01
    """
    with shared.loading():
        from ..commands.design.what_if import what_if

    what_if(gather(DesignFlags, flags))
