"""``fit_alpha``: its arguments, checked."""

import warnings
from collections.abc import Collection, Hashable, Iterable

import torch
from torch import Tensor, nn

from .._core import (
    Game,
    GameError,
    Options,
    Values,
    as_groups,
    as_number,
    check_choice,
    check_unbatched,
    checker_of,
    constant_copy,
    in_working_precision,
)
from ..training import _loop as loop
from ..training._loop import Location
from ..training._process_group import ProcessGroup
from ._estimator import Estimator
from ._findings import WARNING
from ._modules import LinearPrices, ModulePrices
from ._observations import Observations
from ._prices import GroupPrices, Prices
from ._result import Fit


@torch.inference_mode(False)
def fit_alpha(
    game: Game,
    m: Values | None = None,
    *,
    u: Values | None = None,
    trials: Values | None = None,
    shared: bool = False,
    groups: Iterable[Hashable] | Tensor | None = None,
    model: nn.Module | None = None,
    features: Values | None = None,
    temperature: float | None = None,
    learn: str | Collection[str] = (),
    spread: float | None = None,
    investment_noise: float | None = None,
    init: Values | None = None,
    level: float = 0.95,
    intervals: bool = True,
    method: str = "implicit",
    select: str = "least",
    steps: int = 300,
    seed: int = 0,
    log_dir: Location = None,
    checkpoint: Location = None,
    progress: bool | None = None,
    distributed: bool = False,
) -> Fit:
    """Estimate the price of attention from observed attention, investment, or both.

    By default each player has a price, shrunk toward a common one as far as the data suggest.
    NaN is unobserved. Leading dimensions are snapshots, and broadcast against the game's batch.

    Args:
        m: attention, shaped like ``eq.m``: fractions, yes/no, or counts out of ``trials``.
        u: investment ``[..., N]``, seen with a relative error.
        shared: fit one price for all.
        groups: a label for each player; fits a price for each group.
        model, features: fit ``log alpha = constant + model(features)``, with a row of features
            for each player. A copy of the module is trained, and returned as ``fit.model``.
        temperature: hold it at this value. By default it is fitted.
        learn: also fit "r" (a shrunk factor for each player), "influence" (one factor), or both.
        spread: hold the prior deviation of log alpha, or of the module's weights.
        investment_noise: hold the relative error of ``u``.
        init: a price to start from, in place of the closed-form inverse.
        level: the probability of the intervals. ``intervals=False`` saves computing them.
        method, select: as in :class:`GNELayer`.
        steps: the limit on optimizer steps in each stage.
        log_dir: a folder for TensorBoard.
        checkpoint: a file to save progress to, and to resume from if it exists.
        progress: whether to show a bar; by default, on a terminal.
        distributed: every rank of ``torch.distributed`` passes its own snapshots.
    """
    settings, ranks = (
        loop.Settings(steps, seed, log_dir, checkpoint, progress),
        ProcessGroup(distributed),
    )
    with ranks.sharing_errors():
        Options(method, select)
        game = constant_copy(game)
        precise = in_working_precision(game)
        if not 0 < (level := as_number("level", level, most=1.0)) < 1:
            raise GameError(f"level must be between 0 and 1, not {level:g}")
        for name in (learned := frozenset([learn] if isinstance(learn, str) else learn or ())):
            check_choice("learn", name, ("r", "influence"))
        start = (
            None
            if init is None
            else checker_of(precise).per_player("init", init, positive=True).detach()
        )
        if start is not None:
            check_unbatched("init", start)
        data = Observations(precise, m, trials, u, ranks)
        estimator = Estimator(
            game,
            data,
            _prices(precise, shared, groups, model, features),
            learned,
            None if temperature is None else as_number("temperature", temperature),
            _positive("spread", spread),
            _positive("investment_noise", investment_noise),
            None if start is None else start.expand(game.num_players),
            level,
            method,
            select,
            intervals,
        )
    inputs = [
        [game.state_dict(), data.share, data.trials, data.u, estimator.prices.identity()],
        [sorted(learned), temperature, spread, investment_noise, start, method, select],
    ]
    with loop.start("fit", inputs, settings, ranks) as run, torch.no_grad():
        fit = estimator.fit(run)
    for note in fit.notes:
        if note.startswith(WARNING):
            warnings.warn(note.removeprefix(WARNING), stacklevel=3)
    return fit


def _positive(name: str, value: float | None) -> float | None:
    return None if value is None else as_number(name, value, positive=True)


def _prices(
    game: Game,
    shared: bool,
    groups: Iterable[Hashable] | Tensor | None,
    model: nn.Module | None,
    features: Values | None,
) -> Prices:
    if shared + (groups is not None) + (model is not None) > 1:
        raise GameError("give at most one of shared, groups and model")
    if (model is None) != (features is None):
        raise GameError("give model and features together, such as nn.Linear(F, 1) and [N, F]")
    if model is not None and features is not None:
        if type(model) is nn.Linear and model.weight.requires_grad:
            return LinearPrices(game, model, features)
        return ModulePrices(game, model, features)
    labels = ["everyone"] * game.num_players if shared else groups
    return GroupPrices(as_groups(game, labels), shrunk=labels is None)
