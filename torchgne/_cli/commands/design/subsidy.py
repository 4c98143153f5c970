"""The work of ``torchgne design subsidy`` and ``torchgne design evaluate``."""

import math
import os
from pathlib import Path

import pandas as pd
import torch

from ...._core import GameError, readable
from ....design import Plan
from ....design import evaluate as evaluate_subsidy
from ....design._internal import against_baselines, design_subsidy, gains_by_scenario
from ...inputs.game import AttentionSetting
from ...options import DesignFlags
from ...report.content import Section, drawing
from ...report.equilibrium import TABLES
from ...terminal import working
from .report import (
    OBJECTIVES,
    SPENDS,
    DesignReport,
    change_in_words,
    net_in_words,
    subsidy_for,
    top_players,
)
from .session import DesignSession

_WRITES = ("plan.csv", "comparison.csv", "sensitivity.csv", "draws.csv", *TABLES)
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_MARGINS = {
    "attention": "the scarcity of attention is",
    "influence": "influence is",
    "both": "influence and the scarcity of attention are",
}


def subsidy(options: DesignFlags) -> None:
    session = DesignSession("subsidy", "A subsidy plan", options, _WRITES)
    if (draws := session.draws_to_design_for()) is None:
        _report(session, session.call(design_subsidy))
        return
    # The plan is reported at the estimate, where it cannot take more off alpha than there is.
    cap = torch.as_tensor(session.arguments.get("cap", torch.inf), dtype=torch.float64)
    if options.question.lever == "attention" and session.attention.alpha is not None:
        cap = cap.minimum(session.attention.alpha)
    amounts = session.call(design_subsidy, draws, cap=cap).subsidy
    # A payout that keeps within the budget in every draw need not at the estimate itself.
    without = ("budget", "cvar", "checkpoint", "log_dir")
    _report(session, session.call(evaluate_subsidy, without=without, subsidy=amounts))


def evaluate(options: DesignFlags) -> None:
    source = options.subsidy
    assert source is not None
    tables = [Path(source)] if os.path.isfile(source) else []
    if not tables and source.lower().endswith(_TABLE_SUFFIXES):
        raise GameError(f"--subsidy: there is no file {source}")
    session = DesignSession("evaluate", "What this subsidy would do", options, _WRITES, tables)
    amounts = (
        session.columns.from_table(tables[0], "subsidy", options.files.reading)
        if tables
        else session.columns.amount(source, missing=0.0)
    )
    _report(session, session.call(evaluate_subsidy, subsidy=amounts))


def _report(session: DesignSession, plan: Plan) -> None:
    assert plan.accounts is not None and plan.sensitivity is not None
    table = session.before_and_after(plan.before, plan.equilibrium, subsidy=plan.subsidy)
    comparison = _comparison(plan)
    text = (
        "The plan is set against the uniform, degree and attentive baselines. "
        "Welfare counts the money that players receive as their gain. The net gain is the gain in "
        "welfare less that payout."
    )
    figures = [drawing(name, plan) for name in ("baselines", "subsidies")]
    summary = {"value": plan.value, "gain": plan.gain, "baselines": plan.baselines}
    report = DesignReport(
        finding=_finding(plan, table, session.arguments["spend"], session.arguments["margin_of"]),
        sentences=[plan.verdict(), *plan.caveats()],
        sections=[Section("The plan and its baselines", [text], figures, comparison)],
        summary=summary | plan.accounts["this plan"]._asdict(),
        tables={"plan.csv": table, "comparison.csv": comparison},
    )
    report.add_sensitivity(plan.sensitivity)
    if (draws := session.draws_to_report_on()) is not None:
        with working("trying the plan on draws from the fit"):
            arguments = {name: session.arguments[name] for name in ("objective", "lever", "select")}
            gains = gains_by_scenario(draws, plan.subsidy, **arguments)
        assumes_cost = "cost" in session.given.assumed
        report.add_draws(gains, "gain", session.options.against_draws, assumes_cost)
    report.sections.append(top_players(table, "subsidy"))
    changed = AttentionSetting(plan.alpha, plan.beta, session.attention.temperature)
    equilibrium = session.equilibrium_under(plan, changed)
    session.conclude(report, equilibrium, "The equilibrium under the plan")


def _comparison(plan: Plan) -> pd.DataFrame:
    """A row for the plan and for each baseline, without a column that would repeat the gain."""
    assert plan.accounts is not None
    values = {"this plan": plan.value} | plan.baselines
    table = pd.DataFrame(
        {"plan": list(values), plan.objective: values.values(), "gain": plan.gains.values()}
    ).join(pd.DataFrame(plan.accounts.values()))
    if plan.objective == "welfare":
        del table["welfare_gain"]
    if not plan.margin:
        del table["worst_gain"]
    return table


def _finding(plan: Plan, table: pd.DataFrame, spend: str, margin_of: str) -> list[str]:
    if not plan.subsidy.any():
        found = f"No subsidy was found that improves on {OBJECTIVES[plan.objective]}."
        return [found if plan.budget else "There is nothing to spend.", "So nothing changes."]
    effect = f"{subsidy_for(table)} {change_in_words(plan.objective, plan.gain)}"
    spending, verdict = _spending_in_words(plan, spend), against_baselines(plan)
    if not plan.margin:
        return [f"{effect}.", f"It spends {spending}.", verdict]
    off = f"{_MARGINS[margin_of]} off by up to {100 * plan.margin:g}%"
    at_worst = f"If {off}, it gains at least {readable(plan.worst_gain)}."
    return [f"{effect}; it spends {spending}.", at_worst, verdict]


def _spending_in_words(plan: Plan, spend: str) -> str:
    words = readable(plan.spent)
    if plan.spent < 0.99 * plan.budget < math.inf:
        words += f" of the budget of {readable(plan.budget)}"
    words += f", counted as {SPENDS[spend]}"
    if plan.payout > 0:
        if spend != "payout":
            words += f", and pays out {readable(plan.payout)}"
        words += f", which leaves {net_in_words(plan.net_gain)}"
    return words
