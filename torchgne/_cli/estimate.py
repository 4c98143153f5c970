"""The work of ``torchgne fit``: check the options, read the data, and fit."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from .._core import GameError, as_number, check_count, check_seed, graph_of
from ..files import AttentionFile
from ..fitting import _internal as diagnostics
from ..fitting import cross_validate, fit_investment
from ..fitting._internal import MODES, Observations, fit_level, with_defaults
from ..training._internal import ProcessGroup
from . import options
from .fit_report import report_attention, report_investment
from .fitted import given_explicitly
from .job import Job

_OF_ATTENTION = (
    *("attention", "unlisted", "attention_player", "attention_neighbor", "attention_column"),
    *("cv", "groups", "pair_features", "learn", "investment_noise"),
    *("method", "steps", "log_dir", "checkpoint"),
)
_OF_INVESTMENT = ("alpha", "row_standardize")


def estimate(mode: str, **given: Any) -> None:
    _check(mode, given)
    if mode == "investment":
        _from_investment(**{k: v for k, v in given.items() if k not in _OF_ATTENTION})
    else:
        _from_attention(mode, **{k: v for k, v in given.items() if k not in _OF_INVESTMENT})


def _check(mode: str, given: dict[str, Any]) -> None:
    """Everything that can be refused before a file is read."""
    for name in _OF_ATTENTION if mode == "investment" else _OF_INVESTMENT:
        if given_explicitly(name):
            flag = name.replace("_", "-").replace("features", "feature")
            raise GameError(f"--{flag} has no meaning with --mode {mode}")
    check_seed(given["seed"])
    for name, least in {"cv": 2, "steps": 1}.items():
        if given[name] is not None:
            check_count(f"--{name}", given[name], least)
    for name in ("temperature", "alpha", "investment_noise"):
        if given[name] is not None:
            as_number(f"--{name.replace('_', '-')}", given[name], positive="noise" in name)
    attention, investment = (given[name] is not None for name in ("attention", "investment"))
    if mode == "investment":
        if not investment:
            raise GameError("--mode investment needs --investment COLUMN")
        if given["shared"] and given["alpha"] is not None:
            raise GameError("give --alpha to hold it, or --shared to fit it, not both")
        if given["row_standardize"] and any(map(given_explicitly, ("coupling", "scale"))):
            raise GameError("--row-standardize sets the cost, so leave out --coupling and --scale")
        return
    if not attention and (not investment or given["cv"] is not None):
        raise GameError(
            "give --attention FILE" + ", --investment COLUMN, or both" * (not given["cv"])
        )
    if given["shared"] + (given["groups"] is not None) + bool(given["features"]) > 1:
        raise GameError("give at most one of --shared, --groups and --feature")
    if given["investment_noise"] is not None and not investment:
        raise GameError("--investment-noise needs --investment COLUMN")
    if (log_dir := given["log_dir"]) is not None and log_dir.exists() and not log_dir.is_dir():
        raise GameError(f"--log-dir must be a folder, and {log_dir} is a file")


def _from_attention(
    mode: str,
    attention: Path | None,
    unlisted: str,
    investment: str | None,
    cv: int | None,
    groups: str | None,
    features: tuple[str, ...],
    pair_features: tuple[str, ...],
    **given: Any,
) -> None:
    passed_on = ("shared", "temperature", "learn", "investment_noise", *options.SEARCH)
    settings = options.take(given, *passed_on)
    job = Job("fit", other_inputs=(attention,) if attention else (), **given)
    players = job.file.players
    seen = None if attention is None else job.observed(attention, unlisted)
    m, settings["trials"] = (None, None) if seen is None else (seen.m, seen.trials)
    if investment is not None:
        settings["u"] = players.numbers(investment, missing=np.nan)
    if groups is not None:
        settings["groups"] = players.text(groups)
    if features:
        settings["features"] = np.stack([players.numbers(name) for name in features], 1)
        settings["model"] = nn.Linear(len(features), 1)
    if pair_features:
        settings["pair_features"] = np.stack(list(map(job.file.pair_feature, pair_features)), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are among the fit's notes.
        # First, so that too many folds are refused before anything is fitted.
        scores = None
        if cv is not None and m is not None:
            scores = cross_validate(job.game, m, folds=cv, mode=mode, **settings)
        found = fit_level(MODES[mode], job.game, m, **with_defaults("fit", settings))
    notes = _notes_on_the_files(job, seen, mode == "price", investment is not None)
    # The files know better how many each player named.
    outdated = (diagnostics.LIMIT,) * any(note.startswith(diagnostics.LIMIT) for note in notes)
    found.notes[:] = dict.fromkeys(notes + [n for n in found.notes if not n.startswith(outdated)])
    names = {"weight": features, "pair weight": pair_features, "pair log-odds": pair_features}
    report_attention(job, found, seen, scores, names, settings["select"])


def _notes_on_the_files(
    job: Job, seen: AttentionFile | None, priced: bool, has_investment: bool
) -> list[str]:
    """The notes that take more than the game and the attention on its edges."""
    notes: list[str] = []
    if seen is not None and seen.off_network is not None and seen.without_influence:
        data = Observations(job.game, seen.m, seen.trials, None, ProcessGroup())
        totals = (float(seen.off_network.sum()), float(data.share.sum()))
        notes += diagnostics.off_network(seen.without_influence, *totals)
        notes += diagnostics.limit_on_names(data, seen.off_network) * priced
    assumed = job.assumes("cost") or job.assumes("r")
    return notes + [diagnostics.ASSUMED_COST] * (assumed and priced and not has_investment)


def _from_investment(
    investment: str,
    features: tuple[str, ...],
    shared: bool,
    alpha: float | None,
    temperature: float | None,
    row_standardize: bool,
    seed: int,
    select: str,
    **files: Any,
) -> None:
    job = Job("fit", unused=(*_OF_ATTENTION, "r", *["cost"] * row_standardize), **files)
    game, players = job.game, job.file.players
    if row_standardize:
        totals = graph_of(game).at_player(graph_of(game).sum_by_player(game.influence))
        game = game.replace(
            influence=torch.where(totals > 0, game.influence / totals, 0.0), cost=1.0
        )
        job.note("each player's influence is scaled to sum to 1, and the cost is 1")
    if alpha is None and not shared:
        job.note("assumed that everyone watches all of their neighbors (see --alpha and --shared)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are among the fit's notes.
        found = fit_investment(
            game,
            players.numbers(investment),
            features=np.stack([players.numbers(name) for name in features], 1)
            if features
            else None,
            alpha=None if shared else alpha or 0.0,
            temperature=temperature,
            seed=seed,
        )
    report_investment(job, found, features, select)
