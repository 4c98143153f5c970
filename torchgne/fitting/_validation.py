"""Held-out prediction of attention, beside simple baselines."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import (
    Game,
    GameError,
    Values,
    as_tensor,
    check_count,
    constant_copy,
    graph_of,
    in_working_precision,
)
from ..training._process_group import ProcessGroup
from ._fit import fit_alpha
from ._likelihood import cross_entropy
from ._observations import Observations


class CrossValidation(NamedTuple):
    """The mean log loss of a held-out observation; lower is better."""

    model: float
    constant: float
    logistic: float
    """Logistic regression on log influence."""
    logistic_with_total: float
    """The same, with the log of the player's total influence as a second regressor."""
    std_error: float
    """Of the difference between the model and the better logistic regression."""


def cross_validate(
    game: Game,
    m: Values,
    *,
    folds: int = 5,
    trials: Values | None = None,
    seed: int = 0,
    **options: Any,
) -> CrossValidation:
    """Hide each of ``folds`` random sets of pairs in turn, fit the rest, and predict them.

    The options are those of ``fit_alpha``. Each fold has its own checkpoint and log folder.
    """
    check_count("folds", folds, least=2)
    check_count("seed", seed, least=0)
    ranks = ProcessGroup(options.get("distributed", False))
    data = Observations(in_working_precision(constant_copy(game)), m, trials, None, ranks)
    shape, observed = graph_of(game).edge_shape, as_tensor("m", m, game.device).to(data.share)
    seen = ranks.sum(data.trials.sum_to_size(shape)) > 0
    if (pairs := int(seen.sum())) < folds:
        raise GameError(f"{folds} folds need as many observed pairs, but there are {pairs}")
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(pairs, generator=generator, device=generator.device).to(game.device)
    fold_of = torch.full_like(seen, -1, dtype=torch.long).masked_scatter(seen, order % folds)
    regressors, losses = _regressors(data), data.share.new_zeros(4, *shape)
    for fold in range(folds):
        hidden = fold_of == fold
        settings: dict[str, Any] = options | _own_files(options, fold) | {"intervals": False}
        training = torch.where(hidden, torch.nan, observed)
        fit = fit_alpha(game, training, trials=trials, seed=seed, **settings)
        baselines = [_logistic(data, regressors[..., :k], ~hidden) for k in (1, 2, 3)]
        for loss, predicted in zip(losses, [fit.m.to(data.share), *baselines], strict=True):
            loss += (data.trials * hidden * cross_entropy(data.share, predicted)).sum_to_size(shape)
    by_pair, count = ranks.sum(losses)[:, seen], ranks.total(data.trials)
    model, constant, plain, with_total = (by_pair.sum(1) / count).tolist()
    lead = by_pair[0] - by_pair[2 if plain <= with_total else 3]
    return CrossValidation(
        model, constant, plain, with_total, float(lead.std() * pairs**0.5 / count)
    )


def _own_files(options: dict[str, Any], fold: int) -> dict[str, Path]:
    endings = {"checkpoint": f".fold{fold + 1}", "log_dir": f"/fold{fold + 1}"}
    return {key: Path(f"{options[key]}{end}") for key, end in endings.items() if options.get(key)}


def _regressors(data: Observations) -> Tensor:
    graph = graph_of(data.game)
    influence = data.game.influence.expand(*data.game.batch_shape, *graph.edge_shape)
    total = graph.at_player(graph.sum_by_player(influence)).expand_as(influence)
    logs = [torch.where(influence > 0, values.log(), 0.0) for values in (influence, total)]
    return torch.stack([torch.ones_like(influence), *logs], -1)


def _logistic(data: Observations, regressors: Tensor, used: Tensor) -> Tensor:
    """Newton's method, on sums that the ranks can share. A slight ridge survives separation."""
    rows, ranks = regressors.flatten(0, -2), data.ranks
    trials, hits = (data.pooled(data.trials * used * y).flatten() for y in (1, data.share))
    weights, ridge = rows.new_zeros(rows.shape[1]), torch.diag(rows.new_full(rows.shape[1:], 1e-6))
    for _ in range(50):
        p = (rows @ weights).sigmoid()
        score = ranks.sum((hits - trials * p) @ rows) - ridge @ weights
        step = torch.linalg.solve(ranks.sum(rows.T * (trials * p * (1 - p)) @ rows) + ridge, score)
        weights += step
        if score @ step < 1e-10:
            break
    return (regressors @ weights).sigmoid()
