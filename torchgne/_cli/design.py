"""``torchgne design subsidy`` and ``torchgne design insurance``."""

from functools import partial
from typing import Any

import click
import pandas as pd
from torch import Tensor

from .._core import Equilibrium, GameError
from ..analysis._attention import attention_paid
from ..design._budgeted import SPENDS
from ..design._contract import OUTSIDE_OPTIONS
from ..design._insurance import design_insurance
from ..design._lever import LEVERS
from ..design._objectives import GOALS
from ..design._subsidy import design_subsidy
from ..files._results import Results
from . import options
from .job import Attention, Job, working
from .outcome import Outcome
from .report import Drawing, Section, text_table

_TABLES = ("plan.csv", "comparison.csv", "players.csv", "attention.csv")
_LISTED = 10
_ANSWERS = dict.fromkeys(("1", "1.0", "yes", "true"), True)
_ANSWERS |= dict.fromkeys(("0", "0.0", "no", "false"), False)
_AMOUNT = "X|COLUMN"

_common_options = options.together(
    click.option("--groups", metavar="COLUMN", help="Treat the members of each group alike."),
    click.option("--eligible", metavar="COLUMN", help="Who may take part: yes/no or 1/0."),
    options.attention_options,
    options.output_options,
    options.solver_options,
    options.training_options,
    options.network_options,
)


@click.group()
def design() -> None:
    """Find whom to subsidize, or what insurance to offer.

    \b
    Examples:
      torchgne design subsidy network.csv --beta 3 --budget 10 --out plan/
      torchgne design insurance network.csv --fit fit/ --loss-std 5 --out deal/
    """


@design.command()
@click.option("--budget", default=1.0, show_default=True, help="The most to spend.")
@options.choice("--objective", *GOALS, help="Raise welfare or investment, or lower RBP.")
@options.choice("--spend", *SPENDS, help="A subsidy y costs sum(y^2), sum(y) or sum(y u).")
@options.choice("--lever", *LEVERS, help="Raise the return on investment, or cheapen attention.")
@click.option("--cap", metavar=_AMOUNT, help="The most for one player.")
@click.option("--starts", type=int, help="How many guesses to climb from.")
@_common_options
def subsidy(cap: str | None, **given: Any) -> None:
    """Spend a budget where it does the most good, and compare with simple plans.

    \b
    Examples:
      torchgne design subsidy network.csv --beta 3 --budget 10 --out plan/
      torchgne design subsidy network.csv --fit fit/ --lever attention --spend linear --budget 2
    """
    own = options.take(given, "budget", "objective", "spend", "lever", "starts")
    job, attention, settings = _begin("design subsidy", given)
    plan = design_subsidy(job.game, cap=_amount(job, cap), **own, **settings)
    values = {"this plan": plan.value} | plan.baselines
    comparison = pd.DataFrame(
        {"plan": list(values), plan.objective: values.values(), "gain": plan.gains.values()}
    )
    table = _before_and_after(job, plan.before, plan.equilibrium, subsidy=plan.subsidy)
    changed = Attention(plan.alpha, plan.beta, attention.temperature)
    summary = own | {"value": plan.value, "spent": plan.spent, "baselines": plan.baselines}
    _finish(
        job,
        Outcome(plan.game, plan.equilibrium, changed, settings["select"]),
        attention.summary() | {"plan": summary},
        [plan.verdict(), f"{(plan.subsidy > 0).sum():,} of {len(table):,} players get a subsidy."],
        (table, comparison, "subsidy"),
        [partial(_draw, name, plan) for name in ("baselines", "subsidies")],
    )


