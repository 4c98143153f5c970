"""The work of ``torchgne design insurance`` and ``torchgne design evaluate-insurance``."""

import pandas as pd
from torch import Tensor

from ...._core import Note, readable
from ....design import Deal
from ....design import evaluate_insurance as evaluate_contracts
from ....design._internal import Insurer, deal_findings, design_insurance
from ...options import DesignFlags
from ...report.content import Section, as_notes, drawing
from ...report.equilibrium import TABLES
from ...report.text import shortened
from ...terminal import working
from .report import DesignReport, top_players
from .session import DesignSession

_WRITES = ("plan.csv", "comparison.csv", "sensitivity.csv", "refusals.csv", "draws.csv", *TABLES)
_TERMS = ("coverage", "discount", "premium")
_FOR_THE_SEARCH = ("starts", "steps", "seed", "log_dir", "checkpoint")
_IF_COMPULSORY = Note(
    "These figures hold only where the insurance is compulsory.", "refused", "caveat"
)


def insurance(options: DesignFlags) -> None:
    session = DesignSession("insurance", "Insurance contracts", options, _WRITES)
    deal = session.call(design_insurance, session.draws_to_design_for())
    if options.against_draws:  # The contracts are reported at the estimate.
        terms = {name: getattr(deal, name) for name in (*_TERMS, "base_loss")}
        deal = session.call(evaluate_contracts, without=_FOR_THE_SEARCH, **terms)
    _report(session, deal)


def evaluate_insurance(options: DesignFlags) -> None:
    session = DesignSession("evaluate-insurance", "What these contracts would do", options, _WRITES)
    if options.amounts.premium is None:
        text = "assumed the highest premium that each player accepts (see --premium)"
        session.note(Note(text, "assumed premium"))
    _report(session, session.call(evaluate_contracts))


def _report(session: DesignSession, deal: Deal) -> None:
    assert deal.sensitivity is not None
    if session.options.amounts.base_loss is None:
        text = f"assumed a loss of {deal.base_loss[0]:.4g} with no investment (see --base-loss)"
        session.note(Note(text, "assumed loss"))
    terms = {name: getattr(deal, name) for name in (*_TERMS, "slack")}
    table = session.before_and_after(deal.before, deal.equilibrium, **terms)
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
    findings, caveats = deal_findings(deal), as_notes(deal.caveats())
    details = _of_kind(findings, "terms", "conduct")
    faults = _of_kind(caveats, "refused", "too small to insure")
    figures = [drawing(name, deal) for name in ("contracts", "investment_change")]
    coverage = deal.coverage[session.arguments.get("eligible", slice(None))]
    report = DesignReport(
        finding=_finding(deal, coverage, _of_kind(findings, "margin")),
        doubts=[_IF_COMPULSORY if note.kind == "refused" else shortened(note) for note in caveats],
        sentences=[*_of_kind(findings, "gain", "margin"), *caveats],
        details=details,
        sections=[Section("The contracts", [*details, *faults], figures, comparison)],
        summary=summary,
        tables={"plan.csv": table, "comparison.csv": comparison},
    )
    report.add_sensitivity(deal.sensitivity)
    report.tables["refusals.csv"] = _refusals(deal)
    _add_draws(session, report, deal)
    report.sections.append(top_players(table, "premium"))
    equilibrium = session.equilibrium_under(deal, session.attention)
    session.conclude(report, equilibrium, "The equilibrium under the contracts")


def _of_kind(notes: list[Note], *kinds: str) -> list[str]:
    return [note for note in notes if note.kind in kinds]


def _finding(deal: Deal, coverage: Tensor, within_margin: list[str]) -> list[str]:
    """The opening. ``coverage`` is that of the players who are offered a contract."""
    before, after = (readable(float(eq.u.sum())) for eq in (deal.before, deal.equilibrium))
    profit, welfare = (readable(abs(amount)) for amount in (deal.profit, deal.welfare_gain))
    outcome = (
        f"insurer {'earns' if deal.profit >= 0 else 'loses'} {profit}, and players and insurer "
        f"together are {welfare} {'better' if deal.welfare_gain >= 0 else 'worse'} off than with "
        "no insurance."
    )
    conduct = (
        f"A contract covers {coverage.mean():.0%} of a loss on average, and total investment "
        f"in security goes from {before} to {after}."
    )
    if refusing := int((deal.slack < 0).sum()):
        refused = f"These contracts would be refused by {refusing:,} of {len(coverage):,} players."
        return [refused, f"If all have to sign, the {outcome}", conduct]
    return [f"The {outcome}", conduct, *within_margin]


def _refusals(deal: Deal) -> pd.DataFrame:
    """A row for each player who would refuse to sign after each error in the game."""
    assert deal.sensitivity is not None and deal.sensitivity.refusals is not None
    rows = [
        (name, error, player)
        for name, by_error in deal.sensitivity.refusals.items()
        for error, players in by_error.items()
        for player in players
    ]
    table = pd.DataFrame(rows, columns=["parameter", "error", "player"])
    return table.astype({"error": float, "player": object})


def _add_draws(session: DesignSession, report: DesignReport, deal: Deal) -> None:
    solves = 1
    if session.options.question.outside == "opt-out":  # Each player's outside option takes one.
        solves += session.game.num_players
    if (draws := session.draws_to_report_on(solves)) is None:
        return
    with working("trying the contracts on draws from the fit"):
        without = (*_TERMS, *_FOR_THE_SEARCH, "margin")
        gains, refusals = session.call(Insurer.of, draws, without, throw=False).by_scenario(deal)
    measure = "profit" if deal.objective == "profit" else "gain"
    assumes_cost = "cost" in session.given.assumed
    report.add_draws(gains, measure, session.options.against_draws, assumes_cost, refusals)
