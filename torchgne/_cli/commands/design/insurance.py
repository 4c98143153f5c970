"""The work of ``torchgne design insurance`` and ``torchgne design evaluate-insurance``."""

from typing import Any

import pandas as pd
from torch import Tensor

from ...._core import Game, GameError, Note, readable
from ....design import Deal
from ....design import evaluate_insurance as evaluate_contracts
from ....design._internal import Insurer, deal_findings, design_insurance
from ...options import DesignFlags, was_typed
from ...report.content import Section, as_notes, drawing
from ...report.equilibrium import TABLES
from ...report.text import shortened
from ...terminal import working
from .coupling import Row, at_other_couplings
from .report import DesignReport, top_players
from .session import DesignSession

_WRITES = (
    *("plan.csv", "comparison.csv", "groups.csv", "coupling.csv"),
    *("sensitivity.csv", "refusals.csv", "draws.csv", *TABLES),
)
_IN_MONEY = ("loss_std", "risk_aversion")
_MOST_GROUPS = 30
_BREAKING_EVEN = 1e-6  # A loss below this share of the gain is the search's rounding.
_TERMS = ("coverage", "discount", "premium")
_FOR_THE_SEARCH = ("starts", "steps", "seed", "log_dir", "checkpoint")
_IF_COMPULSORY = Note(
    "These figures hold only where the insurance is compulsory.", "refused", "caveat"
)


def insurance(options: DesignFlags) -> None:
    session = _session("insurance", "Insurance contracts", options)
    deal = session.call(design_insurance, session.draws_to_design_for())
    if options.against_draws:  # The contracts are reported at the estimate.
        terms = {name: getattr(deal, name) for name in (*_TERMS, "base_loss")}
        deal = session.call(evaluate_contracts, without=_FOR_THE_SEARCH, **terms)
    _report(session, deal, is_designed=True)


def evaluate_insurance(options: DesignFlags) -> None:
    session = _session("evaluate-insurance", "What these contracts would do", options)
    if options.amounts.premium is None:
        text = "assumed the highest premium that each player accepts (see --premium)"
        session.note(Note(text, "assumed premium"))
    _report(session, session.call(evaluate_contracts), is_designed=False)


def _session(command: str, title: str, options: DesignFlags) -> DesignSession:
    if options.files.spending is not None and not all(map(was_typed, _IN_MONEY)):
        raise GameError(
            "with --spending, give --loss-std and --risk-aversion in that money, since their "
            "defaults are for a game without units. A player who would pay a tenth of the "
            "standard deviation to be rid of the risk has a risk aversion of 0.2 / loss-std"
        )
    return DesignSession(command, title, options, _WRITES)


def _report(session: DesignSession, deal: Deal, is_designed: bool) -> None:
    assert deal.sensitivity is not None
    if session.options.amounts.base_loss is None:
        loss = readable(float(deal.base_loss[0]))
        text = f"assumed a loss of {loss} with no investment (see --base-loss)"
        session.note(Note(text, "assumed loss"))
    terms = {name: getattr(deal, name) for name in (*_TERMS, "slack")}
    # A contract's gain is mostly relief from risk, which that column would leave out.
    table = session.before_and_after(deal.before, deal.equilibrium, **terms)
    table = table.drop(columns="net_gain", errors="ignore")
    comparison = pd.DataFrame(
        {
            "plan": ["these contracts", "no insurance"],
            "profit": [deal.profit, 0.0],
            "welfare_gain": [deal.welfare_gain, 0.0],
            "investment": [table.u_after.sum(), table.u_before.sum()],
            "attention": [table.attention_after.sum(), table.attention_before.sum()],
        }
    )
    if session.money is not None:
        comparison["spending"] = [table.spending_after.sum(), table.spending_before.sum()]
    summary = {name: getattr(deal, name) for name in ("profit", "welfare_gain", "worst_gain")}
    if deal.insurable is not None:
        summary["insurable_loss_std"] = deal.insurable[0]
    findings, caveats = deal_findings(deal), as_notes(deal.caveats())
    details = _of_kind(findings, "terms", "conduct")
    faults = _of_kind(caveats, "refused", "different units", "mixed groups", "too small to insure")
    drawn = [drawing(name, deal) for name in ("contracts", "investment_change")]
    offered = table[session.arguments.get("eligible", slice(None))]
    finding = _finding(session, deal, table, offered, is_designed)
    report = DesignReport(
        finding=[*finding, *_of_kind(findings, "margin")],
        doubts=[_for_the_opening(note) for note in caveats],
        verdict=_of_kind(findings, "gain", "margin"),
        sentences=list(caveats),
        details=details,
        sections=[Section("The contracts", [*details, *faults], drawn, comparison)],
        summary=summary,
        tables={"plan.csv": table, "comparison.csv": comparison},
    )
    if session.options.groups is not None:
        by_group = report.tables["groups.csv"] = deal.table()
        text = "The terms and the investment are those of an average member; the profit is the sum."
        shown = by_group.nlargest(_MOST_GROUPS, "players").sort_index()
        if len(shown) < len(by_group):
            text += f" These are the {_MOST_GROUPS} largest of the {len(by_group):,} groups."
        report.sections.append(Section("Group by group", [text], table=shown))
    if (offered.slack >= 0).any():
        _add_couplings(session, report, deal)
    report.add_sensitivity(deal.sensitivity)
    report.tables["refusals.csv"] = _refusals(deal)
    _add_draws(session, report, deal, is_designed)
    hidden = ["attention_before", "attention_after"]
    if session.money is not None:
        hidden += ["u_before", "u_after"]
    report.sections.append(top_players(table.drop(columns=hidden), "premium"))
    equilibrium = session.equilibrium_under(deal, session.attention)
    session.conclude(report, equilibrium, "The equilibrium under the contracts")


