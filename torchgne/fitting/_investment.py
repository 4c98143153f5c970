"""``fit_investment``: how strongly players follow each other, from their investment alone."""

import math

import numpy as np
import torch
from torch import Tensor

from .._core import (
    ConvergenceError,
    Game,
    GameError,
    Note,
    Values,
    as_number,
    as_tensor,
    check_range,
    check_seed,
    checker_of,
    constant_copy,
    graph_of,
    in_working_precision,
    solve,
)
from . import _draws as draws
from ._diagnostics import CLUSTERED
from ._fit import interval_probability
from ._investment_likelihood import InvestmentLikelihood, Maximum
from ._investment_result import InvestmentFit
from ._linear import as_array
from ._modules import Standardized, column_names, standardized
from ._notes import caveat, warn_of, warning
from ._spatial_lag import STABILITY_MARGIN

_DEFAULT_TEMPERATURE = 0.5
_LITTLE_LEFT = 0.1  # Of the signal: the interval would be three times as wide.
_SIGNIFICANT = 0.01  # The p-value below which a note says that an assumption fails.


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

    Args:
        game: one game, with the influence up to a factor, the cost and any effort. Its r is unused.
        u: investment ``[N]``, or ``[snapshots, N]``. None of it may be missing.
        features: ``[N, F]`` or ``[snapshots, N, F]``. A constant is put before them to make X.
        alpha: a price of attention for all; None fits one.
        temperature: it is held. By default 0.5, or 0 at ``alpha=0``.
        level: the probability of the intervals.
        seed: of the stochastic log-determinant, which serves beyond 500 players on cycles.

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
    columns, rows = _features(edges, features, observed), observed.reshape(-1, edges.num_players)
    likelihood = InvestmentLikelihood(edges, rows, columns, price, smoothing, seed)
    fit = _result(
        likelihood, given, observed, column_names(features, len(columns.units)), probability
    )
    if price != 0 and temperature is None:
        fit.notes.append(
            caveat(
                "assumed temperature",
                f"The temperature is assumed to be {smoothing:g}. Try others.",
            )
        )
    warn_of(fit.notes, stacklevel=4)
    return fit


def _investment(game: Game, u: Values, signed: bool) -> Tensor:
    values = checker_of(game).player_shaped("u", u).detach().to(game.dtype)
    if values.dim() not in (1, 2) or not values.numel():
        raise GameError(f"u must have shape [N] or [snapshots, N], not {list(values.shape)}")
    name = "u, which this fit needs for every player," if values.isnan().any() else "u"
    check_range(name, values, checker_of(game).whose, signed=signed)
    if not game.influence.any():
        raise GameError("there is nothing to fit: the game has no influence")
    if (outlay := game.cost * values).min() == outlay.max():
        raise GameError("there is nothing to fit: cost times investment is the same for all")
    return values


def _features(game: Game, features: Values | None, u: Tensor) -> Standardized:
    """``[snapshots * N, F]``."""
    size = game.num_players
    given = u.new_zeros(size, 0) if features is None else as_tensor("features", features, u.device)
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
            raise GameError(f"feature {k} is constant, or repeats those before it: leave it out")
    return columns


def _result(
    likelihood: InvestmentLikelihood, given: Game, u: Tensor, names: list, probability: float
) -> InvestmentFit:
    best, temperature = likelihood.maximum(), likelihood.temperature
    (scale, price), alpha = likelihood.scale_and_price(best, probability), likelihood.alpha(best.x)
    coefficients = likelihood.coefficients(best, probability)
    rows = [
        ("influence scale", [""], scale),
        ("alpha", ["everyone"], price),
        ("coefficient", ["constant", *names], coefficients),
    ]
    at_maximum = u.new_tensor([max(best.x[0], 0.0)]), u.new_tensor([alpha])
    game = draws.game_behind(in_working_precision(given), u, *at_maximum, temperature)
    returns = likelihood.returns(best.x).reshape(u.shape)
    normal = u.new_tensor(best.x), u.new_tensor(best.root).nan_to_num()
    return InvestmentFit(
        influence_scale=given.r.new_tensor(best.x[0]),
        coefficients=coefficients.value.to(given.r),
        alpha=given.r.new_tensor(alpha),
        temperature=given.r.new_tensor(temperature),
        r=given.r.new_tensor(returns),
        residual_std=float(np.square(best.errors).mean() ** 0.5),
        game=game.to(given.dtype),
        log_likelihood=best.log_likelihood,
        p_value=_p_value(best.log_likelihood - best.lag.log_likelihood(0.0), best),
        observations=u.numel(),
        level=probability,
        notes=[*_notes(likelihood, best, game, u)],
        _rows=[(name, of, found.stored()) for name, of, found in rows if found is not None],
        _posterior=draws.of_investment(given, u, *normal, likelihood.price, temperature),
    )


