"""Held-out prediction of attention, beside fair baselines and two checks of the game itself."""

import math
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._core import (
    ConvergenceError,
    Game,
    GameError,
    Note,
    Values,
    as_tensor,
    check_choice,
    check_count,
    check_seed,
    graph_of,
)
from . import _baselines as baselines
from ._diagnostics import flat_influence
from ._estimates import as_text
from ._fit import fit_level, running, with_defaults
from ._likelihood import cross_entropy
from ._notes import caveat, info
from ._observations import Observations
from ._parameters import over_snapshots

if TYPE_CHECKING:
    import pandas as pd

MODES = {"price": "alpha", "budget": "beta"}
_NAMES = baselines.NAMES | {
    "model": "this model",
    "price": "this model with a price",
    "budget": "this model with a budget",
    "game_off": "this model with the game off",
    "shuffled": "this model on shuffled influence",
}
_VERBS = ("beats", "does no better and no worse than", "loses to")
_CLEAR = 2.0  # Standard errors.


class _Scores(NamedTuple):
    model: float
    constant: float
    logistic: float
    logistic_with_total: float
    std_error: float


class CrossValidation(_Scores):
    """The mean log loss of a held-out answer; lower is better. It prints as a table with a verdict.

    It unpacks as a tuple of its first five attributes. The rivals in ``losses`` are:

    - "constant", "logistic" and "logistic_with_total", as below;
    - "player_rates": a shrunk rate for each player;
    - "effects": the last regression, with shrunk player and neighbor effects;
    - "features": the same with the features, groups and effort that the model was given, if any;
    - "budget" or "price": the model in its other mode;
    - "game_off": the model with investment held at ``r / cost``;
    - "shuffled": the model with influence shuffled within each player's row.

    Attributes:
        model: the loss of the fit.
        constant: that of one rate for all.
        logistic: that of logistic regression on log influence.
        logistic_with_total: the same, with the log of the player's total influence as well.
        std_error: of the difference between the model and the better of these two regressions.
        losses: the loss of "model" and of each rival, by name.
        leads: each rival's loss minus the model's, so positive where the model is better.
        std_errors: of each lead, from the differences pair by pair.
        notes: what these figures show and do not show, in words.
    """

    if not TYPE_CHECKING:  # Listed again, for `help` and `vars`.
        model, constant, logistic, logistic_with_total, std_error = (
            property(itemgetter(k)) for k in range(5)
        )

    @property
    def losses(self) -> dict[str, float]:
        return vars(self).get("losses") or dict(zip(self._fields[:4], self, strict=False))

    @property
    def leads(self) -> dict[str, float]:
        return {name: loss - self.model for name, loss in self.losses.items() if name != "model"}

    @property
    def std_errors(self) -> dict[str, float]:
        return vars(self).get("std_errors") or dict.fromkeys(self.leads, math.nan)

    @property
    def notes(self) -> list[str]:
        return vars(self).get("notes", [])

    def table(self) -> "pd.DataFrame":
        """The model and its rivals.

        Returns:
            The columns predictor, loss, lead and std_error, indexed by the keys of ``losses``.
        """
        import pandas as pd

        names = {key: _NAMES[key] for key in self.losses}
        columns = {"predictor": names, "loss": self.losses, "lead": self.leads}
        return pd.DataFrame(columns | {"std_error": self.std_errors}, index=list(names))

    def __repr__(self) -> str:
        heading = "Held-out log loss, and this model's lead over each rival:"
        return "\n".join([heading, as_text(self.table()), *self.notes])


