"""What ``torchgne design subsidy`` and ``torchgne design evaluate`` print and write."""

import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ...._core import Game, Note, readable
from ....analysis import attention_cost
from ....design import Plan
from ....design._internal import against_baselines, design_subsidy, plan_findings
from ...inputs.game import AttentionSetting
from ...options import was_typed
from ...report import figures
from ...report.content import Section, as_notes, drawing
from ...report.text import first_names
from ...terminal import working
from .coupling import TIE, Row, at_other_couplings
from .report import (
    OBJECTIVES,
    SPENDS,
    DesignReport,
    change_in_words,
    funded_players,
    top_players,
)
from .session import DesignSession

_MARGINS = {
    "attention": "the scarcity of attention is",
    "influence": "influence is",
    "both": "influence and the scarcity of attention are",
}
_MAY_LOSE = Note(
    "Whether this plan pays depends on that guess: where its net gain is below zero, doing nothing "
    "is better.",
    "sign depends on the coupling",
    "caveat",
)


def report_plan(session: DesignSession, plan: Plan, is_designed: bool) -> None:
    """Report a plan that was searched for, or else the user's own."""
    assert plan.accounts is not None and plan.sensitivity is not None
    table, comparison = _by_player(session, plan), _comparison(plan)
    summary: dict[str, Any] = {"value": plan.value, "gain": plan.gain, "baselines": plan.baselines}
    summary |= plan.accounts["this plan"]._asdict()
    if session.money is not None:
        counted = table[session.counted]
        summary["loss_avoided"] = float(counted.loss_avoided.sum())
        summary["new_spending"] = float((counted.spending_after - counted.spending_before).sum())
    report = DesignReport(
        finding=_finding(session, plan, table, summary, is_designed),
        verdict=[plan.verdict()],
        sentences=plan.caveats(),
        summary=summary,
        tables={"plan.csv": table, "comparison.csv": comparison},
    )
    if is_designed and session.money is None and not was_typed("spend"):
        report.details.append(
            "This budget is no amount of money. To plan in money, give --spending, what each "
            "player spends on security today."
        )
    report.warn_of_extrapolation(as_notes(plan.caveats()))
    if plan.subsidy.any():
        report.sections.append(_who_gets_what(session, table))
        _add_couplings(session, report, plan, is_designed)
    text = (
        "The plan is set against the uniform, degree and attentive baselines. "
        "Welfare counts the money that players receive as their gain. The net gain is the gain in "
        "welfare less that payout."
    )
    against = [drawing("baselines", plan)]
    report.sections.append(Section("The plan and its baselines", [text], against, comparison))
    report.add_sensitivity(plan.sensitivity)
    if (draws := session.draws_to_report_on()) is not None:
        with working("trying the plan on draws from the fit"):
            gains = session.gains(plan.subsidy, plan.objective, draws)
        measure = "net gain" if plan.objective == "net" else "gain"
        against_draws = session.options.against_draws if is_designed else None
        report.add_draws(gains, measure, against_draws, session.assumes_cost)
    changed = AttentionSetting(plan.alpha, plan.beta, session.attention.temperature)
    equilibrium = session.equilibrium_under(plan, changed)
    session.conclude(report, equilibrium, "The equilibrium under the plan")


def _by_player(session: DesignSession, plan: Plan) -> pd.DataFrame:
    terms = {"subsidy": plan.subsidy}
    if session.money is not None:
        terms["payout"] = _payouts(session, plan)
    return session.before_and_after(plan.before, plan.equilibrium, **terms)


def _payouts(session: DesignSession, plan: Plan) -> Tensor:
    """``[N]``: the money that each player receives."""
    if session.arguments["lever"] == "r":
        return plan.subsidy * plan.equilibrium.u
    if plan.alpha is None:  # A larger budget of attention is no money.
        return torch.zeros_like(plan.subsidy)
    temperature = session.attention.temperature
    return attention_cost(session.game, plan.equilibrium.m, plan.subsidy, temperature)


def _who_gets_what(session: DesignSession, table: pd.DataFrame) -> Section:
    by = _size_column(table)
    figure = figures.bars("Who gets the most", by, table.player, table[by])
    if session.money is None:
        return top_players(table, by, figure, count=session.shown)
    shown = ["player", by, "spending_before", "spending_after", "loss_avoided"]
    text = (
        "The payout rewards a player's investment. A player's loss avoided is their own; what "
        "their security does for those who depend on them is in those players' rows of plan.csv."
    )
    return top_players(table[shown], by, figure, text=[text], count=session.shown)


def _size_column(table: pd.DataFrame) -> str:
    """The column that says how much each player gets."""
    return "payout" if "payout" in table and table.payout.any() else "subsidy"


def _comparison(plan: Plan) -> pd.DataFrame:
    """A row for the plan and for each baseline, without a column that would repeat the gain."""
    assert plan.accounts is not None
    values = {"this plan": plan.value} | plan.baselines
    table = pd.DataFrame(
        {"plan": list(values), plan.objective: values.values(), "gain": plan.gains.values()}
    ).join(pd.DataFrame(plan.accounts.values()))
    if plan.objective == "welfare":
        del table["welfare_gain"]
    if plan.objective == "net":  # Its value is welfare less the payout, which says little.
        del table["net"]
    if not plan.margin:
        del table["worst_gain"]
    return table


