"""``torchgne design budget-curve``, ``tipping`` and ``key-players``."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from .. import design
from .._core import ConvergenceError, GameError, as_number, readable
from ..analysis import find_trap, hysteresis
from ..design._internal import CannotTipError
from .design_job import LISTED, DesignJob, Findings, drawing, top_players
from .design_words import OBJECTIVES, SPENDS, change, net, subsidy_for
from .job import working
from .outcome import Outcome
from .report import Section, first_names

_CURVE_STEPS = 8
_PRICE_FACTORS = (0.5, 1.5, 21)  # The range and the number of multiples of alpha that are plotted.
_ONLY_JUST = "is only just enough, so a small error in the inputs can make it fail."
_NOT_LIKELIHOOD = "The ranking says how much a failure would matter, and not how likely it is."


def budget_curve(given: dict[str, Any]) -> None:
    budgets = _budgets(given.pop("budget"), given.pop("budgets"))
    job = DesignJob("budget-curve", given)
    curve = job.call(design.budget_curve, budgets=budgets)
    table, sentences = curve.table(), [curve.verdict()]
    if curve.tipping_points and not job.options.get("margin"):
        sentences.append(
            "A plan at a step only just tips the network; --margin 0.05 shows what it costs to tip "
            "it even if alpha is 5% off."
        )
    amounts = {f"budget {b!r}": y.numpy() for b, y in zip(budgets, curve.subsidies, strict=True)}
    plans = pd.DataFrame({"player": pd.Series(job.game.labels, dtype=object)} | amounts)
    steps = [point._asdict() for point in curve.tipping_points]
    findings = Findings(
        _curve_opening(curve, job.options["spend"]),
        sentences,
        {"curve": table.to_dict("records"), "tipping_points": steps},
        {"curve.csv": table, "plans.csv": plans},
        [Section("Budget by budget", sentences[1:], [drawing("budget_curve", curve)], table)],
    )
    if sentences[1:]:
        findings.caveat = f"A budget right at the jump {_ONLY_JUST}"
    job.finish(findings, None)


def _curve_opening(curve: design.BudgetCurve, spend: str) -> list[str]:
    budget, gain, left = (float(v[-1]) for v in (curve.budgets, curve.gains, curve.net_gains))
    largest = (
        f"A budget of {readable(budget)}, counted as {SPENDS[spend]}, "
        f"{change(curve.objective, gain)}, for {net(left)}."
    )
    if not curve.tipping_points:
        return [largest, "No tipping point was found on the way there."]
    at, below, above = map(readable, max(curve.tipping_points, key=lambda p: p[2] - p[1]))
    return [
        largest,
        f"A budget of {at} tips the network into a higher equilibrium: there the gain jumps from "
        f"{below} to {above}.",
    ]


def _budgets(largest: float | None, listed: str | None) -> list[float]:
    if (largest is None) == (listed is None):
        raise GameError("give either --budget, the largest, or --budgets, such as 1,2,5")
    if listed is None:
        largest = as_number("budget", largest, positive=True)
        return [largest * k / _CURVE_STEPS for k in range(1, _CURVE_STEPS + 1)]
    try:
        numbers = [float(part) for part in listed.split(",")]
    except ValueError:
        raise GameError(f"--budgets needs numbers such as 1,2,5, not {listed!r:.40}") from None
    return sorted({as_number("budgets", number) for number in numbers})


def tipping(given: dict[str, Any]) -> None:
    job = DesignJob("tipping", given)
    game, attention = job.game, job.attention
    if attention.alpha is None:
        raise GameError(
            "tipping needs --alpha: a trap arises where attention has a price, so that players "
            "can come to buy more of it, and not under a fixed budget"
        )
    with working("looking for a trap"):
        try:
            trap = find_trap(game, attention.alpha, temperature=attention.temperature)
        except ConvergenceError as error:
            cause = str(error).partition(". ")[0]  # Its advice is for a solve.
            raise ConvergenceError(
                f"tipping needs the least and the greatest equilibrium: {cause}"
            ) from None
        try:
            tip = job.call(design.tipping_subsidy)
        except CannotTipError:
            tip = None
        factors = torch.linspace(*_PRICE_FACTORS, dtype=torch.float64)
        loop = hysteresis(
            game, factors, profile=attention.alpha, temperature=attention.temperature, throw=False
        )
    low, high = (float(eq.u.sum()) for eq in (trap.least, trap.greatest))
    summary: dict[str, Any] = {
        "trap": bool(trap.exists),
        "trapped_players": int(trap.trapped.sum()),
    }
    summary |= {"can_tip": bool(trap.exists and tip), "spent": tip and tip.spent}
    findings = Findings([], [], summary | {"least_investment": low, "greatest_investment": high})
    text = "Where the two lines part, the network stays wherever it has been: there is a trap."
    figure = drawing("hysteresis_of_multiples", loop)
    findings.sections.append(Section("If attention were cheaper or dearer", [text], [figure]))
    findings.sentences.append(
        f"The network is in a trap: total investment is {readable(low)}, and could sustain itself "
        f"at {readable(high)}, with {summary['trapped_players']:,} players investing more."
        if trap.exists
        else "There is no trap, so nothing to tip: the least and the greatest equilibrium agree."
    )
    if tip is None:
        findings.sentences.append("No subsidy within these limits was found that tips it.")
    elif trap.exists:
        _add_tip(job, findings, tip)
    else:
        findings.sentences.append(f"Total investment is {readable(low)}, wherever it starts from.")
    findings.opening = findings.sentences[: 2 if findings.caveat else 3]
    tipped = findings.summary["can_tip"]
    eq, select = (trap.greatest, "greatest") if tipped else (trap.least, "least")
    title = "The equilibrium once the subsidy has ended" if tipped else "The equilibrium"
    job.finish(findings, Outcome(game, eq, attention, select), title)


def _add_tip(job: DesignJob, findings: Findings, tip: design.Tip) -> None:
    table = job.before_and_after(tip.before, tip.after, subsidy=tip.subsidy)
    margin = job.options.get("margin")
    findings.sentences += [
        f"{subsidy_for(table)} lifts it there for good, and spends {readable(tip.spent)}, "
        f"counted as {SPENDS[job.options['spend']]}; the search found none cheaper.",
        f"It does so throughout the margin of {100 * margin:g}%."
        if margin
        else "That is only just enough; --margin 0.05 finds one that tips even if alpha is 5% off.",
    ]
    findings.caveat = None if margin else f"That subsidy {_ONLY_JUST}"
    findings.tables["plan.csv"] = table
    figure = drawing("largest_subsidies", job.game.labels, tip.subsidy)
    section = top_players(table, "subsidy", figure)
    findings.sections.insert(0, replace(section, text=findings.sentences[-1:] * (not margin)))


def key_players(given: dict[str, Any]) -> None:
    job = DesignJob("key-players", given)
    with working("removing each player in turn"):
        ranking = job.call(design.key_players)
    table, size = ranking.table(), job.game.num_players
    top = table[table.harm > 0].head(LISTED)
    sentences = [
        f"No player's failure would worsen {OBJECTIVES[ranking.objective]} for the others."
    ]
    if len(top):
        harm, rest = top.harm.iloc[0], top.player[1:3]
        sentences = [
            f"The failure of {first_names(top.player[:1])} would hurt most: over all others it "
            f"{change(ranking.objective, -harm)}, and {top.affected.iloc[0]:,} would be worse off."
        ]
        if len(rest):
            sentences.append(f"After it come{'s' * (len(rest) == 1)} {first_names(rest)}.")
    if len(table) < size:
        sentences.append(f"Of the {size:,} players, {len(table):,} were tried.")
    elif len(sentences) == 1:
        sentences.append(f"All {size:,} players were tried, on {len(job.game.player):,} arcs.")
    text = (
        "Harm is what all other players lose; loss adds the player's own part. Dependents feel the "
        "player's investment directly; the affected include those who feel it through them."
    )
    section = Section("Whose failure hurts most", [text], [drawing("key_players", ranking)], top)
    findings = Findings(
        sentences,
        sentences + [_NOT_LIKELIHOOD] * bool(len(top)),
        {"key_players": top.to_dict("records"), "tried": len(table)},
        {"key_players.csv": table},
        [section] * bool(len(top)),
        _NOT_LIKELIHOOD if len(top) else None,
    )
    outcome = Outcome(job.game, ranking.before, job.attention, job.options["select"])
    job.finish(findings, outcome, "The equilibrium with everyone")
