"""The work of ``torchgne design tipping``."""

from functools import partial

import torch

from ...._core import ConvergenceError, GameError, Note, readable
from ....analysis import Trap, find_trap, hysteresis
from ....design import Tip, tipping_subsidy
from ....design._internal import CannotTipError
from ...inputs.money import spent_on
from ...options import DesignFlags
from ...report import figures
from ...report.content import Section, drawing
from ...report.equilibrium import TABLES
from ...report.text import first_sentence
from ...terminal import working
from .report import ONLY_JUST, SPENDS, DesignReport, funded_players, top_players
from .session import DesignSession

_PRICE_FACTORS = (0.5, 1.5, 21)  # The range and the number of multiples of alpha that are plotted.


def tipping(options: DesignFlags) -> None:
    session = DesignSession("tipping", "Can this network be tipped", options, ("plan.csv", *TABLES))
    game, attention = session.game, session.attention
    alpha, temperature = attention.alpha, attention.temperature
    if alpha is None:
        raise GameError(
            "tipping needs --alpha: a trap arises where attention has a price, so that players "
            "can come to buy more of it, and not under a fixed budget"
        )
    with working("looking for a trap"):
        try:
            trap = find_trap(game, alpha, temperature=temperature)
        except ConvergenceError as error:
            cause = first_sentence(str(error)).rstrip(".")  # The rest is advice for a solve.
            raise ConvergenceError(
                f"tipping needs the least and the greatest equilibrium: {cause}"
            ) from None
        try:
            tip = session.call(tipping_subsidy, on_first=partial(_say_first_answer, session))
        except CannotTipError:
            tip = None
        factors = torch.linspace(*_PRICE_FACTORS, dtype=torch.float64)
        loop = hysteresis(game, factors, profile=alpha, temperature=temperature, throw=False)

    report = _report_on_the_trap(session, trap, tip)
    text = "Where the two lines part, the network stays wherever it has been: there is a trap."
    drawn = [drawing("hysteresis_of_multiples", loop)]
    report.sections.append(Section("If attention were cheaper or dearer", [text], drawn))
    if trap.exists and tip is not None:
        _add_tip(session, report, tip)
        tipped = session.describe(trap.greatest, "greatest")
        session.conclude(report, tipped, "The equilibrium once the subsidy has ended")
    else:
        untipped = session.describe(trap.least, "least")
        session.conclude(report, untipped, "The equilibrium")


def _say_first_answer(session: DesignSession, tip: Tip) -> None:
    """Give the rule's answer at once, since the search can take a minute."""
    text = (
        f"a simple rule tips the network for {readable(tip.spent)}, counted as "
        f"{SPENDS[session.spend]}; a search then looks for a cheaper way"
    )
    session.note(Note(text, "first answer"))


def _report_on_the_trap(session: DesignSession, trap: Trap, tip: Tip | None) -> DesignReport:
    low, high = (float(eq.u.sum()) for eq in (trap.least, trap.greatest))
    what, shown = "investment", [readable(low), readable(high)]
    if session.money is not None:
        spent = (spent_on(session.game, eq.u).sum() for eq in (trap.least, trap.greatest))
        what, shown = "spending", [readable(float(total)) for total in spent]
    trapped = int(trap.trapped.sum())
    finding = [
        f"The network is in a trap: total {what} is {shown[0]}, and could sustain itself "
        f"at {shown[1]}, with {trapped:,} players investing more."
        if trap.exists
        else "There is no trap, so nothing to tip: the least and the greatest equilibrium agree."
    ]
    if tip is None:
        finding.append("No subsidy within these limits was found that tips it.")
    elif not trap.exists:
        finding.append(f"Total {what} is {shown[0]}, wherever it starts from.")
    summary = {
        "trap": bool(trap.exists),
        "trapped_players": trapped,
        "can_tip": bool(trap.exists) and tip is not None,
        "spent": None if tip is None else tip.spent,
        "least_investment": low,
        "greatest_investment": high,
    }
    return DesignReport(finding, sentences=list(finding), summary=summary)


def _add_tip(session: DesignSession, report: DesignReport, tip: Tip) -> None:
    table = session.before_and_after(tip.before, tip.after, subsidy=tip.subsidy)
    report.finding.insert(
        0,
        f"To lift the network out of its trap for good, fund {funded_players(table)} for a while: "
        f"that takes {readable(tip.spent)}, counted as {SPENDS[session.spend]}, and "
        "the search found nothing cheaper.",
    )
    if session.money is not None:
        gain = table.net_gain.sum()
        way = "better" if gain >= 0 else "worse"
        report.finding.append(
            f"Once the subsidy has ended, the players are {readable(abs(gain))} {way} off in all."
        )
    if (table.u_after > 3 * table.u_before).any():
        text = "Tipping more than triples some investment, so the result is an extrapolation."
        report.doubts.append(Note(text, "extrapolation", "warning"))
    advice = []
    if margin := session.options.question.margin:
        report.finding.append(f"The subsidy tips it throughout the margin of {100 * margin:g}%.")
    else:
        report.doubts.append(Note(f"That subsidy {ONLY_JUST}", "only just tips", "caveat"))
        advice.append(
            "That is only just enough; --margin 0.05 finds one that tips even if alpha is 5% off."
        )
    report.sentences = [*report.finding, *advice]
    report.tables["plan.csv"] = table
    figure = figures.bars("Who gets the most", "subsidy", session.game.labels, tip.subsidy)
    report.sections.insert(0, top_players(table, "subsidy", figure, text=advice))