def cross_validate(
    game: Game,
    m: Values,
    *,
    folds: int | Values = 5,
    trials: Values | None = None,
    seed: int = 0,
    mode: str = "price",
    checks: bool = True,
    **options: Any,
) -> CrossValidation:
    """Hide each of several sets of pairs in turn, fit the rest, and predict them.

    A pair is hidden in all snapshots at once.

    Args:
        game: as in ``fit_alpha``.
        m: as in ``fit_alpha``.
        folds: how many random sets; or each pair's set, as whole numbers ``[E]`` or ``[N, N]``.
        trials: as in ``fit_alpha``.
        seed: of the folds and of the shuffle.
        mode: "price" scores ``fit_alpha``, and "budget" scores :func:`fit_beta`.
        checks: also fit the other mode, the game switched off, and shuffled influence. That takes
            about three times as long.
        **options: those of ``fit_alpha``. Each fit has its own checkpoint and log folder.

    Returns:
        The losses, the model's leads with their standard errors, and a verdict.

    Raises:
        GameError: for a wrong argument, or fewer observed pairs than folds.
        ConvergenceError: as ``fit_alpha`` does. A check that fails is left out, with a note.

    Example:
        >>> import torchgne as gne
        >>> game = gne.cases.mighty().game
        >>> m = gne.fitting.simulate(game, 0.5, temperature=0.5, trials=1).m
        >>> scores = gne.fitting.cross_validate(game, m, folds=2, shared=True, checks=False)
        >>> list(scores.leads)
        ['constant', 'logistic', 'logistic_with_total', 'player_rates', 'effects']
    """
    check_choice("mode", mode, MODES)
    check_seed(seed)
    options = with_defaults("cross_validate", options)
    options |= {"trials": trials, "seed": seed, "intervals": False}
    unsaved = {"checkpoint": None, "log_dir": None, "progress": False}
    with running(MODES[mode], game, m, **options | unsaved) as (whole, _):
        data, rivals = whole.data, baselines.Baselines(whole.data, whole.unknowns)
    observed, shape = as_tensor("m", m, game.device).to(data.share), graph_of(game).edge_shape
    generator = torch.Generator().manual_seed(seed)
    fold_of = _assign(folds, data.repeats > 0, generator)
    variants = _variants(whole.game, mode, options, generator) if checks else {}
    losses, notes = dict[str, Tensor](), list[Note]()
    for number, fold in enumerate(fold_of[data.repeats > 0].unique(), 1):
        hidden = fold_of == fold
        training, files = torch.where(hidden, torch.nan, observed), _files(options, f"fold{number}")
        fit = fit_level(MODES[mode], game, training, **options | files)
        predictions = {"model": fit.m} | rivals.predict(~hidden, fit._answer_weight)
        for name, variant in list(variants.items()):
            try:
                predictions[name] = variant.predict(training, _files(options, f"{name}{number}"))
            except (ConvergenceError, GameError) as error:
                notes.append(
                    caveat("failed check", f"The check of {_NAMES[name]} is left out: {error}.")
                )
                del variants[name]
                losses.pop(name, None)
        for name, predicted in predictions.items():
            loss = data.trials * hidden * cross_entropy(data.share, predicted.to(data.share))
            losses[name] = losses.get(name, 0.0) + loss.sum_to_size(shape)
    return _scores(losses, data, mode, notes)


class _Variant(NamedTuple):
    """The model, with one thing changed."""

    game: Game
    mode: str
    options: dict[str, Any]
    game_off: bool = False

    def predict(self, m: Tensor, files: dict[str, Path]) -> Tensor:
        with running(self.mode, self.game, m, **self.options | files) as (estimator, run):
            if self.game_off or estimator.unknowns.fits_effort:
                return replace(estimator, game_off=self.game_off).predict(run)
            return estimator.fit(run).m


def _variants(
    game: Game, mode: str, options: dict[str, Any], generator: torch.Generator
) -> dict[str, _Variant]:
    # Exact attention need not explain the answers once the model is changed.
    options = options | {"temperature": options["temperature"] or None}
    other = "budget" if mode == "price" else "price"
    learn = options["learn"] or ()
    effort = {"effort"} & set([learn] if isinstance(learn, str) else learn)
    return {
        other: _Variant(game, MODES[other], options | {"init": None}),
        "game_off": _Variant(game, MODES[mode], options | {"u": None, "learn": effort}, True),
        "shuffled": _Variant(_shuffled(game, generator), MODES[mode], options),
    }


def _shuffled(game: Game, generator: torch.Generator) -> Game:
    """Each player's influence dealt anew among the neighbors whom they have in every snapshot."""
    graph, everyone = graph_of(game), torch.arange(game.num_players, device=game.device)
    always = -over_snapshots(-game.influence, game) > 0
    player = graph.at_player(everyone).expand(always.shape)[always]
    order = torch.randperm(len(player), generator=generator, device="cpu").to(game.device)
    source = torch.empty_like(order)
    source[player.argsort(stable=True)] = order[player[order].argsort(stable=True)]
    influence = game.influence.clone()
    influence[..., always] = influence[..., always][..., source]
    return game.replace(influence=influence)


