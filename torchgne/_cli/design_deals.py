"""``torchgne design insurance`` and ``torchgne design evaluate-insurance``."""

from dataclasses import replace
from typing import Any

import pandas as pd

from .. import design
from .._core import readable
from ..design._internal import Insurer, design_insurance
from .design_job import DesignJob, Findings, add_sensitivity, drawing, top_players
from .job import working
from .report import Section, first_sentence

_TERMS = ("coverage", "discount", "premium")
_SEARCH = ("starts", "steps", "seed", "log_dir", "checkpoint")


def insurance(given: dict[str, Any]) -> None:
    job = DesignJob("insurance", given)
    deal = job.call(design_insurance, job.draws_to_design_for())
    if job.against_draws:
        terms = {name: getattr(deal, name) for name in (*_TERMS, "base_loss")}
        deal = job.call(design.evaluate_insurance, **terms, **dict.fromkeys(_SEARCH))
    _report(job, deal)


def evaluate_insurance(given: dict[str, Any]) -> None:
    job = DesignJob("evaluate-insurance", given)
    if "premium" not in job.options:
        job.job.note("assumed the highest premium that each player accepts (see --premium)")
    _report(job, job.call(design.evaluate_insurance))


def _report(job: DesignJob, deal: design.Deal) -> None:
    if "base_loss" not in job.options:
        loss = deal.base_loss[0]
        job.job.note(f"assumed a loss of {loss:.4g} with no investment (see --base-loss)")
    terms = {name: getattr(deal, name) for name in (*_TERMS, "slack")}
    table = job.before_and_after(deal.before, deal.equilibrium, **terms)
    comparison = pd.DataFrame(
        {
            "plan": ["these contracts", "no insurance"],
            "profit": [deal.profit, 0.0],
            "welfare_gain": [deal.welfare_gain, 0.0],
            "investment": [table.u_after.sum(), table.u_before.sum()],
            "attention": [table.attention_after.sum(), table.attention_before.sum()],
        }
    )
    summary = {name: getattr(deal, name) for name in ("profit", "welfare_gain", "worst_gain")}
    if deal.insurable is not None:
        summary["insurable_loss_std"] = deal.insurable[0]
    figures = [drawing(name, deal) for name in ("contracts", "investment_change")]
    outcome_in_words, terms_in_words, conduct, *margin = deal.verdict().splitlines()
    details = [terms_in_words, conduct]
    findings = Findings(
        _opening(deal, margin),
        [outcome_in_words, *margin, *deal.caveats()],
        summary,
        {"plan.csv": table, "comparison.csv": comparison},
        [Section("The contracts", [*details, *deal._faults()], figures, comparison)],
        _caveat(deal),
        details,
    )
    add_sensitivity(findings, deal.sensitivity)
    _add_refusals(findings, deal)
    _add_draws(job, findings, deal)
    findings.sections.append(top_players(table, "premium"))
    job.finish(findings, job.outcome(deal, job.attention), "The equilibrium under the contracts")


def _opening(deal: design.Deal, margin: list[str]) -> list[str]:
    before, after = (readable(float(eq.u.sum())) for eq in (deal.before, deal.equilibrium))
    profit, welfare = (readable(abs(amount)) for amount in (deal.profit, deal.welfare_gain))
    outcome = (
        f"insurer {'earns' if deal.profit >= 0 else 'loses'} {profit}, and players and insurer "
        f"together are {welfare} {'better' if deal.welfare_gain >= 0 else 'worse'} off than with "
        "no insurance."
    )
    conduct = (
        f"A contract covers {deal.coverage.mean():.0%} of a loss on average, and total investment "
        f"in security goes from {before} to {after}."
    )
    if refusing := int((deal.slack < 0).sum()):
        refused = (
            f"These contracts would be refused by {refusing:,} of {len(deal.slack):,} players."
        )
        return [refused, f"If all have to sign, the {outcome}", conduct]
    return [f"The {outcome}", conduct, *margin]


def _caveat(deal: design.Deal) -> str | None:
    assert deal.sensitivity is not None
    if (deal.slack < 0).any():
        return "These figures hold only where the insurance is compulsory."
    doubts = [*deal._faults(), deal.sensitivity.warning, *deal.sensitivity._first_refusals()]
    return next(map(first_sentence, filter(None, doubts)), None)


def _add_refusals(findings: Findings, deal: design.Deal) -> None:
    assert deal.sensitivity is not None and deal.sensitivity.refusals is not None
    rows = [
        (name, error, player)
        for name, by_error in deal.sensitivity.refusals.items()
        for error, players in by_error.items()
        for player in players
    ]
    table = pd.DataFrame(rows, columns=["parameter", "error", "player"])
    findings.tables["refusals.csv"] = table.astype({"error": float, "player": object})


def _add_draws(job: DesignJob, findings: Findings, deal: design.Deal) -> None:
    solves = 1 + job.game.num_players * (job.options["outside"] == "opt-out")
    if (draws := job.draws_to_report_on(solves)) is None:
        return
    with working("trying the contracts on draws from the fit"):
        unused = dict.fromkeys((*_TERMS, *_SEARCH, "margin"))
        gains, refusals = job.call(Insurer.of, draws, throw=False, **unused).by_scenario(deal)
    job.add_draws(
        findings, gains, "profit" if deal.objective == "profit" else "gain", refusals=refusals
    )
    findings.summary["draws"]["mean_refusals"] = mean = float(refusals.double().mean())
    findings.sentences.append(
        said := f"In an average draw, {mean:.3g} players would refuse to sign."
    )
    findings.sections[-1] = replace(findings.sections[-1], points=[said])
