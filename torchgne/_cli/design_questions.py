"""``torchgne design budget-curve``, ``tipping`` and ``key-players``."""

from typing import Any

import pandas as pd
import torch

from .. import design
from .._core import ConvergenceError, GameError, as_number, readable
from ..analysis._traps import find_trap, hysteresis
from ..design._tipping import CannotTipError
from .design_job import LISTED, DesignJob, Findings, drawing, top_players
from .job import working
from .outcome import Outcome
from .report import Section

_CURVE_STEPS = 8
_PRICE_FACTORS = (0.5, 1.5, 21)  # The range and the number of multiples of alpha that are plotted.
_NAMED = 3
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
        sentences,
        {"curve": table.to_dict("records"), "tipping_points": steps},
        {"curve.csv": table, "plans.csv": plans},
        [Section("What each budget buys", (), [drawing("budget_curve", curve)], table)],
    )
    findings.caveat = next(iter(sentences[1:]), None)
    job.finish(findings, None)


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
    findings = Findings([], summary | {"least_investment": low, "greatest_investment": high})
    text = "Where the two lines part, the network stays wherever it has been: there is a trap."
    figure = drawing("hysteresis_of_multiples", loop)
    findings.sections.append(Section("If attention were cheaper or dearer", [text], [figure]))
    findings.sentences.append(
        f"The network is in a trap: total investment is {readable(low)}, and could sustain itself "
        f"at {readable(high)}. {summary['trapped_players']:,} players would invest more."
        if trap.exists
        else "There is no trap, so nothing to tip: the least and the greatest equilibrium agree."
    )
    if tip is None:
        findings.sentences.append("No subsidy within these limits was found that tips it.")
    elif trap.exists:
        _add_tip(job, findings, tip)
    tipped = findings.summary["can_tip"]
    eq, select = (trap.greatest, "greatest") if tipped else (trap.least, "least")
    title = "The equilibrium once the subsidy has ended" if tipped else "The equilibrium"
    job.finish(findings, Outcome(game, eq, attention, select), title)


def _add_tip(job: DesignJob, findings: Findings, tip: design.Tip) -> None:
    table = job.before_and_after(tip.before, tip.after, subsidy=tip.subsidy)
    margin = job.options.get("margin")
    findings.sentences += [
        repr(tip),
        f"It does so throughout the margin of {100 * margin:g}%."
        if margin
        else "That is only just enough; --margin 0.05 finds one that tips even if alpha is 5% off.",
    ]
    findings.caveat = None if margin else findings.sentences[-1]
    findings.tables["plan.csv"] = table
    figure = drawing("largest_subsidies", job.game.labels, tip.subsidy)
    findings.sections.insert(0, top_players(table, "subsidy", figure))


def key_players(given: dict[str, Any]) -> None:
    job = DesignJob("key-players", given)
    with working("removing each player in turn"):
        ranking = job.call(design.key_players)
    table, size = ranking.table(), job.game.num_players
    top = table[table.harm > 0].head(LISTED)
    sentences = [f"No player's failure harms the others' {ranking.objective}."]
    if len(top):
        first, *rest = (f"{label!s:.80}" for label in top.player[:_NAMED])
        sentences = [
            f"The failure of {first} would hurt most: {top.affected.iloc[0]:,} others would be "
            f"worse off, by {readable(top.harm.iloc[0])} of {ranking.objective} in all."
        ]
        sentences += [f"After it come{'s' * (len(rest) == 1)} {' and '.join(rest)}."] * bool(rest)
    tried = "Each player" if len(table) == size else f"Each of {len(table):,} of {size:,} players"
    sentences.append(f"{tried} was removed in turn. {_NOT_LIKELIHOOD}")
    text = (
        "Harm is what all other players lose; loss adds the player's own part. Dependents feel the "
        "player's investment directly; the affected include those who feel it through them."
    )
    section = Section("Whose failure hurts most", [text], [drawing("key_players", ranking)], top)
    findings = Findings(
        sentences,
        {"key_players": top.to_dict("records"), "tried": len(table)},
        {"key_players.csv": table},
        [section] * bool(len(top)),
        _NOT_LIKELIHOOD,
    )
    outcome = Outcome(job.game, ranking.before, job.attention, job.options["select"])
    job.finish(findings, outcome, "The equilibrium with everyone")
