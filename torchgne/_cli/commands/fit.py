"""The work of ``torchgne fit``: check the options, read the data, and fit."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

from ..._core import GameError, Note, as_number, check_count, check_seed, graph_of
from ...files import AttentionFile, read_attention
from ...fitting import cross_validate, fit_beta, fit_investment
from ...fitting._internal import ASSUMED_COST, Observations, fit_alpha, limit_on_names, off_network
from ...training._internal import ProcessGroup
from ..inputs.fit_folder import COST_OPTIONS
from ..options import FitFlags, flag_of, keywords, was_typed
from ..report.content import as_notes
from ..session import Session
from .fit_report import WRITES, report_attention, report_investment

_TITLE = "A fit to what players did"
# The options that only some fits can use. The others refuse them.
_FOR_ATTENTION_TABLE = ("unlisted", "attention_player", "attention_neighbor", "attention_column")
_FOR_ATTENTION_FIT = (
    *("attention", *_FOR_ATTENTION_TABLE),
    *("cv", "groups", "pair_features", "learn", "investment_noise"),
    *("method", "steps", "log_dir", "checkpoint"),
)
_FOR_INVESTMENT_FIT = ("alpha", "row_standardize")


def fit(options: FitFlags) -> None:
    _check_options(options)
    if options.mode == "investment":
        _check_investment_options(options)
        _fit_investment(options)
    else:
        _check_attention_options(options)
        _fit_attention(options)


def _check_options(options: FitFlags) -> None:
    """Refuse what is wrong in any mode. No file has been read yet."""
    foreign = _FOR_ATTENTION_FIT if options.mode == "investment" else _FOR_INVESTMENT_FIT
    if typed := list(filter(was_typed, foreign)):
        raise GameError(f"{flag_of(typed[0])} has no meaning with --mode {options.mode}")
    check_seed(options.search.seed or 0)
    if options.cv is not None:
        check_count("--cv", options.cv, least=2)
    if options.search.steps is not None:
        check_count("--steps", options.search.steps)
    for name in ("temperature", "alpha", "investment_noise"):
        if (value := getattr(options, name)) is not None:
            as_number(flag_of(name), value, positive=name == "investment_noise")


def _check_investment_options(options: FitFlags) -> None:
    if options.investment is None:
        raise GameError("--mode investment needs --investment COLUMN")
    if options.shared and options.alpha is not None:
        raise GameError("give --alpha to hold it, or --shared to fit it, not both")
    if options.row_standardize and any(map(was_typed, COST_OPTIONS)):
        raise GameError("--row-standardize sets the cost, so leave out --coupling and --scale")


def _check_attention_options(options: FitFlags) -> None:
    if options.attention is None:
        if options.cv is not None:
            raise GameError("give --attention FILE")
        if options.investment is None:
            raise GameError("give --attention FILE, --investment COLUMN, or both")
        if typed := list(filter(was_typed, _FOR_ATTENTION_TABLE)):
            raise GameError(f"{flag_of(typed[0])} needs --attention FILE")
    if options.shared + (options.groups is not None) + bool(options.features) > 1:
        raise GameError("give at most one of --shared, --groups and --feature")
    if options.investment_noise is not None and options.investment is None:
        raise GameError("--investment-noise needs --investment COLUMN")
    if (log_dir := options.search.log_dir) is not None and log_dir.is_file():
        raise GameError(f"--log-dir must be a folder, and {log_dir} is a file")


def _fit_attention(options: FitFlags) -> None:
    """Fit a price or a budget of attention."""
    tables = [] if options.attention is None else [options.attention]
    unused = () if tables else _FOR_ATTENTION_TABLE
    session = Session("fit", _TITLE, options.files, WRITES, tables, options.search, unused)
    seen = _observed_attention(session, options)
    m = None if seen is None else seen.m
    arguments = _attention_arguments(session, options, seen)
    fit_level = fit_alpha if options.mode == "price" else fit_beta
    with _relaying_other_warnings(session) as notes:
        # First, so that too many folds are refused before anything is fitted.
        scores = None
        if options.cv is not None and m is not None:
            scores = cross_validate(
                session.game, m, folds=options.cv, mode=options.mode, **arguments
            )
        found = fit_level(session.game, m, **arguments)
        notes += as_notes(found.notes)
    # The files know more than the fit was told, so their notes replace those of the same kind.
    better = _notes_on_the_files(session, options, seen)
    replaced = {note.kind for note in better}
    found.notes[:] = [*better, *(note for note in notes if note.kind not in replaced)]
    report_attention(session, options, found, seen, scores)


def _observed_attention(session: Session, options: FitFlags) -> AttentionFile | None:
    if options.attention is None:
        return None
    seen = read_attention(
        options.attention,
        session.given.file,
        unlisted=options.unlisted,
        player=options.attention_player,
        neighbor=options.attention_neighbor,
        attention=options.attention_column,
        encoding=options.files.reading.encoding,
        decimal=options.files.reading.decimal,
    )
    session.note(*as_notes(seen.notes))
    return seen


def _attention_arguments(
    session: Session, options: FitFlags, seen: AttentionFile | None
) -> dict[str, Any]:
    """The keywords of ``fit_alpha``, with the values of each column that a flag names."""
    arguments = keywords(options.search) | {
        "shared": options.shared,
        "learn": options.learn,
        "temperature": options.temperature,
        "investment_noise": options.investment_noise,
        "trials": None if seen is None else seen.trials,
    }
    if options.investment is not None:
        arguments["u"] = session.columns.numbers(options.investment, missing=np.nan)
    if options.groups is not None:
        arguments["groups"] = session.columns.text(options.groups)
    if options.features:
        arguments["features"] = _features(session, options)
        arguments["model"] = nn.Linear(len(options.features), 1)
    if options.pair_features:
        columns = [session.given.pair_feature(name) for name in options.pair_features]
        arguments["pair_features"] = np.stack(columns, 1)
    return arguments


def _notes_on_the_files(
    session: Session, options: FitFlags, seen: AttentionFile | None
) -> list[Note]:
    """The notes that take more than the game and the attention on its edges."""
    notes: list[Note] = []
    if seen is not None and seen.off_network is not None and seen.without_influence:
        data = Observations(session.game, seen.m, seen.trials, None, ProcessGroup())
        left_out, kept = float(seen.off_network.sum()), float(data.share.sum())
        notes += off_network(seen.without_influence, left_out, kept)
        if options.mode == "price":
            notes += limit_on_names(data, seen.off_network)
    if session.given.assumed and options.mode == "price" and options.investment is None:
        notes.append(ASSUMED_COST)
    return notes


def _fit_investment(options: FitFlags) -> None:
    """Fit the strength of influence to investment alone."""
    assert options.investment is not None
    unused = [*_FOR_ATTENTION_FIT, "r"]
    if options.row_standardize:
        unused.append("cost")
    session = Session("fit", _TITLE, options.files, WRITES, unused=unused)
    game = session.game
    if options.row_standardize:
        totals = graph_of(game).at_player(graph_of(game).sum_by_player(game.influence))
        shares = torch.where(totals > 0, game.influence / totals, 0.0)
        game = game.replace(influence=shares, cost=1.0)
        text = "each player's influence is scaled to sum to 1, and the cost is 1"
        session.note(Note(text, "row standardized"))
    if options.alpha is None and not options.shared:
        text = "assumed that everyone watches all of their neighbors (see --alpha and --shared)"
        session.note(Note(text, "assumed attention"))
    with _relaying_other_warnings(session) as notes:
        found = fit_investment(
            game,
            session.columns.numbers(options.investment),
            features=_features(session, options) if options.features else None,
            alpha=None if options.shared else options.alpha or 0.0,
            temperature=options.temperature,
            seed=options.search.seed or 0,
        )
        notes += as_notes(found.notes)
    report_investment(session, options, found)


def _features(session: Session, options: FitFlags) -> np.ndarray:
    """``[N, F]``: the players' columns that --feature names."""
    return np.stack([session.columns.numbers(name) for name in options.features], 1)


@contextmanager
def _relaying_other_warnings(session: Session) -> Iterator[list[Note]]:
    """Pass on the warnings raised within, except those that repeat a note put in this list."""
    notes: list[Note] = []
    with warnings.catch_warnings(record=True, category=UserWarning, action="always") as raised:
        yield notes
    for warning in raised:
        if all(note.text != str(warning.message) for note in notes):
            session.relay(warning.message)