def _for_the_opening(note: Note) -> Note:
    """A caveat of the deal as the opening has it. A warning is always shown, and in full."""
    if note.kind in ("different units", "mixed groups", "extrapolation"):
        return Note(note.text, note.kind, "warning")
    return _IF_COMPULSORY if note.kind == "refused" else shortened(note)


def _of_kind(notes: list[Note], *kinds: str) -> list[str]:
    return [note for note in notes if note.kind in kinds]


def _finding(
    session: DesignSession,
    deal: Deal,
    table: pd.DataFrame,
    offered: pd.DataFrame,
    is_designed: bool,
) -> list[str]:
    """The opening. ``offered`` has the rows of the players who are offered a contract."""
    profit, welfare = (readable(abs(total)) for total in (deal.profit, deal.welfare_gain))
    outcome = (
        f"insurer {'earns' if deal.profit >= 0 else 'loses'} {profit}, and players and insurer "
        f"together are {welfare} {'better' if deal.welfare_gain >= 0 else 'worse'} off than with "
        "no insurance."
    )
    name, column = ("investment in", "u") if session.money is None else ("spending on", "spending")
    before, after = (readable(table[f"{column}_{when}"].sum()) for when in ("before", "after"))
    conduct = (
        f"A contract covers {offered.coverage.mean():.0%} of a loss on average, and total {name} "
        f"security goes from {before} to {after}."
    )
    if refusing := int((offered.slack < 0).sum()):
        refused = f"These contracts would be refused by {refusing:,} of {len(offered):,} players."
        return [refused, f"If all have to sign, the {outcome}", conduct]
    if any(getattr(note, "kind", None) == "different units" for note in deal.caveats()):
        advice = "Do not rely on these contracts before the losses and the costs are in one unit."
        return [advice, f"As they stand, the {outcome}", conduct]
    gain = deal.profit if deal.objective == "profit" else deal.welfare_gain
    advice = "Offer these contracts" if is_designed else "These contracts would be signed, and pay"
    if gain <= 0:
        advice = "Offer no insurance" if is_designed else "Do not offer these contracts"
    elif deal.profit < -_BREAKING_EVEN * gain:
        advice = "These contracts would be signed, but at the insurer's expense"
    return [f"{advice}: the {outcome}", conduct]


def _add_couplings(session: DesignSession, report: DesignReport, deal: Deal) -> None:
    measure = "profit" if deal.objective == "profit" else "gain"

    def results(game: Game) -> Row:
        gains, refusals = _by_scenario(session, deal, game=game)
        return {measure: float(gains), "refusals": int(refusals)}

    gain = deal.profit if measure == "profit" else deal.welfare_gain
    assumed = {measure: gain, "refusals": int((deal.slack < 0).sum())}
    if couplings := at_other_couplings(session, assumed, results):
        ending = ""
        if most := int(couplings.table.refusals.drop(index=1).fillna(0).max()):
            ending = f", if all signed; but up to {most:,} would refuse"
        report.finding.append(couplings.sentence(f"the {measure}", measure, ending))
        text = f"The contracts are held, and their {measure} is that if everyone signs."
        couplings.add_to(report, measure, {measure: measure}, [text])


def _by_scenario(session: DesignSession, deal: Deal, **games: Any) -> tuple[Tensor, Tensor]:
    """The deal's gain and its refusals in games ``drawn`` from a fit, or in another ``game``."""
    without = (*_TERMS, *_FOR_THE_SEARCH, "margin")
    return session.call(Insurer.of, without=without, throw=False, **games).by_scenario(deal)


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


def _add_draws(session: DesignSession, report: DesignReport, deal: Deal, is_designed: bool) -> None:
    solves = 1
    if session.options.question.outside == "opt-out":  # Each player's outside option takes one.
        solves += session.game.num_players
    if (draws := session.draws_to_report_on(solves)) is None:
        return
    with working("trying the contracts on draws from the fit"):
        gains, refusals = _by_scenario(session, deal, drawn=draws)
    measure = "profit" if deal.objective == "profit" else "gain"
    against_draws = session.options.against_draws if is_designed else None
    report.add_draws(gains, measure, against_draws, session.assumes_cost, refusals)