@design.command()
@click.option("--risk-aversion", metavar=_AMOUNT, default="1", show_default=True)
@click.option("--loss-std", metavar=_AMOUNT, default="2", show_default=True, help="Of the loss.")
@click.option("--audit-std", metavar=_AMOUNT, default="1", show_default=True, help="Of an audit.")
@click.option("--base-loss", metavar=_AMOUNT, help="The expected loss with no investment.")
@click.option("--max-discount", metavar=_AMOUNT, help="A cap on the discount.")
@options.choice("--objective", "profit", "welfare", help="With welfare, the insurer breaks even.")
@options.choice("--outside", *OUTSIDE_OPTIONS, help="What a player who declines faces.")
@_common_options
def insurance(**given: Any) -> None:
    """Find the coverage, the discount for investment and the premium to offer each player.

    \b
    Examples:
      torchgne design insurance network.csv --alpha 0.2 --loss-std 5 --out deal/
      torchgne design insurance routers.txt --beta 3 --outside frozen --objective welfare
    """
    own = options.take(given, "objective", "outside")
    risks = options.take(
        given, "risk_aversion", "loss_std", "audit_std", "base_loss", "max_discount"
    )
    job, attention, settings = _begin("design insurance", given)
    amounts: dict[str, Any] = {name: _amount(job, text) for name, text in risks.items()}
    deal = design_insurance(job.game, **amounts, **own, **settings)
    if "base_loss" not in risks:
        job.note(f"assumed a loss of {deal.base_loss[0]:.4g} with no investment (see --base-loss)")
    terms = {name: getattr(deal, name) for name in ("coverage", "discount", "premium", "slack")}
    table = _before_and_after(job, deal.before, deal.equilibrium, **terms)
    comparison = pd.DataFrame(
        {
            "plan": ["these contracts", "no insurance"],
            "profit": [deal.profit, 0.0],
            "welfare_gain": [deal.welfare_gain, 0.0],
            "investment": [table.u_after.sum(), table.u_before.sum()],
            "attention": [table.attention_after.sum(), table.attention_before.sum()],
        }
    )
    summary = own | risks | {"profit": deal.profit, "welfare_gain": deal.welfare_gain}
    _finish(
        job,
        Outcome(deal.game, deal.equilibrium, attention, settings["select"]),
        attention.summary() | {"plan": summary},
        repr(deal).splitlines(),
        (table, comparison, "premium"),
        [partial(_draw, name, deal) for name in ("contracts", "investment_change")],
    )


def _begin(command: str, given: dict[str, Any]) -> tuple[Job, Attention, dict[str, Any]]:
    scarcity = [given.pop(name) for name in ("alpha", "beta", "temperature")]
    settings = options.take(given, "groups", "eligible", *options.SEARCH)
    job = Job(command, _TABLES, **given)
    attention, players = job.attention(*scarcity), job.file.players
    if "groups" in settings:
        settings["groups"] = players.text(settings["groups"])
    if "eligible" in settings:
        answers = [answer.casefold() for answer in players.text(settings["eligible"])]
        if odd := set(answers).difference(_ANSWERS):
            raise GameError(f"--eligible needs a column of yes/no or 1/0, not {min(odd)!r:.40}")
        settings["eligible"] = [_ANSWERS[answer] for answer in answers]
    return job, attention, settings | attention.arguments()


def _amount(job: Job, text: str | None) -> Any:
    """A number, or the players' column of that name."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return job.file.players.numbers(str(text))


def _before_and_after(
    job: Job, before: Equilibrium, after: Equilibrium, **terms: Tensor
) -> pd.DataFrame:
    columns = terms | {
        "u_before": before.u,
        "u_after": after.u,
        "attention_before": attention_paid(job.game, before.m),
        "attention_after": attention_paid(job.game, after.m),
    }
    labels = {"player": pd.Series(job.game.labels, dtype=object)}
    return pd.DataFrame(labels | {name: values.numpy() for name, values in columns.items()})


def _draw(name: str, result: object, **axes: Any) -> None:
    from .. import plot

    getattr(plot, name)(result, **axes)


def _finish(
    job: Job,
    outcome: Outcome,
    summary: dict[str, Any],
    sentences: list[str],
    tables: tuple[pd.DataFrame, pd.DataFrame, str],
    figures: list[Drawing],
) -> None:
    table, comparison, rank_by = tables
    top, heading = table.nlargest(_LISTED, rank_by), f"The players with the largest {rank_by}"
    with working("checking the result"):
        summary = summary | outcome.summary()
    files = dict(zip(_TABLES, (table, comparison, outcome.players, outcome.arcs()), strict=True))
    lines = [*sentences, *filter(None, [outcome.advice]), "", *text_table(comparison)]
    lines += ["", f"{heading}:", *text_table(top)]

    def sections() -> list[Section]:
        own = [Section("The plan", sentences, figures, comparison), Section(heading, table=top)]
        return own + outcome.sections("The equilibrium under the plan")

    job.finish(Results(summary, files), lines, sections)