def _finding(
    session: DesignSession,
    plan: Plan,
    table: pd.DataFrame,
    totals: dict[str, float],
    is_designed: bool,
) -> list[str]:
    """The recommendation, and then the evidence for it."""
    if not plan.subsidy.any():
        if not (is_designed and plan.budget):
            return ["There is nothing to spend.", "So nothing changes."]
        aim = OBJECTIVES[plan.objective] + session.for_whom("for")
        return [
            f"Spend nothing: no subsidy was found that improves on {aim}.",
            "So nothing changes.",
        ]
    who, verdict = funded_players(table, _size_column(table)), against_baselines(plan)
    finding = [_recommendation(session, plan, who, is_designed), _effect(session, plan, totals)]
    if plan.margin:
        off = f"{_MARGINS[session.arguments['margin_of']]} off by up to {100 * plan.margin:g}%"
        finding.append(f"If {off}, it gains at least {readable(plan.worst_gain)}.")
    return [*finding, verdict]


def _recommendation(session: DesignSession, plan: Plan, who: str, is_designed: bool) -> str:
    paid, net = readable(plan.payout), readable(abs(plan.net_gain))
    whose = session.for_whom(", counting only the gain of")
    if any(note.kind == "net loss" for note in plan_findings(plan)):
        outcome = f"pays out {paid}, for a net loss of {net}{whose}"
        return f"Doing nothing is better: funding {who} {outcome}."
    if plan.gain <= 0:
        return f"Do not fund {who}: it does not improve on {OBJECTIVES[plan.objective]}{whose}."
    advice = f"Fund {who}" if is_designed else f"Funding {who} is better than doing nothing"
    if not plan.payout:
        return f"{advice}."
    return f"{advice}: paying out {paid} brings a net gain of {net}{whose}."


def _effect(session: DesignSession, plan: Plan, totals: dict[str, float]) -> str:
    """What the plan does to its objective or to losses, and what it takes of the budget."""
    spend, effects = session.spend, []
    if session.money is not None:
        avoided, more = totals["loss_avoided"], totals["new_spending"]
        effects += [
            f"{'avoids' if avoided >= 0 else 'adds'} losses of {readable(abs(avoided))}"
            + session.for_whom("for"),
            f"{'raises' if more >= 0 else 'lowers'} {'their ' if plan.beneficiaries else ''}"
            f"spending on security by {readable(abs(more))}",
        ]
    if plan.objective != "net":
        effects.append(change_in_words(plan.objective, plan.gain) + session.for_whom("for"))
    elif session.money is None:
        effects.append(change_in_words("welfare", totals["welfare_gain"]) + session.for_whom("for"))
    if plan.spent < 0.99 * plan.budget < math.inf:
        effects.append(f"uses {readable(plan.spent)} of the budget of {readable(plan.budget)}")
    elif spend != "payout":
        effects.append(f"uses a budget of {readable(plan.spent)}")
    if spend != "payout":
        effects[-1] += f", counted as {SPENDS[spend]}"
    *others, last = effects
    return f"It {', '.join(others)}{', and ' if others else ''}{last}."


def _add_couplings(
    session: DesignSession, report: DesignReport, plan: Plan, is_designed: bool
) -> None:
    """Add the plan's gain at other couplings, and whom a plan for those would choose."""
    places = min(int((plan.subsidy > 0).sum()), session.shown)
    chosen = _sizes(session, plan).argsort(descending=True, stable=True)[:places]
    stays: list[Tensor] = []

    def results(game: Game) -> Row:
        row = {
            "gain": float(session.gains(plan.subsidy, plan.objective, game=game)),
            "net_gain": float(session.gains(plan.subsidy, "net", game=game)),
        }
        if is_designed:
            other = session.call(design_subsidy, game=game, without=("checkpoint", "log_dir"))
            sizes = _sizes(session, other)
            last = sizes.sort(descending=True).values[places - 1]
            stays.append(((sizes > 0) & (sizes >= (1 - TIE) * last))[chosen])
            row |= {"best_gain": other.gain, "still_chosen": int(stays[-1].sum())}
        return row

    assumed = {"gain": plan.gain, "net_gain": plan.net_gain}
    if is_designed:
        assumed |= {"best_gain": plan.gain, "still_chosen": places}
    if (couplings := at_other_couplings(session, assumed, results)) is None:
        return
    series = {"this plan": "gain"}
    text, ending = (
        ["The gain and the net gain are those of this plan, with its subsidies held."],
        "",
    )
    if stays:
        series["the best plan there"] = "best_gain"
        always = torch.stack(stays).all(0)
        funded = "funded" if places == (plan.subsidy > 0).sum() else "best funded"
        where = "at both" if len(stays) > 1 else "at the one that has a result"
        ending = f"; {int(always.sum()):,} of the {places:,} {funded} would be chosen {where}"
        text[0] += (
            " The best gain is that of a new plan for that coupling. A player is still chosen if "
            f"they are among its {places:,} best funded."
        )
        labels = pd.Series(session.game.labels, dtype=object)
        for verb, players in {
            "Chosen at every coupling": chosen[always],
            "Dropped at some coupling": chosen[~always],
        }.items():
            if len(players):
                names = first_names(labels[players.numpy()], most=len(players))
                text.append(f"{verb}: {names}.")
                report.details.append(text[-1])
        report.summary["chosen_at_every_coupling"] = labels[chosen[always].numpy()].tolist()
    subject, column = ("net gain", "net_gain") if plan.payout else ("gain", "gain")
    report.finding.append(couplings.sentence(f"the plan's {subject}", column, ending))
    if plan.net_gain > 0 and (couplings.table.net_gain < 0).any():
        report.doubts.insert(0, _MAY_LOSE)
        report.sentences.insert(0, _MAY_LOSE)
    couplings.add_to(report, "net gain" if plan.objective == "net" else "gain", series, text)


def _sizes(session: DesignSession, plan: Plan) -> Tensor:
    """``[N]``: how much each player gets, in money if that is what the report counts in."""
    if session.money is not None and (payouts := _payouts(session, plan)).any():
        return payouts
    return plan.subsidy
