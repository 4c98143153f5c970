"""``torchgne design subsidy`` and ``torchgne design evaluate``."""

import math
import os
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from .. import design
from .._core import GameError, readable
from ..design._internal import design_subsidy, gains_by_scenario
from ..files._internal import Reading, add_node_table
from .design_job import DesignJob, Findings, add_sensitivity, drawing, top_players
from .design_words import OBJECTIVES, SPENDS, change, net, subsidy_for
from .job import Attention, working
from .report import Section

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_RIVALS = {
    "uniform": "simply giving everyone the same",
    "degree": "the best simple rival, which favors the well connected,",
    "attentive": "the best simple rival, which ignores the limits of attention,",
}
_MARGINS = {
    "attention": "the scarcity of attention is",
    "influence": "influence is",
    "both": "influence and the scarcity of attention are",
}
_AS_GOOD = 0.99  # The simplest rival is named if it has this share of the best one's gain.


def subsidy(given: dict[str, Any]) -> None:
    job = DesignJob("subsidy", given)
    if (draws := job.draws_to_design_for()) is None:
        _report(job, job.call(design_subsidy))
        return
    cap = torch.as_tensor(job.options.get("cap", torch.inf), dtype=torch.float64)
    if job.options["lever"] == "attention" and job.attention.alpha is not None:
        cap = cap.minimum(job.attention.alpha)
    y = job.call(design_subsidy, draws, cap=cap).subsidy
    # A payout that keeps within the budget in every draw need not at the estimate itself.
    unused = dict.fromkeys(("budget", "cvar", "checkpoint", "log_dir"))
    _report(job, job.call(design.evaluate, subsidy=y, **unused))


def evaluate(given: dict[str, Any]) -> None:
    source = given.pop("subsidy")
    table = Path(source) if os.path.isfile(source) else None
    if table is None and source.lower().endswith(_TABLE_SUFFIXES):
        raise GameError(f"--subsidy: there is no file {source}")
    job = DesignJob("evaluate", given | {"other_inputs": (table,) if table else ()})
    amounts = _listed(job, table) if table else job.amount(source, missing=0.0)
    _report(job, job.call(design.evaluate, subsidy=amounts))


def _listed(job: DesignJob, path: Path) -> Any:
    """The subsidies in a table. Unlike one given with --nodes, it may not add players."""
    labels, reading = job.game.labels, job.job.reading
    players = job.job.file.players
    add_node_table(players, Reading(path, reading["encoding"], decimal=reading["decimal"]))
    if strangers := players.labels[len(labels) :]:
        raise GameError(f"{path.name}: the network has no player {strangers[0]!r:.60}")
    return players.numbers("subsidy", missing=0.0)


def _opening(plan: design.Plan, table: pd.DataFrame, options: dict[str, Any]) -> list[str]:
    if not plan.subsidy.any():
        found = f"No subsidy was found that improves on {OBJECTIVES[plan.objective]}."
        return [found if plan.budget else "There is nothing to spend.", "So nothing changes."]
    spend, unspent = options["spend"], bool(plan.spent < 0.99 * plan.budget < math.inf)
    money = f" of the budget of {readable(plan.budget)}" * unspent + f", counted as {SPENDS[spend]}"
    if plan.payout > 0:
        money += f", and pays out {readable(plan.payout)}" * (spend != "payout")
        money += f", which leaves {net(plan.net_gain)}"
    return [
        f"{subsidy_for(table)} {change(plan.objective, plan.gain)}.",
        f"It spends {readable(plan.spent)}{money}.",
        _against_rivals(plan, options["margin_of"]),
    ]


def _against_rivals(plan: design.Plan, margin_of: str) -> str:
    assert plan.accounts is not None
    gains = {k: v.worst_gain for k, v in plan.accounts.items()} if plan.margin else plan.gains
    rivals = {name: gains[name] for name in _RIVALS if not math.isnan(gains[name])}
    if not rivals:
        return "With the simple rivals there would be no equilibrium."
    best = max(rivals, key=rivals.__getitem__)
    best = "uniform" if rivals.get("uniform", -math.inf) >= _AS_GOOD * rivals[best] else best
    theirs, ours = readable(rivals[best]), readable(gains["this plan"])
    rival = f"{_RIVALS[best]} gains {'at least ' * bool(plan.margin)}{theirs}"
    if best == "uniform" and torch.allclose(plan.baseline_subsidies[best], plan.subsidy):
        rival = "no simple rival does notably better than giving everyone the same"
    if not plan.margin:
        return f"For the same spend, {rival}."
    off = f"{_MARGINS[margin_of]} off by up to {100 * plan.margin:g}%"
    return f"If {off}, it gains at least {ours}; for the same spend, {rival}."


def _report(job: DesignJob, plan: design.Plan) -> None:
    assert plan.accounts is not None
    values = {"this plan": plan.value} | plan.baselines
    comparison = pd.DataFrame(
        {"plan": list(values), plan.objective: values.values(), "gain": plan.gains.values()}
    ).join(pd.DataFrame(plan.accounts.values()))
    repeats = ["welfare_gain"] * (plan.objective == "welfare") + ["worst_gain"] * (not plan.margin)
    comparison = comparison.drop(columns=repeats)
    table = job.before_and_after(plan.before, plan.equilibrium, subsidy=plan.subsidy)
    summary = {"value": plan.value, "gain": plan.gain, "baselines": plan.baselines}
    note = (
        "The plan is set against the uniform, degree and attentive baselines. "
        "Welfare counts the money that players receive as their gain. The net gain is the gain in "
        "welfare less that payout."
    )
    figures = [drawing(name, plan) for name in ("baselines", "subsidies")]
    findings = Findings(
        _opening(plan, table, job.options),
        [plan.verdict(), *plan.caveats()],
        summary | plan.accounts["this plan"]._asdict(),
        {"plan.csv": table, "comparison.csv": comparison},
        [Section("The plan and its baselines", [note], figures, comparison)],
    )
    add_sensitivity(findings, plan.sensitivity)
    if (draws := job.draws_to_report_on()) is not None:
        with working("trying the plan on draws from the fit"):
            options = {name: job.options[name] for name in ("objective", "lever", "select")}
            job.add_draws(findings, gains_by_scenario(draws, plan.subsidy, **options), "gain")
    findings.sections.append(top_players(table, "subsidy"))
    changed = Attention(plan.alpha, plan.beta, job.attention.temperature)
    job.finish(findings, job.outcome(plan, changed), "The equilibrium under the plan")