def _notes(likelihood: InvestmentLikelihood, best: Maximum, game: Game, u: Tensor) -> list[Note]:
    scale, alpha = best.x[0], likelihood.alpha(best.x)
    notes = [
        *_omitted_size(likelihood, best),
        caveat(
            "independent returns",
            "If neighbors share unobserved returns, that passes for influence. The fit "
            "takes them as independent.",
        ),
    ]
    if scale < 0:
        notes.append(
            caveat(
                "negative influence",
                "The influence scale is negative, which no game can hold: it has 0 there.",
            )
        )
    elif negative := int((likelihood.returns(best.x) < 0).sum()):
        notes.append(
            caveat(
                "negative returns",
                f"The implied r is negative in {negative:,} cases. The likelihood does "
                "not mind, but the fitted game has 0 there, and its equilibrium lies "
                "above the observed one.",
            )
        )
    elif alpha and not _is_least_equilibrium(game, u, alpha, likelihood.temperature):
        notes.append(
            warning(
                "other equilibrium",
                "the observed investment is an equilibrium other than the least.",
            )
        )
    if abs(scale) > best.lag.limit * (1 - STABILITY_MARGIN):
        notes.append(
            warning("stability limit", "the influence scale is at the limit of stability.")
        )
    log_cost = as_array(game.cost.log().expand(u.shape)).ravel()
    if _variances_differ(best.errors, np.column_stack([likelihood.regression.design, log_cost])):
        notes.append(
            caveat(
                "unequal variances",
                "The unobserved returns vary more for some players than for others, "
                "along the cost or the features. The fit assumes that they do not: "
                "rescale, or take logarithms.",
            )
        )
    if best.design_effect > CLUSTERED:
        wider = best.design_effect**0.5
        notes.append(
            caveat(
                "clustered errors",
                f"Errors persist across snapshots: intervals are {wider:.2g} times as wide.",
            )
        )
    if not best.lag.exact:
        notes.append(
            caveat(
                "stochastic determinant",
                "The log-determinant is a stochastic estimate; another seed shows its error.",
            )
        )
    return notes


def _omitted_size(likelihood: InvestmentLikelihood, best: Maximum) -> list[Note]:
    """A warning if returns follow a player's size, and a note if the data cannot rule that out."""
    game, signed = likelihood.game, likelihood.price == 0
    sizes = {"cost": game.cost, "total influence": graph_of(game).sum_by_player(game.influence)}
    (_, without), doubts = best.lag.best(signed), list[Note]()
    for name, values in sizes.items():
        column = as_array(values.expand(likelihood.u.shape)).ravel()
        left = likelihood.regression.residuals(column)
        if np.linalg.norm(left) < 1e-6 * np.linalg.norm(column):
            continue
        wider = best.lag.with_regressor(left)
        scale, within = wider.best(signed)
        then = f"With the {name} among the features, the influence scale is about {scale:.3g}"
        matters = abs(scale - best.x[0]) > np.linalg.norm(best.root[0])
        if matters and _p_value(within - without, best) < _SIGNIFICANT / len(sizes):
            return [
                warning(
                    "omitted size",
                    f"the returns vary with each player's {name}, and that passes for "
                    f"influence. {then}: add it.",
                )
            ]
        if wider.signal < _LITTLE_LEFT * best.lag.signal:
            doubts.append(
                caveat(
                    "omitted size",
                    f"If returns grow with a player's {name}, quite another strength of influence "
                    f"would explain these data as well. {then}, and far less certain.",
                )
            )
    return doubts[:1]


def _p_value(lead: float, best: Maximum) -> float:
    """Of the likelihood-ratio test for one more unknown, from its lead in log-likelihood."""
    return math.erfc(math.sqrt(max(lead, 0.0) / best.design_effect))


def _variances_differ(errors: np.ndarray, design: np.ndarray) -> bool:
    """Koenker's form of the Breusch-Pagan test."""
    from scipy.special import chdtrc

    squares = np.square(errors) - np.square(errors).mean()
    slopes, _, rank, _ = np.linalg.lstsq(design, squares, rcond=1e-9)
    statistic = len(errors) * np.square(design @ slopes).sum() / max(squares @ squares, 1e-300)
    return bool(rank > 1 and chdtrc(rank - 1, statistic) < _SIGNIFICANT)


def _is_least_equilibrium(game: Game, u: Tensor, alpha: float, temperature: float) -> bool:
    try:
        return torch.allclose(solve(game, alpha, temperature=temperature).u, u, rtol=1e-3)
    except ConvergenceError:
        return False
