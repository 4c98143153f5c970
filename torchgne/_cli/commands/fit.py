"""The work of ``torchgne fit``: check the options, read the data, and fit."""

from typing import Any

import numpy as np
from torch import nn

from ..._core import GameError, Note, as_number, check_count, check_seed
from ...files import AttentionFile, read_attention
from ...fitting import cross_validate, fit_beta
from ...fitting._internal import ASSUMED_COST, Observations, fit_alpha, limit_on_names, off_network
from ...training._internal import ProcessGroup
from ..options import FitFlags, flag_of, keywords, was_typed
from ..report.content import as_notes
from ..session import Session
from .fit_investment import fit_investment
from .fit_report import TITLE, WRITES, relaying_other_warnings, report_attention

# The options that only some fits can use. The others refuse them.
_FOR_ATTENTION_TABLE = ("unlisted", "attention_player", "attention_neighbor", "attention_column")
_FOR_ATTENTION_FIT = (
    *("attention", *_FOR_ATTENTION_TABLE),
    *("cv", "groups", "pair_features", "learn", "investment_noise"),
    *("method", "steps", "log_dir", "checkpoint"),
)
_FOR_INVESTMENT_FIT = ("alpha", "row_standardize", "lag", "clusters", "shared_budget")


def fit(options: FitFlags) -> None:
    _check_options(options)
    if options.mode == "investment":
        fit_investment(options, unused=[*_FOR_ATTENTION_FIT])
    else:
        _check_attention_options(options)
        _fit_attention(options)


def _check_options(options: FitFlags) -> None:
    """Refuse what is wrong in any mode. No file has been read yet."""
    foreign = _FOR_ATTENTION_FIT if options.mode == "investment" else _FOR_INVESTMENT_FIT
    if typed := list(filter(was_typed, foreign)):
        advice = "" if options.mode == "investment" else "; it is for --mode investment"
        raise GameError(f"{flag_of(typed[0])} has no meaning with --mode {options.mode}{advice}")
    check_seed(options.search.seed or 0)
    if options.cv is not None:
        check_count("--cv", options.cv, least=2)
    if options.search.steps is not None:
        check_count("--steps", options.search.steps)
    for name in ("temperature", "alpha", "investment_noise"):
        if (value := getattr(options, name)) is not None:
            as_number(flag_of(name), value, positive=name == "investment_noise")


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
    session = Session("fit", TITLE, options.files, WRITES, tables, options.search, unused)
    seen = _observed_attention(session, options)
    m = None if seen is None else seen.m
    arguments = _attention_arguments(session, options, seen)
    fit_level = fit_alpha if options.mode == "price" else fit_beta
    with relaying_other_warnings(session) as notes:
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
        arguments["features"] = np.stack(
            [session.columns.numbers(name) for name in options.features], 1
        )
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
