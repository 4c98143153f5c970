"""``torchgne fit``."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import torch
from torch import nn

from .._core import GameError
from ..files._attention_file import AttentionFile, read_attention
from ..files._results import Results
from ..fitting._estimates import STATUSES
from ..fitting._fit import fit_alpha
from ..fitting._result import Fit
from ..fitting._validation import CrossValidation, cross_validate
from . import options
from .job import Attention, Job
from .outcome import Outcome, pair_table
from .report import Section, text_table

_TABLES = ("players.csv", "attention.csv", "estimates.csv")
_LISTED = 15


@click.command()
@click.option("--attention", type=options.FILE, help="Rows of player, neighbor and attention.")
@options.choice("--unlisted", "zero", "unobserved", help="An observed player's other neighbors.")
@click.option("--investment", metavar="COLUMN", help="The players' observed investment.")
@click.option("--cv", type=int, metavar="FOLDS", help="Cross-validate against simple baselines.")
@click.option("--shared", is_flag=True, help="Fit one alpha for all, not one for each player.")
@click.option("--groups", metavar="COLUMN", help="Or one for each group.")
@click.option(
    "--feature", "features", metavar="COLUMN", multiple=True, help="Or regress log alpha on these."
)
@click.option("--temperature", type=float, help="Hold it at this value.  [default: fitted]")
@click.option("--learn", type=click.Choice(["r", "influence"]), multiple=True, help="Fit this too.")
@click.option("--investment-noise", type=float, help="The relative error of investment, if known.")
@options.output_options
@options.solver_options
@options.training_options
@options.network_options
def fit(
    attention: Path | None,
    unlisted: str,
    investment: str | None,
    cv: int | None,
    groups: str | None,
    features: tuple[str, ...],
    **given: Any,
) -> None:
    """Estimate the price of attention from what players were seen to do.

    \b
    Examples:
      torchgne fit contacts.csv --attention diaries.csv --cv 5 --out fit/
      torchgne fit contacts.csv --attention diaries.csv --nodes players.csv --groups class
      torchgne solve contacts.csv --fit fit/
    """
    if attention is None and (investment is None or cv is not None):
        raise GameError("give --attention FILE" + (", --investment COLUMN, or both" * (cv is None)))
    passed_on = ("shared", "temperature", "learn", "investment_noise", *options.SEARCH)
    settings = options.take(given, *passed_on)
    job = Job("fit", _TABLES, other_inputs=(attention,) if attention else (), **given)
    players, seen, observed = job.file.players, None, dict[str, Any]()
    if attention is not None:
        text = {name: given[name] for name in ("encoding", "decimal")}
        seen = read_attention(attention, job.file, unlisted=unlisted, **text)
        job.note(*seen.notes)
        observed = {"m": seen.m, "trials": seen.trials}
    if investment is not None:
        settings["u"] = players.numbers(investment, missing=np.nan)
    if groups is not None:
        settings["groups"] = players.text(groups)
    if features:
        settings["features"] = np.stack([players.numbers(name) for name in features], 1)
        settings["model"] = nn.Linear(len(features), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are among the fit's notes.
        found = fit_alpha(job.game, **observed, **settings)
        scores = None if cv is None else cross_validate(job.game, folds=cv, **observed, **settings)
    _report(job, found, seen, scores, features, settings["select"])


def _report(
    job: Job,
    found: Fit,
    seen: AttentionFile | None,
    scores: CrossValidation | None,
    features: tuple[str, ...],
    select: str,
) -> None:
    game, estimates = found.game, found.table()
    if (weights := estimates.parameter == "weight").any():
        estimates.loc[weights, "of"] = list(features)
    attention = Attention(found.alpha, None, found.temperature)
    outcome = Outcome(game, found.equilibrium, attention, select)
    players = outcome.players.assign(
        alpha=found.alpha.numpy(),
        alpha_low=found.low.numpy(),
        alpha_high=found.high.numpy(),
        alpha_std_error=found.std_error.numpy(),
        alpha_status=pd.Series(found.status, dtype=object),
        attention_temperature=float(found.temperature),
        cost=game.cost.numpy(),
        r=game.r.numpy(),
    )
    if not torch.equal(game.influence, as_read := job.file.game.influence):
        players["influence_scale"] = float(game.influence.sum() / as_read.sum())
    arcs = pair_table(game, game.player, game.neighbor, attention=found.m)
    if seen is not None:
        arcs["observed"] = _observed_share(seen).numpy()
    summary = attention.summary() | outcome.summary()
    summary["fit"] = {
        "converged": found.converged,
        "steps": found.steps,
        "observations": found.observations,
        "log_likelihood": found.log_likelihood,
        "median_alpha": float(found.alpha.median()),
        "status": {status: found.status.count(status) for status in STATUSES},
        "pairs_without_influence": 0 if seen is None else seen.without_influence,
        "cross_validation": scores and scores._asdict(),
        "notes": found.notes,
    }
    headline, shown = found._headline(), estimates.head(_LISTED)
    more = [f"The first {_LISTED} of {len(estimates):,} estimates:"] * (len(estimates) > _LISTED)
    lines = [*headline, *found.notes, "", *more, *text_table(shown)]
    if scores:
        lines += ["", _verdict(scores), *text_table(_score_table(scores))]

    def sections() -> list[Section]:
        from .. import plot

        figures = [partial(plot.fitted_alpha, found)]
        if seen is not None:
            figures.append(partial(plot.calibration, found, seen.m, trials=seen.trials))
        own = [
            Section("The fit", [*headline, *found.notes], figures),
            Section("Estimates", more, table=shown),
        ]
        if scores:
            own.append(Section("Cross-validation", [_verdict(scores)], table=_score_table(scores)))
        return own + outcome.sections("The equilibrium of the fitted game")

    job.finish(
        Results(summary, dict(zip(_TABLES, (players, arcs, estimates), strict=True))),
        lines,
        sections,
    )


def _observed_share(seen: AttentionFile) -> torch.Tensor:
    counts = torch.atleast_2d(seen.m)
    chances = ~counts.isnan() * (1.0 if seen.trials is None else seen.trials)
    return counts.nansum(0) / chances.sum(0)


def _score_table(scores: CrossValidation) -> pd.DataFrame:
    names = ["this model", "a constant", "logistic on log influence", "the same with log total"]
    return pd.DataFrame({"predictor": names, "held-out log loss": scores[:4]})


def _verdict(scores: CrossValidation) -> str:
    lead = min(scores.logistic, scores.logistic_with_total) - scores.model
    side = "below" if lead > 0 else "above"
    return (
        f"On held-out pairs the model's log loss is {abs(lead):.2g} {side} "
        f"that of the better logistic regression, with a standard error of {scores.std_error:.2g}."
    )
