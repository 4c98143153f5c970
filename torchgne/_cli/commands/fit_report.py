"""What ``torchgne fit`` prints and writes of attention, and what all its modes share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ..._core import Note, graph_of, has_effort
from ...files import AttentionFile
from ...fitting import CrossValidation, Fit, InvestmentFit
from ...fitting._internal import ASSUMED_COST, ASSUMPTIONS, STATUSES, standing
from ..inputs.fit_folder import POSTERIOR, posterior_bytes
from ..inputs.game import AttentionSetting
from ..inputs.stored_notes import store_notes
from ..options import FitFlags
from ..report.content import Report, Section, as_notes, drawing, main_doubts
from ..report.equilibrium import TABLES, EquilibriumReport, pair_table
from ..report.text import cell, shortened
from ..session import Session

TITLE = "A fit to what players did"
WRITES = (*TABLES, "estimates.csv", POSTERIOR)
_LISTED = 15


def report_attention(
    session: Session,
    options: FitFlags,
    found: Fit,
    seen: AttentionFile | None,
    scores: CrossValidation | None,
) -> None:
    """Report a fit of alpha or beta."""
    mode, estimates = found._mode, found.table()
    estimates.loc[estimates.parameter == "weight", "of"] = list(options.features)
    for parameter in ("pair weight", "pair log-odds"):
        estimates.loc[estimates.parameter == parameter, "of"] = list(options.pair_features)
    attention = AttentionSetting(found.alpha, found.beta, found.temperature)
    fitted = EquilibriumReport(found.game, found.equilibrium, attention, selected(options))
    level = getattr(found, mode)
    players = {
        mode: level.numpy(),
        f"{mode}_low": found.low.numpy(),
        f"{mode}_high": found.high.numpy(),
        f"{mode}_std_error": found.std_error.numpy(),
        f"{mode}_status": pd.Series(found.status, dtype=object),
    }
    arcs, figures = {"attention": found.m}, [drawing("fitted_alpha", found)]
    if seen is not None:
        arcs["observed"] = _observed_share(seen)
        figures.append(drawing("calibration", found, seen.m, trials=seen.trials))

    shown, remarks = found._excerpt(estimates, _LISTED)
    report = Report(
        finding=_attention_finding(found, fitted, scores),
        printed=[
            Section(text=found._headline(), table=shown, points=remarks),
            Section(points=found.notes),
        ],
        sections=[
            Section("The fit", found._headline(), figures, points=found.notes),
            Section("Estimates", table=shown, points=remarks),
        ],
        summary={
            "converged": found.converged,
            "steps": found.steps,
            f"median_{mode}": float(level.median()),
            "status": {status: found.status.count(status) for status in STATUSES},
            "pairs_without_influence": 0 if seen is None else seen.without_influence,
            "cross_validation": None if scores is None else _score_summary(scores),
        },
        tables=fitted_tables(session, fitted, players, arcs, estimates),
    )
    if scores is not None:
        names = {"loss": "held-out log loss", "lead": "our lead", "std_error": "its standard error"}
        table = scores.table().rename(columns=names)
        report.printed.append(Section(table=table, points=scores.notes))
        report.sections.append(Section("Cross-validation", scores.notes, table=table))
    finish(session, options, found, fitted, report)


@contextmanager
def relaying_other_warnings(session: Session) -> Iterator[list[Note]]:
    """Pass on the warnings raised within, except those that repeat a note put in this list."""
    notes: list[Note] = []
    with warnings.catch_warnings(record=True, category=UserWarning, action="always") as raised:
        yield notes
    for warning in raised:
        if all(note.text != str(warning.message) for note in notes):
            session.relay(warning.message)


def fitted_tables(
    session: Session,
    fitted: EquilibriumReport,
    player_columns: dict[str, Any],
    arc_columns: dict[str, Tensor],
    estimates: pd.DataFrame,
) -> dict[str, pd.DataFrame]:
    """The tables of a fit. Beside these columns they hold the fitted game, for ``--fit``."""
    game, as_read = fitted.game, session.given.file.game
    players = fitted.players.assign(
        **player_columns,
        attention_temperature=float(fitted.attention.temperature),
        cost=game.cost.numpy(),
        r=game.r.numpy(),
    )
    if not torch.equal(game.influence, as_read.influence):
        # Sums of products, since signed influence can itself sum to 0.
        sums = graph_of(game).sum_by_player
        scale = sums(game.influence * as_read.influence) / sums(as_read.influence**2)
        players["influence_scale"] = scale.nan_to_num(1.0).numpy()
    # What the fit has changed is kept as given too, so that --fit knows the same table again.
    for name, values in session.given.own.items():
        if name not in players or (players[name] != values.numpy()).any():
            players[f"given_{name}"] = values.numpy()
    arc_columns = arc_columns | {"influence": game.influence}
    if has_effort(as_read):
        arc_columns["given_effort"] = as_read.effort
    arcs = pair_table(game, game.player, game.neighbor, **arc_columns)
    return {"players.csv": players, "attention.csv": arcs, "estimates.csv": estimates}


def finish(
    session: Session,
    options: FitFlags,
    found: Fit | InvestmentFit,
    fitted: EquilibriumReport | None,
    report: Report,
) -> None:
    """Add what every fit reports: its doubts, any equilibrium, and what ``--fit`` needs."""
    notes = as_notes(found.notes)
    session.note(*(note for note in notes if note.kind in ASSUMPTIONS), printed=False)
    report.doubts = [_for_the_opening(note, session.given.assumed) for note in notes]
    opening = [*report.finding, *main_doubts(report.doubts)]
    report.printed.insert(0, Section(text=opening))
    about_the_fit: dict[str, Any] = report.summary | {
        "observations": found.observations,
        "log_likelihood": found.log_likelihood,
        "finding": opening,
        **store_notes(notes),
        "reading": asdict(options.files.reading),
    }
    if fitted is None:
        report.summary = {"fit": about_the_fit}
        session.finish(report)
        return
    if fitted.game.signed:  # A fit can need signs that its network did not.
        about_the_fit["reading"]["signed"] = True
    report.sections += fitted.sections("The equilibrium of the fitted game")
    report.summary = fitted.attention.summary() | fitted.summary() | {"fit": about_the_fit}
    assert found._posterior is not None
    report.files[POSTERIOR] = posterior_bytes(found._posterior)
    session.finish(report)


def _attention_finding(
    found: Fit, fitted: EquilibriumReport, scores: CrossValidation | None
) -> list[str]:
    """The opening of a fit of alpha or beta. Players of whom the data say nothing are left out."""
    identified = torch.tensor([status != "not identified" for status in found.status])
    count, size, watched = int(identified.sum()), len(identified), fitted.players.attention_paid
    average = f"Over all players, the average number of neighbors watched is {watched.mean():.3g}"
    if count == 0:
        typical = "The data do not tell how scarce attention is for any player."
    elif count == size:
        typical = f"A typical player acts as if {_level_in_words(found, identified)}."
    else:
        typical = (
            f"The data tell how scarce attention is for {count:,} of the {size:,} players; among "
            f"those, a typical one acts as if {_level_in_words(found, identified)}."
        )
        average += f"; among those {count:,} it is {watched[identified.numpy()].mean():.3g}"
    tested = "It is not known how well this predicts, since the fit was not cross-validated."
    if scores is not None:
        tested = (
            f"On answers that it had not seen, the model {standing(scores)} the best simple rival."
        )
    return [typical, f"{average}.", tested]


def _level_in_words(found: Fit, among: Tensor) -> str:
    """The median alpha or beta of these players, and the range that holds most of them."""
    level = getattr(found, found._mode)[among]
    median = cell(float(level.quantile(0.5)))
    # The ends are players' own values: between interpolated ones, fewer may lie than is said.
    low = cell(float(level.quantile(0.1, interpolation="lower")))
    high = cell(float(level.quantile(0.9, interpolation="higher")))
    words = f"watching a neighbor had a price of {median}"
    if found.beta is not None:
        words = f"they could watch {median} neighbors"
    if low != high:
        words += f", and at least four in five lie between {low} and {high}"
    return words


def _for_the_opening(note: Note, assumed: set[str]) -> Note:
    """A note of the fit in one plain sentence. ``assumed`` has what no file gave."""
    if note.kind != ASSUMED_COST.kind:
        return shortened(note)
    cause = "The costs or the returns look like defaults, and if they were not measured"
    if assumed:
        cause = f"The {'costs' if 'cost' in assumed else 'returns'} were assumed, not measured, so"
    text = f"{cause} the price serves to compare players and says little by itself."
    return Note(text, note.kind, note.severity)


def selected(options: FitFlags) -> str:
    assert options.search.select is not None
    return options.search.select


def _observed_share(seen: AttentionFile) -> Tensor:
    """``[E]``: the share of its chances in which each pair was watched, over all snapshots."""
    counts = torch.atleast_2d(seen.m)
    chances = ~counts.isnan() * (1.0 if seen.trials is None else seen.trials)
    return counts.nansum(0) / chances.sum(0)


def _score_summary(scores: CrossValidation) -> dict[str, Any]:
    more = ("losses", "leads", "std_errors", "notes")
    return scores._asdict() | {name: getattr(scores, name) for name in more}