def _assign(folds: int | Values, seen: Tensor, generator: torch.Generator) -> Tensor:
    """The fold of each pair."""
    if (given := as_tensor("folds", folds, seen.device)).dim():
        if given.shape != seen.shape or given.is_floating_point() or len(given[seen].unique()) < 2:
            raise GameError(
                f"folds must be a count, or whole numbers of shape {list(seen.shape)} that put "
                "the observed pairs into at least two sets"
            )
        return given
    check_count("folds", folds, least=2)
    if (pairs := int(seen.sum())) < given:
        raise GameError(f"{folds} folds need as many observed pairs, but there are {pairs}")
    order = torch.randperm(pairs, generator=generator, device="cpu").to(seen.device)
    return torch.full_like(seen, -1, dtype=torch.long).masked_scatter(seen, order % given)


def _files(options: dict[str, Any], name: str) -> dict[str, Path]:
    endings = {"checkpoint": f".{name}", "log_dir": f"/{name}"}
    return {key: Path(f"{options[key]}{end}") for key, end in endings.items() if options[key]}


def _scores(
    losses: dict[str, Tensor], data: Observations, mode: str, notes: list[Note]
) -> CrossValidation:
    """From each predictor's loss on each pair. Pairs are the units of the standard errors."""
    seen, answers = data.repeats > 0, data.by_pair(data.trials)
    by_pair = {name: data.ranks.sum(loss)[seen] for name, loss in losses.items()}
    means = {name: float(loss.sum() / answers.sum()) for name, loss in by_pair.items()}
    errors = {
        name: float((loss - by_pair["model"]).std() * len(loss) ** 0.5 / answers.sum())
        for name, loss in by_pair.items()
        if name != "model"
    }
    better = min("logistic", "logistic_with_total", key=means.__getitem__)
    scores = CrossValidation._make([*(means[name] for name in _Scores._fields[:4]), errors[better]])
    vars(scores).update(losses=means, std_errors=errors)
    vars(scores).update(notes=_verdict(scores, mode, flat_influence(data)) + notes)
    return scores


def standing(scores: CrossValidation) -> str:
    """How the model compares with the best baseline, as a verb."""
    return _choose(scores, _best_baseline(scores), _VERBS)


def _best_baseline(scores: CrossValidation) -> str:
    return min(baselines.NAMES.keys() & scores.losses.keys(), key=lambda k: (scores.losses[k], k))


def _choose(scores: CrossValidation, rival: str, words: tuple[str, ...]) -> str:
    """Of the words for being ahead of this rival, level with it, and behind."""
    lead, error = scores.leads[rival], scores.std_errors[rival]
    return words[1 if abs(lead) <= max(_CLEAR * error, 1e-6) else 0 if lead > 0 else 2]


def _verdict(scores: CrossValidation, mode: str, flat: bool) -> list[Note]:
    def judge(kind: str, rival: str, *words: str) -> list[Note]:
        if rival not in scores.leads:
            return []
        lead, error = scores.leads[rival], scores.std_errors[rival]
        finding = _choose(scores, rival, words)
        text = f"{finding} (lead {lead:.2g}, standard error {error:.2g})."
        return [info(kind, text) if finding == words[0] else caveat(kind, text)]

    best, other = _best_baseline(scores), "budget" if mode == "price" else "price"
    return [
        *judge(
            "baselines",
            best,
            *(f"On held-out pairs the model {v} the best baseline, {_NAMES[best]}" for v in _VERBS),
        ),
        *judge(
            "other mode",
            other,
            f"A {mode} of attention predicts better than a {other}",
            "The data cannot tell a price from a budget, though the two answer 'what if' "
            "differently: try both",
            f"A {other} of attention predicts better than a {mode}: fit that",
        ),
        *judge(
            "game off",
            "game_off",
            "The game adds to the prediction: it is worse with investment held at r / cost",
            "With the game switched off the model predicts as well, so these data do not test "
            "the game",
            "With the game switched off the model predicts better, so these data speak against it",
        ),
        *judge(
            "shuffled influence",
            "shuffled",
            "Influence matters: with it shuffled the model predicts worse",
            "Shuffling influence changes nothing of note"
            + ", since it hardly varies" * flat
            + ": these data do not show that the stakes matter",
            "Shuffled influence predicts better than the real one, which speaks against the model",
        ),
    ]
