"""``fit_investment``: how strongly players follow each other, from their investment alone."""

import numpy as np
import torch
from torch import Tensor

from ..._core import (
    Game,
    GameError,
    Values,
    as_number,
    check_range,
    check_seed,
    checker_of,
    constant_copy,
    in_working_precision,
)
from .._inputs import (
    Standardized,
    column_labels,
    feature_rows,
    interval_probability,
    snapshots_of_players,
    standardized,
)
from .._notes import caveat, warn_of
from .._posterior import draws
from . import diagnostics
from .likelihood import InvestmentLikelihood
from .result import InvestmentFit

_DEFAULT_TEMPERATURE = 0.5


@torch.inference_mode(False)
@torch.no_grad()
def fit_investment(
    game: Game,
    u: Values,
    *,
    features: Values | None = None,
    alpha: float | None = 0.0,
    temperature: float | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> InvestmentFit:
    """Estimate the strength of influence from everyone's investment, with ``r = X b + e``.

    The unobserved part e of each player's return passes through the game, and is taken as normal
    and independent. At ``alpha=0`` this is the spatial-lag model, fitted by maximum likelihood.
    A pandas index is matched to the game's labels.

    Args:
        game: one game, with the influence up to a factor, the cost and any effort. Its r is unused.
        u: investment ``[N]``, or ``[snapshots, N]``. None of it may be missing.
        features: ``[N, F]`` or ``[snapshots, N, F]``. A constant is put before them to make X.
        alpha: a price of attention for all; None fits one.
        temperature: the value to hold it at. By default 0.5, or 0 at ``alpha=0``.
        level: the probability of the intervals.
        seed: the seed of the stochastic log-determinant, used beyond 500 players on cycles.

    Returns:
        The influence scale, the coefficients b and any fitted alpha, with intervals and notes.

    Raises:
        GameError: for a wrong argument, missing investment, or features that repeat each other.

    Example:
        >>> import torchgne as gne
        >>> ring = gne.Game.from_edges(range(6), [1, 2, 3, 4, 5, 0], cost=1.0)
        >>> fit = gne.fitting.fit_investment(ring, [3.0, 3.5, 4.0, 3.6, 3.1, 2.6])
        >>> round(float(fit.influence_scale), 2)
        0.45
    """
    given = constant_copy(game)
    if given.batch_shape:
        raise GameError("fit_investment takes one game; give snapshots in u and the features")
    probability, edges = interval_probability(level), in_working_precision(given).to_edges()
    check_seed(seed)
    price = None if alpha is None else as_number("alpha", alpha)
    default = 0.0 if price == 0 else _DEFAULT_TEMPERATURE
    smoothing = default if temperature is None else as_number("temperature", temperature)
    if price is None and not smoothing:
        raise GameError("fitting alpha needs a temperature above 0: at 0 the likelihood jumps")
    observed = _investment(edges, u, signed=price == 0)
    columns = _features(edges, features, observed)
    rows = observed.reshape(-1, edges.num_players)
    likelihood = InvestmentLikelihood(edges, rows, columns, price, smoothing, seed)
    names = column_labels(features) or list(range(len(columns.units)))
    fit = _result(likelihood, given, observed, names, probability)
    if price != 0 and temperature is None:
        text = f"The temperature is assumed to be {smoothing:g}. Try others."
        fit.notes.append(caveat("assumed temperature", text))
    warn_of(fit.notes, stacklevel=4)
    return fit


def _investment(game: Game, u: Values, signed: bool) -> Tensor:
    values = snapshots_of_players(game, "u", u).detach().to(game.dtype)
    if values.dim() not in (1, 2) or not values.numel():
        raise GameError(f"u must have shape [N] or [snapshots, N], not {list(values.shape)}")
    name = "u, which this fit needs for every player," if values.isnan().any() else "u"
    check_range(name, values, checker_of(game).whose, signed=signed)
    if not game.influence.any():
        raise GameError("there is nothing to fit: the game has no influence")
    if (spending := game.cost * values).min() == spending.max():
        raise GameError("there is nothing to fit: cost times investment is the same for all")
    return values


def _features(game: Game, features: Values | None, u: Tensor) -> Standardized:
    """The features as ``[snapshots * N, F]``, checked to be finite and of full rank."""
    size = game.num_players
    given = u.new_zeros(size, 0) if features is None else feature_rows(game, features)
    given = (given[:, None] if given.dim() == 1 else given).detach().to(u.dtype)
    if given.shape[:-1] not in (u.shape, (size,)):
        raise GameError(f"features must have shape [{size}, F], not {list(given.shape)}")
    check_range("features", given, lambda at: checker_of(game).whose(at[:-1]), signed=True)
    count = given.shape[-1]
    if u.numel() < count + 4:
        raise GameError(
            f"there are as many unknowns as data: {u.numel()} investments cannot give a constant, "
            f"{count} slopes, the influence scale and the size of the errors"
        )
    columns = standardized(given.expand(*u.shape, count).reshape(u.numel(), count))
    for k in range(count):
        if torch.linalg.matrix_rank(columns.values[:, : k + 1], rtol=1e-6) <= k:
            name = (column_labels(features) or range(count))[k]
            raise GameError(
                f"feature {name!r} is constant, or repeats those before it: leave it out"
            )
    return columns


def _result(
    likelihood: InvestmentLikelihood, given: Game, u: Tensor, names: list, probability: float
) -> InvestmentFit:
    best, temperature = likelihood.maximum(), likelihood.temperature
    scale, price = likelihood.scale_and_price(best, probability)
    alpha = likelihood.alpha(best.x)
    coefficients = likelihood.coefficients(best, probability)
    rows = [
        ("influence scale", [""], scale),
        ("alpha", ["everyone"], price),
        ("coefficient", ["constant", *names], coefficients),
    ]
    usable_scale = u.new_tensor([max(best.x[0], 0.0)])
    game = draws.game_behind(
        in_working_precision(given), u, usable_scale, u.new_tensor([alpha]), temperature
    )
    returns = likelihood.returns(best.x).reshape(u.shape)
    mean, factor = u.new_tensor(best.x), u.new_tensor(best.root).nan_to_num()
    return InvestmentFit(
        influence_scale=given.r.new_tensor(best.x[0]),
        coefficients=coefficients.value.to(given.r),
        alpha=given.r.new_tensor(alpha),
        temperature=given.r.new_tensor(temperature),
        r=given.r.new_tensor(returns),
        residual_std=float(np.square(best.errors).mean() ** 0.5),
        game=game.to(given.dtype),
        log_likelihood=best.log_likelihood,
        p_value=diagnostics.p_value(best.log_likelihood - best.lag.log_likelihood(0.0), best),
        observations=u.numel(),
        level=probability,
        notes=[*diagnostics.about_the_fit(likelihood, best, game, u)],
        _rows=[(name, of, found.stored()) for name, of, found in rows if found is not None],
        _posterior=draws.of_investment(given, u, mean, factor, likelihood.price, temperature),
    )
