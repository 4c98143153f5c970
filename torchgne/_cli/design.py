"""The options of ``torchgne design``. Each command loads its work only when it runs."""

from typing import Any

import click

from . import options
from .loading import loading

_AMOUNT = "X|COLUMN"

_objective = options.choice(
    "--objective", "welfare", "investment", "rbp", help="Raise welfare or investment, or lower RBP."
)
_eligible = click.option("--eligible", metavar="COLUMN", help="Who may take part: yes/no or 1/0.")
_starts = click.option("--starts", type=int, help="How many guesses to climb from.")
_lever_options = options.together(
    options.choice(
        "--spend",
        *("quadratic", "linear", "payout"),
        help="A subsidy y costs sum(y^2), sum(y) or sum(y u).",
    ),
    options.choice(
        "--lever", "r", "attention", help="Raise the return on investment, or cheapen attention."
    ),
    click.option("--cap", metavar=_AMOUNT, help="The most for one player."),
)
_market_options = options.together(
    click.option("--risk-aversion", metavar=_AMOUNT, default="1", show_default=True),
    click.option(
        "--loss-std", metavar=_AMOUNT, default="2", show_default=True, help="Of the loss."
    ),
    click.option(
        "--audit-std", metavar=_AMOUNT, default="1", show_default=True, help="Of an audit."
    ),
    click.option("--base-loss", metavar=_AMOUNT, help="The expected loss with no investment."),
    options.choice(
        "--objective", "profit", "welfare", help="With welfare, the insurer breaks even."
    ),
    options.choice(
        "--outside", "opt-out", "frozen", "nobody", help="What a player who declines faces."
    ),
)
_draws = click.option(
    "--draws",
    type=int,
    help="With --fit: report the gain over this many draws from the fit's uncertainty.  "
    "[default: 200, or fewer in a large network]",
)
_against_draws = click.option(
    "--against-draws", is_flag=True, help="With --fit: design for the mean over such draws."
)
_common_options = options.together(
    click.option(
        "--margin", type=float, help="Allow for a relative error this large, such as 0.05."
    ),
    options.choice(
        "--margin-of",
        *("attention", "influence", "both"),
        help="What may be off: alpha or beta, or all influence.",
    ),
    click.option("--groups", metavar="COLUMN", help="Treat the members of each group alike."),
    _eligible,
    options.attention_options,
    options.output_options,
)
_search_options = options.together(
    _common_options, options.solver_options, options.training_options, options.network_options
)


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
@click.option("--budget", default=1.0, show_default=True, help="The most to spend.")
@options.together(_objective, _lever_options, _starts, _draws, _against_draws)
@click.option("--cvar", type=float, help="With --against-draws: judge by this worst share of them.")
@_search_options
def subsidy(**given: Any) -> None:
    """Spend a budget where it does the most good, and compare with simple plans.

    \b
    Examples:
      torchgne design subsidy network.csv --beta 3 --budget 10 --out plan/
      torchgne design subsidy network.csv --fit fit/ --lever attention --spend linear --budget 2
      torchgne design subsidy network.csv --fit fit/ --budget 10 --against-draws
    """
    with loading():
        from . import design_plans

    design_plans.subsidy(given)


@design.command()
@click.option(
    "--subsidy",
    metavar="X|COLUMN|FILE",
    default="subsidy",
    show_default=True,
    help="One amount for all, a column of the players, or a table with the columns player and "
    "subsidy, such as a plan.csv. A player with no amount gets none.",
)
@click.option("--budget", type=float, help="Refuse a subsidy that spends more.")
@options.together(_objective, _lever_options, _draws, _search_options)
def evaluate(**given: Any) -> None:
    """Say what a subsidy of your own would do, beside simple plans that spend as much.

    \b
    Examples:
      torchgne design evaluate network.csv --beta 3 --subsidy mine.csv --out mine/
      torchgne design evaluate network.csv --fit fit/ --subsidy 0.5
    """
    with loading():
        from . import design_plans

    design_plans.evaluate(given)


@design.command("budget-curve")
@click.option("--budget", type=float, help="The largest, reached in eight even steps.")
@click.option("--budgets", metavar="X,Y,...", help="Or the budgets themselves.")
@options.together(_objective, _lever_options, _starts, _search_options)
def budget_curve(**given: Any) -> None:
    """Show what each further unit of budget buys. A tipping point shows as a step.

    \b
    Examples:
      torchgne design budget-curve network.csv --alpha 1.25 --budget 10 --out curve/
      torchgne design budget-curve network.csv --fit fit/ --budgets 1,2,5,10 --spend linear
    """
    with loading():
        from . import design_questions

    design_questions.budget_curve(given)


@design.command()
@options.together(_lever_options, _common_options)
@click.option("--seed", default=0, show_default=True, help="The seed of all random choices.")
@options.network_options
def tipping(**given: Any) -> None:
    """Say whether the network is in a trap, and look for the cheapest subsidy that lifts it out.

    \b
    Examples:
      torchgne design tipping network.csv --alpha 1.25
      torchgne design tipping network.csv --fit fit/ --spend linear --margin 0.05 --out tip/
    """
    with loading():
        from . import design_questions

    design_questions.tipping(given)


@design.command("key-players")
@click.option("--count", type=int, help="Try only this many, the likeliest to matter.")
@options.together(_objective, _eligible, options.attention_options, options.output_options)
@options.choice("--select", "least", "greatest", help="Which equilibrium, if there are several.")
@options.network_options
def key_players(**given: Any) -> None:
    """Rank the players by the harm that their failure does to the others.

    \b
    Examples:
      torchgne design key-players bom.json --beta 3
      torchgne design key-players network.csv --fit fit/ --objective investment --out key/
    """
    with loading():
        from . import design_questions

    design_questions.key_players(given)


@design.command()
@_market_options
@click.option("--max-discount", metavar=_AMOUNT, help="A cap on the discount.")
@options.together(_starts, _draws, _against_draws, _search_options)
def insurance(**given: Any) -> None:
    """Find the coverage, the discount for investment and the premium to offer each player.

    \b
    Examples:
      torchgne design insurance network.csv --alpha 0.2 --loss-std 5 --out deal/
      torchgne design insurance routers.txt --beta 3 --outside frozen --objective welfare
      torchgne design insurance network.csv --fit fit/ --margin 0.02 --margin-of both
    """
    with loading():
        from . import design_deals

    design_deals.insurance(given)


@design.command("evaluate-insurance")
@click.option("--coverage", metavar=_AMOUNT, default="coverage", show_default=True)
@click.option("--discount", metavar=_AMOUNT, default="0", show_default=True)
@click.option("--premium", metavar=_AMOUNT, help="By default, the highest that is accepted.")
@options.together(_market_options, _draws, _common_options)
@options.choice("--select", "least", "greatest", help="Which equilibrium, if there are several.")
@options.network_options
def evaluate_insurance(**given: Any) -> None:
    """Say what contracts of your own would do, and who would refuse them.

    \b
    Examples:
      torchgne design evaluate-insurance network.csv --beta 3 --coverage 0.5 --discount 0.2
    """
    with loading():
        from . import design_deals

    design_deals.evaluate_insurance(given)
