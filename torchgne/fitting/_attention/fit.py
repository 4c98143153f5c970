"""``fit_alpha`` and ``fit_beta``: checking their arguments, and handing them to the estimator."""

from collections.abc import Collection, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import (
    Game,
    GameError,
    Options,
    Values,
    as_number,
    check_unbatched,
    checker_of,
    constant_copy,
    in_working_precision,
    refuse_features,
)
from ...training._internal import Location, ProcessGroup, Run, Settings, start
from .._inputs import interval_probability
from .._notes import warn_of
from .estimator import Estimator
from .observations import Observations
from .options import FitOptions
from .result import Fit
from .unknowns import Unknowns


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
    pair_features: Values | None = None,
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
    ``learn="effort"`` or ``pair_features`` selects the attention model, which is the one for real
    data: it also fits the effort of watching, lets alpha depend on a player's total influence,
    degree and cost, and averages ``fit.m`` over the posterior.

    NaN is unobserved. Leading dimensions are snapshots, and broadcast against the game's batch.
    The errors of a pair's answers in several snapshots are clustered. A pandas index is matched to
    the game's labels.

    Args:
        game: the network, with cost, r and any known effort, default and bounds. Not a signed one.
        m: attention, ``[..., N, N]`` or ``[..., E]``: fractions, yes/no, or counts.
        u: investment ``[..., N]``, seen with a relative error.
        trials: what the counts are out of: a number, or shaped like ``m``.
        shared: fit one price for all.
        groups: a label for each player; fits a price for each group.
        model: a module with ``log alpha = constant + model(features)``. A copy is trained, and
            returned as ``fit.model``. An ``nn.Linear`` is a regression, beside which each player
            has a residual; other modules have one only in the attention model.
        features: ``[N, ...]``, the input of ``model``.
        pair_features: ``[E, F]`` or ``[N, N, F]``, on which log effort is regressed.
        temperature: hold it at this value. By default it is fitted.
        learn: also fit any of "effort" (a shrunk factor for each neighbor), "r" (a shrunk factor
            for each player) and "influence" (one factor).
        spread: hold the prior deviation of the players' effects, or of the module's weights.
        investment_noise: hold the relative error of ``u``.
        init: a price to start from, in place of the closed-form inverse.
        level: the probability of the intervals.
        intervals: False saves computing them.
        method: as in :class:`GNELayer`.
        select: as in :class:`GNELayer`.
        steps: the limit on optimizer steps in each stage.
        seed: the seed of any random choice.
        log_dir: a folder for TensorBoard.
        checkpoint: a file to save progress to, and to resume from if it exists.
        progress: whether to show a bar; by default, on a terminal.
        distributed: every rank of ``torch.distributed`` passes its own snapshots.

    Returns:
        The estimates, their intervals, the fitted game and notes on what to trust.

    Raises:
        GameError: for a wrong argument, or if nothing is observed.
        ConvergenceError: if no price gives a finite equilibrium to start from.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game.from_edges([0, 0, 1, 1], [1, 2, 0, 2], [1.0, 2.0, 0.5, 1.5], 4.0, 4.0)
        >>> fit = gne.fit_alpha(game, [0.0, 0.5, 0.0, 0.25])
        >>> fit.status
        ['exact', 'exact', 'not identified']
    """
    options = FitOptions(
        u=u,
        trials=trials,
        shared=shared,
        groups=groups,
        model=model,
        features=features,
        pair_features=pair_features,
        temperature=temperature,
        learn=learn,
        spread=spread,
        investment_noise=investment_noise,
        init=init,
        level=level,
        intervals=intervals,
        method=method,
        select=select,
        steps=steps,
        seed=seed,
        log_dir=log_dir,
        checkpoint=checkpoint,
        progress=progress,
        distributed=distributed,
    )
    return fit_attention("alpha", game, m, options)


def fit_beta(game: Game, m: Values | None = None, **options: Any) -> Fit:
    """Estimate a budget of attention in place of a price.

    Under a budget a player's total attention cannot move, so the two answer "what if" differently
    even where they predict alike. :func:`cross_validate` compares them.

    Args:
        game: as in :func:`fit_alpha`.
        m: as in :func:`fit_alpha`.
        **options: the options of :func:`fit_alpha`, with beta in place of alpha throughout.

    Returns:
        A fit with ``beta`` in units of effort, and ``alpha`` None.

    Raises:
        GameError: for a wrong argument, or if nothing is observed.
        ConvergenceError: if no budget gives a finite equilibrium to start from.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game.from_edges([0, 0, 1, 1], [1, 2, 0, 2], [1.0, 2.0, 0.5, 1.5], 4.0, 4.0)
        >>> gne.fitting.fit_beta(game, [0.5, 1.0, 0.5, 1.0], shared=True).beta.tolist()
        [1.5, 1.5, 1.5]
    """
    return fit_attention("beta", game, m, FitOptions.from_keywords("fit_beta", options))


def fit_attention(mode: str, game: Game, m: Values | None, options: FitOptions) -> Fit:
    """Fit "alpha" or "beta", and issue the warnings at the line that called the public function."""
    with started_fit(mode, game, m, options) as (estimator, run):
        fit = estimator.fit(run)
    warn_of(fit.notes, stacklevel=3)
    return fit


@contextmanager
def started_fit(
    mode: str, game: Game, m: Values | None, options: FitOptions
) -> Iterator[tuple[Estimator, Run]]:
    """The estimator that these arguments describe, and the run in which it takes its steps."""
    settings = Settings(
        options.steps, options.seed, options.log_dir, options.checkpoint, options.progress
    )
    ranks = ProcessGroup(options.distributed)
    with torch.inference_mode(False), torch.no_grad():
        with ranks.sharing_errors():
            game = constant_copy(game)
            refuse_features(game, "a fit of attention", allowed=("lower", "upper", "default"))
            estimator = _estimator(mode, game, m, options, ranks)
        inputs = _checkpoint_inputs(estimator, options)
        with start("fit", inputs, settings, ranks) as run, torch.no_grad():
            yield estimator, run


def _estimator(
    mode: str, game: Game, m: Values | None, options: FitOptions, ranks: ProcessGroup
) -> Estimator:
    """Check every argument."""
    Options(options.method, options.select)  # Refuses a wrong choice.
    precise, probability = in_working_precision(game), interval_probability(options.level)
    init = None
    if options.init is not None:
        init = checker_of(precise).per_player("init", options.init, positive=True).detach()
        check_unbatched("init", init)
    temperature = _optional_number("temperature", options.temperature)
    spread = _optional_number("spread", options.spread, positive=True)
    noise = _optional_number("investment_noise", options.investment_noise, positive=True)
    data = Observations(precise, m, options.trials, options.u, ranks)
    unknowns = Unknowns(data, mode, options, weight_prior=spread)
    if unknowns.fits_effort and (not data.attention_count or temperature == 0):
        needed = "a temperature above 0" if data.attention_count else "observed attention"
        raise GameError(f"fitting the effort needs {needed}")
    return Estimator(
        game=game,
        data=data,
        unknowns=unknowns,
        temperature=temperature,
        spread=spread if unknowns.module is None else None,
        investment_noise=noise,
        init=init,
        probability=probability,
        method=options.method,
        select=options.select,
        intervals=options.intervals,
    )


def _optional_number(name: str, value: float | None, positive: bool = False) -> float | None:
    return None if value is None else as_number(name, value, positive=positive)


def _checkpoint_inputs(estimator: Estimator, options: FitOptions) -> list[Any]:
    """What a checkpoint must agree in. It holds their digest, so their order is a file format."""
    data, unknowns = estimator.data, estimator.unknowns
    inputs = [
        [estimator.game.state_dict(), data.share, data.trials, data.u, unknowns.identity()],
        [sorted(unknowns.learn), options.temperature, options.spread, options.investment_noise],
        [estimator.init, estimator.method, estimator.select],
    ]
    # What later releases added is left out where it is unused, so older checkpoints still match.
    if unknowns.mode != "alpha":
        inputs.append([unknowns.mode])
    if (pairs := unknowns.pair_features) is not None:
        inputs.append([pairs.values, pairs.mean, pairs.units])
    return inputs
