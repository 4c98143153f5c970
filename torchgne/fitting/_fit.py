"""``fit_alpha`` and ``fit_beta``: their arguments, checked."""

import inspect
from collections.abc import Collection, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._core import (
    Game,
    GameError,
    Options,
    Values,
    as_number,
    check_choice,
    check_unbatched,
    checker_of,
    constant_copy,
    in_working_precision,
)
from ..training import _internal as loop
from ..training._internal import Location, ProcessGroup, Run
from ._estimator import Estimator
from ._notes import warn_of
from ._observations import Observations
from ._result import Fit
from ._unknowns import Unknowns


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
    The errors of a pair's answers in several snapshots are clustered.

    Args:
        game: the network, with cost, r and any known effort.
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
        seed: of any random choice.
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
    return fit_level("alpha", **locals())


def fit_beta(game: Game, m: Values | None = None, **options: Any) -> Fit:
    """Estimate a budget of attention in place of a price.

    Under a budget a player's total attention cannot move, so the two answer "what if" differently
    even where they predict alike. :func:`cross_validate` compares them.

    Args:
        game: as in :func:`fit_alpha`.
        m: as in :func:`fit_alpha`.
        **options: those of :func:`fit_alpha`, with beta in place of alpha throughout.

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
    return fit_level("beta", game, m, **with_defaults("fit_beta", options))


def with_defaults(caller: str, options: dict[str, Any]) -> dict[str, Any]:
    """All keyword options of ``fit_alpha``."""
    defaults = inspect.unwrap(fit_alpha).__kwdefaults__
    for name in options.keys() - defaults.keys():
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
    return defaults | options


def fit_level(mode: str, game: Game, m: Values | None, **options: Any) -> Fit:
    with running(mode, game, m, **options) as (estimator, run):
        fit = estimator.fit(run)
    warn_of(fit.notes, stacklevel=3)
    return fit


@contextmanager
def running(
    mode: str, game: Game, m: Values | None, **options: Any
) -> Iterator[tuple[Estimator, Run]]:
    """The estimator that all these options describe, and the loop in which it runs."""
    names = ("steps", "seed", "log_dir", "checkpoint", "progress")
    settings = loop.Settings(*(options.pop(name) for name in names))
    ranks = ProcessGroup(options.pop("distributed"))
    with torch.inference_mode(False), torch.no_grad():
        with ranks.sharing_errors():
            estimator = _checked(mode, constant_copy(game), m, ranks, **options)
        data, unknowns = estimator.data, estimator.unknowns
        # What a checkpoint must agree in. A plain fit has the digest that release 0.1 gave it.
        inputs = [
            [estimator.game.state_dict(), data.share, data.trials, data.u, unknowns.identity()],
            [sorted(unknowns.learn), options["temperature"], options["spread"]],
            [options["investment_noise"], estimator.init, estimator.method, estimator.select],
            [mode] * (mode != "alpha") + list(unknowns.pair_features or ()),
        ]
        with loop.start("fit", inputs, settings, ranks) as run, torch.no_grad():
            yield estimator, run


def interval_probability(level: float) -> float:
    if not 0 < (level := as_number("level", level, most=1.0)) < 1:
        raise GameError(f"level must be between 0 and 1, not {level:g}")
    return level


def _checked(
    mode: str,
    game: Game,
    m: Values | None,
    ranks: ProcessGroup,
    *,
    u: Values | None,
    trials: Values | None,
    temperature: float | None,
    learn: str | Collection[str],
    spread: float | None,
    investment_noise: float | None,
    init: Values | None,
    level: float,
    intervals: bool,
    method: str,
    select: str,
    **form: Any,
) -> Estimator:
    Options(method, select)
    precise, probability = in_working_precision(game), interval_probability(level)
    for name in (learned := frozenset([learn] if isinstance(learn, str) else learn or ())):
        check_choice("learn", name, ("r", "influence", "effort"))
    start = None
    if init is not None:
        start = checker_of(precise).per_player("init", init, positive=True).detach()
        check_unbatched("init", start)
    temperature = None if temperature is None else as_number("temperature", temperature)
    spread, noise = _positive("spread", spread), _positive("investment_noise", investment_noise)
    data = Observations(precise, m, trials, u, ranks)
    unknowns = Unknowns(data, mode, learned, weight_prior=spread, **form)
    if unknowns.fits_effort and (not data.attention_count or temperature == 0):
        needed = "a temperature above 0" if data.attention_count else "observed attention"
        raise GameError(f"fitting the effort needs {needed}")
    spread = spread if unknowns.module is None else None
    settings = (probability, method, select, intervals)
    return Estimator(game, data, unknowns, temperature, spread, noise, start, *settings)


def _positive(name: str, value: float | None) -> float | None:
    return None if value is None else as_number(name, value, positive=True)
