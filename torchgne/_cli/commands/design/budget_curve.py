"""The work of ``torchgne design budget-curve``."""

from dataclasses import replace

import pandas as pd

from .... import design
from ...._core import Game, GameError, Note, as_number, readable
from ....design._internal import curve_findings
from ...options import DesignFlags
from ...report.content import Section, drawing
from .coupling import Row, at_other_couplings
from .report import ONLY_JUST, SPENDS, DesignReport, change_in_words
from .session import DesignSession

_STEPS = 8
_AS_GOOD = 1e-4  # A larger budget must add this share to the net gain to be advised.


def budget_curve(options: DesignFlags) -> None:
    budgets = _budgets(options.question.budget, options.budgets)
    options = replace(options, question=replace(options.question, budget=None))
    writes = ("curve.csv", "plans.csv", "coupling.csv")
    session = DesignSession("budget-curve", "What each budget buys", options, writes)
    curve = session.call(design.budget_curve, budgets=budgets)
    table, advice, doubts = curve.table(), [], []
    if curve.tipping_points and not options.question.margin:
        advice.append(
            "A plan at a step only just tips the network; --margin 0.05 shows what it costs to tip "
            "it even if alpha is 5% off."
        )
        doubts.append(Note(f"A budget right at the jump {ONLY_JUST}", "only just tips", "caveat"))
    amounts = {f"budget {b!r}": y.numpy() for b, y in zip(budgets, curve.subsidies, strict=True)}
    plans = pd.DataFrame({"player": pd.Series(session.game.labels, dtype=object)} | amounts)
    cautions = [n for n in curve_findings(curve) if n.kind in ("net loss", "extrapolation")]
    report = DesignReport(
        finding=_finding(session, curve),
        doubts=doubts,
        verdict=[curve.verdict()],
        sentences=[*cautions, *advice],
        sections=[Section("Budget by budget", advice, [drawing("budget_curve", curve)], table)],
        summary={
            "curve": table.to_dict("records"),
            "tipping_points": [point._asdict() for point in curve.tipping_points],
        },
        tables={"curve.csv": table, "plans.csv": plans},
    )
    report.warn_of_extrapolation(cautions)
    if (best := _best(curve)) is not None:

        def results(game: Game) -> Row:
            return {"net_gain": float(session.gains(curve.subsidies[best], "net", game=game))}

        assumed = {"net_gain": float(curve.net_gains[best])}
        if couplings := at_other_couplings(session, assumed, results):
            report.finding.append(couplings.sentence("the best plan's net gain", "net_gain"))
            text = "The plan is that with the largest net gain, with its subsidies held."
            couplings.add_to(report, "net gain", {"net gain": "net_gain"}, [text])
    session.conclude(report)


def _budgets(largest: float | None, listed: str | None) -> list[float]:
    """The budgets to try in rising order, from --budget or from --budgets."""
    if (largest is None) == (listed is None):
        raise GameError("give either --budget, the largest, or --budgets, such as 1,2,5")
    if listed is None:
        largest = as_number("budget", largest, positive=True)
        return [largest * k / _STEPS for k in range(1, _STEPS + 1)]
    try:
        numbers = [float(part) for part in listed.split(",")]
    except ValueError:
        raise GameError(f"--budgets needs numbers such as 1,2,5, not {listed!r:.40}") from None
    return sorted({as_number("budgets", number) for number in numbers})


def _best(curve: design.BudgetCurve) -> int | None:
    """The row of the smallest budget that has the largest net gain, if any gains at all."""
    if not (most := curve.net_gains.max()) > 0:
        return None
    return int((curve.net_gains >= (1 - _AS_GOOD) * most).nonzero()[0])


def _finding(session: DesignSession, curve: design.BudgetCurve) -> list[str]:
    """The opening: the best budget, what the largest buys, and the largest jump on the way."""
    counted, whom = f"counted as {SPENDS[session.spend]}", session.for_whom("for")
    if (best := _best(curve)) is None:
        finding = [f"Doing nothing is best: no budget that was tried has a net gain{whom}."]
    else:
        finding = [
            f"Spend {readable(float(curve.spent[best]))}, {counted}: of the plans tried, that has "
            f"the largest net gain{whom}, {readable(float(curve.net_gains[best]))}."
        ]
    budget, gain, net = (float(v[-1]) for v in (curve.budgets, curve.gains, curve.net_gains))
    effect = f"has a net gain of {readable(net)}"
    if curve.objective != "net":
        outcome = "loss" if net < 0 else "gain"
        change = change_in_words(curve.objective, gain)
        effect = f"{change}, for a net {outcome} of {readable(abs(net))}"
    if curve.objective != "net" or best != len(curve.budgets) - 1:
        finding.append(f"The largest budget, {readable(budget)}, {effect}.")
    if best == len(curve.budgets) - 1 and curve.spent[-1] > 0.99 * budget:
        finding.append("No larger budget was tried, and one may gain more.")
    if not curve.tipping_points:
        return [*finding, "No tipping point was found."]
    at, below, above = map(readable, max(curve.tipping_points, key=lambda p: p[2] - p[1]))
    return [
        *finding,
        f"A budget of {at} tips the network into a higher equilibrium: there the gain jumps from "
        f"{below} to {above}.",
    ]
