"""The work of ``torchgne design budget-curve``."""

from dataclasses import replace

import pandas as pd

from .... import design
from ...._core import GameError, Note, as_number, readable
from ...options import DesignFlags
from ...report.content import Section, drawing
from .report import ONLY_JUST, SPENDS, DesignReport, change_in_words, net_in_words
from .session import DesignSession

_STEPS = 8


def budget_curve(options: DesignFlags) -> None:
    budgets = _budgets(options.question.budget, options.budgets)
    options = replace(options, question=replace(options.question, budget=None))
    writes = ("curve.csv", "plans.csv")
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
    report = DesignReport(
        finding=_finding(curve, session.arguments["spend"]),
        doubts=doubts,
        sentences=[curve.verdict(), *advice],
        sections=[Section("Budget by budget", advice, [drawing("budget_curve", curve)], table)],
        summary={
            "curve": table.to_dict("records"),
            "tipping_points": [point._asdict() for point in curve.tipping_points],
        },
        tables={"curve.csv": table, "plans.csv": plans},
    )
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


def _finding(curve: design.BudgetCurve, spend: str) -> list[str]:
    """The opening: what the largest budget buys, and the largest jump on the way there."""
    budget, gain, net = (float(v[-1]) for v in (curve.budgets, curve.gains, curve.net_gains))
    largest = (
        f"A budget of {readable(budget)}, counted as {SPENDS[spend]}, "
        f"{change_in_words(curve.objective, gain)}, for {net_in_words(net)}."
    )
    if not curve.tipping_points:
        return [largest, "No tipping point was found on the way there."]
    at, below, above = map(readable, max(curve.tipping_points, key=lambda p: p[2] - p[1]))
    return [
        largest,
        f"A budget of {at} tips the network into a higher equilibrium: there the gain jumps from "
        f"{below} to {above}.",
    ]
