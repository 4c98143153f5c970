"""What ``torchgne fit`` prints and writes."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
import torch

from .._core import Game, graph_of, has_effort, solve
from ..files import AttentionFile, Results
from ..fitting import CrossValidation, Fit, InvestmentFit
from ..fitting._internal import ASSUMED_COST, DESCRIPTIONS, STATUSES, WARNING, standing
from .fitted import POSTERIOR, as_bytes
from .job import Attention, Job
from .outcome import Outcome, pair_table
from .report import Opening, Section, cell, first_sentence, text_table

_LISTED = 15
_PLAINLY: dict[str, str] = {
    ASSUMED_COST: "The costs were assumed, not measured, so the price serves to compare players "
    "and says little by itself."
}


def report_attention(
    job: Job,
    found: Fit,
    seen: AttentionFile | None,
    scores: CrossValidation | None,
    names: Mapping[str, Sequence[str]],
    select: str,
) -> None:
    """``names`` has the columns behind each kind of weight."""
    mode, estimates = found._mode, found.table()
    for parameter, columns in names.items():
        estimates.loc[estimates.parameter == parameter, "of"] = list(columns)
    attention = Attention(found.alpha, found.beta, found.temperature)
    outcome, level = Outcome(found.game, found.equilibrium, attention, select), getattr(found, mode)
    ends = {"": level, "_low": found.low, "_high": found.high, "_std_error": found.std_error}
    players = {mode + ending: values.numpy() for ending, values in ends.items()}
    players[f"{mode}_status"] = pd.Series(found.status, dtype=object)
    arcs = {"attention": found.m} | ({} if seen is None else {"observed": _observed_share(seen)})
    summary = {
        "converged": found.converged,
        "steps": found.steps,
        f"median_{mode}": float(level.median()),
        "status": {status: found.status.count(status) for status in STATUSES},
        "pairs_without_influence": 0 if seen is None else seen.without_influence,
        "cross_validation": scores and _score_summary(scores),
    }
    shown, remarks = found._excerpt(estimates, _LISTED)

    def sections() -> list[Section]:
        from .. import plot

        figures = [partial(plot.fitted_alpha, found)]
        if seen is not None:
            figures.append(partial(plot.calibration, found, seen.m, trials=seen.trials))
        own = [
            Section("The fit", found._headline(), figures, points=found.notes),
            Section("Estimates", table=shown, points=remarks),
        ]
        if scores:
            own.append(Section("Cross-validation", scores.notes, table=_score_table(scores)))
        return own

    lines = [*found._headline(), *text_table(shown), *remarks, "", *found.notes]
    if scores:
        lines += ["", *text_table(_score_table(scores)), *scores.notes]
    finding = _attention_finding(found, outcome, scores)
    _finish(job, found, outcome, (players, arcs, estimates), summary, finding, lines, sections)


def report_investment(job: Job, found: InvestmentFit, features: Sequence[str], select: str) -> None:
    game, estimates = found.game, found.table()
    estimates.loc[estimates.parameter == "coefficient", "of"] = ["constant", *features]
    eq = solve(game, found.alpha, temperature=found.temperature, select=select)
    outcome = Outcome(game, eq, Attention(found.alpha, None, found.temperature), select)
    players = {"alpha": float(found.alpha), "implied_r": found.r.numpy()}
    summary = {
        "influence_scale": float(found.influence_scale),
        "coefficients": dict(
            zip(["constant", *features], found.coefficients.tolist(), strict=True)
        ),
        "residual_std": found.residual_std,
        "p_value": found.p_value,
    }
    finding = _investment_finding(found, estimates.iloc[0])

    def sections() -> list[Section]:
        return [Section("The fit", found._headline(), table=estimates, points=found.notes)]

    lines = [*found._headline(), *text_table(estimates), "", *found.notes]
    tables = (players, {"attention": eq.m}, estimates)
    _finish(job, found, outcome, tables, summary, finding, lines, sections)


def _finish(
    job: Job,
    found: Fit | InvestmentFit,
    outcome: Outcome,
    columns: tuple[dict[str, Any], dict[str, torch.Tensor], pd.DataFrame],
    summary: dict[str, Any],
    finding: list[str],
    lines: list[str],
    sections: Callable[[], list[Section]],
) -> None:
    """Add what ``--fit`` needs: the fitted game, how its network was read, and the posterior."""
    (of_players, of_arcs, estimates), game, as_read = columns, found.game, job.file.game
    players = outcome.players.assign(
        **of_players,
        attention_temperature=float(found.temperature),
        cost=game.cost.numpy(),
        r=game.r.numpy(),
    )
    if not torch.equal(game.influence, as_read.influence):
        players["influence_scale"] = (_totals(game) / _totals(as_read)).nan_to_num(1.0).numpy()
    of_arcs = of_arcs | {"influence": game.influence}
    if has_effort(as_read):
        of_arcs["given_effort"] = as_read.effort
    arcs = pair_table(game, game.player, game.neighbor, **of_arcs)
    summary = summary | {
        "observations": found.observations,
        "log_likelihood": found.log_likelihood,
        "finding": [*finding, *(caveat := _main_caveat(found.notes))],
        "notes": found.notes,
        "reading": job.reading,
    }
    tables = {"players.csv": players, "attention.csv": arcs, "estimates.csv": estimates}
    job.unprinted += filter(re.compile("assume|held at|taken as|takes them as").search, found.notes)
    assert found._posterior is not None
    job.finish(
        Results(outcome.attention.summary() | outcome.summary() | {"fit": summary}, tables),
        Opening(finding, next(iter(caveat), None)),
        [*finding, *caveat, "", *lines],
        lambda: [*sections(), *outcome.sections("The equilibrium of the fitted game")],
        files={POSTERIOR: as_bytes(found._posterior)},
    )


def _attention_finding(found: Fit, outcome: Outcome, scores: CrossValidation | None) -> list[str]:
    informed = torch.tensor([status != "not identified" for status in found.status])
    informed |= ~informed.any()
    level = getattr(found, found._mode)[informed]
    low, median, high = (cell(float(q)) for q in level.quantile(level.new_tensor([0.1, 0.5, 0.9])))
    what = f"watching a neighbor had a price of {median}"
    if found.beta is not None:
        what = f"they could watch {median} neighbors"
    spread = f", and four in five players lie between {low} and {high}" * (low != high)
    watched = outcome.players.attention_paid[informed.numpy()].mean()
    tested = "It is not known how well this predicts, since the fit was not cross-validated."
    if scores is not None:
        tested = (
            f"On answers that it had not seen, the model {standing(scores)} the best simple rival."
        )
    return [
        f"A typical player acts as if {what}{spread}.",
        f"Over all players, the average number of neighbors watched is {watched:.3g}.",
        tested,
    ]


def _investment_finding(found: InvestmentFit, scale: pd.Series) -> list[str]:
    finding = [
        "Players invest more where their neighbors do, by more than chance would explain."
        if scale.low > 0
        else "The data do not show that players follow their neighbors.",
        f"Influence is {cell(scale.estimate)} times the weights that were given, with a "
        f"{found.level:.0%} interval from {cell(scale.low)} to {cell(scale.high)}.",
    ]
    coupling = _totals(found.game) / found.game.cost
    if scale.low > 0:
        finding.append(
            "So if all their neighbors invest one unit more, a typical player who sees it invests "
            f"{coupling[coupling > 0].median():.2g} more."
        )
    return finding


def _main_caveat(notes: list[str]) -> list[str]:
    """A warning if there is one, and else the first note, since they come in order of weight."""
    doubts = [_PLAINLY.get(note, note) for note in notes if not note.startswith(DESCRIPTIONS)]
    ranked = sorted(doubts, key=lambda note: not note.startswith(WARNING))
    return list(map(first_sentence, ranked[:1]))


def _totals(game: Game) -> torch.Tensor:
    return graph_of(game).sum_by_player(game.influence)


def _observed_share(seen: AttentionFile) -> torch.Tensor:
    counts = torch.atleast_2d(seen.m)
    chances = ~counts.isnan() * (1.0 if seen.trials is None else seen.trials)
    return counts.nansum(0) / chances.sum(0)


def _score_summary(scores: CrossValidation) -> dict[str, Any]:
    more = ("losses", "leads", "std_errors", "notes")
    return scores._asdict() | {name: getattr(scores, name) for name in more}


def _score_table(scores: CrossValidation) -> pd.DataFrame:
    names = {"loss": "held-out log loss", "lead": "our lead", "std_error": "its standard error"}
    return scores.table().rename(columns=names)
