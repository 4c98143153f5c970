"""``fit_investment``: how strongly players follow each other, from their investment alone."""

import math
import statistics
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .._core import (
    ConvergenceError,
    Game,
    GameError,
    Values,
    as_number,
    as_tensor,
    check_range,
    check_seed,
    checker_of,
    constant_copy,
    dearest_price,
    in_working_precision,
    solve,
)
from . import _draws as draws
from ._diagnostics import WARNING
from ._estimates import BOUNDED, UNIDENTIFIED, Estimates, log_wald, wald
from ._fit import interval_probability
from ._investment_result import InvestmentFit
from ._linear import as_array
from ._log_determinant import LARGEST_DENSE
from ._modules import Standardized, standardized
from ._spatial_lag import (
    STABILITY_MARGIN,
    Regression,
    SpatialLag,
    covariance_root,
    expected_information,
    maximize,
)

_DEFAULT_TEMPERATURE = 0.5
# The search for log q, around the median price from which a player watches nobody.
_PRICE_GRID = np.arange(-7.0, 2.1, 1.0)
_SCALE_POINTS = 16
_UNEQUAL_VARIANCES = 0.01  # The p-value below which a note says so.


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
        >>> ring = Game.from_edges(range(6), [1, 2, 3, 4, 5, 0], cost=1.0)
        >>> fit = fit_investment(ring, [3.0, 3.5, 4.0, 3.6, 3.1, 2.6])
        >>> round(float(fit.influence_scale), 2)
        0.39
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
    problem = _Problem(
        edges, observed.reshape(-1, edges.num_players), columns, price, smoothing, seed
    )
    fit = problem.result(given, observed, probability)
    if price != 0 and temperature is None:
        fit.notes.append(f"The temperature is assumed to be {smoothing:g}. Try others.")
    for note in fit.notes:
        if note.startswith(WARNING):
            warnings.warn(note.removeprefix(WARNING), stacklevel=4)
    return fit


def _investment(game: Game, u: Values, signed: bool) -> Tensor:
    values = checker_of(game).player_shaped("u", u).detach().to(game.dtype)
    if values.dim() not in (1, 2) or not values.numel():
        raise GameError(f"u must have shape [N] or [snapshots, N], not {list(values.shape)}")
    name = "u, which this fit needs for every player," if values.isnan().any() else "u"
    check_range(name, values, checker_of(game).whose, signed=signed)
    if not game.influence.any():
        raise GameError("there is nothing to fit: the game has no influence")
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


@dataclass
class _Problem:
    """The unknowns that need a search are the scale s and log q. A held alpha ties the two."""

    game: Game
    u: Tensor
    features: Standardized
    price: float | None
    temperature: float
    seed: int

    def __post_init__(self) -> None:
        design = np.column_stack([np.ones(self.u.numel()), as_array(self.features.values)])
        self.regression = Regression(design, np.linalg.pinv(design))
        self._at_price = lru_cache(maxsize=32)(
            lambda q: SpatialLag(self.game, self.u, self.regression, q, self.temperature, self.seed)
        )

    def lag(self, x: np.ndarray) -> SpatialLag:
        if self.price is None:
            return self._at_price(math.exp(x[1]))
        return self._at_price(self.price / x[0] ** 2 if self.price and x[0] > 0 else 0.0)

    def log_likelihood(self, x: np.ndarray) -> float:
        return -math.inf if x[0] < 0 and self.price != 0 else self.lag(x).log_likelihood(x[0])

    def returns(self, x: np.ndarray) -> np.ndarray:
        return self.lag(x).outlay - x[0] * self.lag(x).perceived

    def price_grid(self) -> np.ndarray:
        dearest = dearest_price(self.game, self.u)
        if not dearest.any():
            raise GameError("there is nothing to fit: nobody has a neighbor who invests")
        return _PRICE_GRID + float(dearest[dearest > 0].log().median())

    def search(self) -> np.ndarray:
        if self.price == 0:
            return np.array([self._at_price(0.0).best(signed=True)[0]])
        if self.price is None:
            profile = lambda log_q: self._at_price(math.exp(log_q)).best(signed=False)  # noqa: E731
            log_q, _ = maximize(lambda log_q: profile(log_q)[1], self.price_grid(), 1e-3)
            return np.array([profile(log_q)[0], log_q])
        # Limited attention keeps investment stable beyond the limit of full attention.
        scales = np.linspace(0, 1.5 * self._at_price(0.0).limit, _SCALE_POINTS)
        switching = np.sqrt(self.price / np.exp(self.price_grid()))
        grid = np.unique(np.append(scales, switching))
        return np.array([maximize(lambda s: self.log_likelihood(np.array([s])), grid, 1e-7)[0]])

    def result(self, given: Game, u: Tensor, probability: float) -> InvestmentFit:
        x = self.search()
        lag, best = self.lag(x), self.log_likelihood(x)
        errors = lag.errors(x[0])
        if errors @ errors <= 1e-20 * (lag.outlay @ lag.outlay) and not np.ptp(lag.outlay):
            raise GameError("there is nothing to fit: cost times investment is the same for all")
        effect = _design_effect(errors.reshape(self.u.shape))
        factor, moves = self._uncertainty(x)
        factor = factor * effect**0.5
        rows, coefficients = self._estimates(x, factor, moves, effect, probability)
        ratio = max(2 * (best - lag.log_likelihood(0.0)) / effect, 0.0)

        as_given = lambda values: torch.as_tensor(values).to(given.r)  # noqa: E731
        precise, scale = in_working_precision(given), u.new_tensor([x[0]])
        alpha = x[0] ** 2 * math.exp(x[1]) if self.price is None else self.price
        behind = (precise, u.clamp_min(0.0) if alpha else u)
        game, _ = draws.game_behind(
            *behind, scale.clamp_min(0), u.new_tensor([alpha]), self.temperature
        )
        returns = torch.from_numpy(self.returns(x)).to(u).reshape(u.shape)
        mean, root = u.new_zeros(2), u.new_zeros(2, len(x))
        mean[: len(x)], root[: len(x)] = u.new_tensor(x), u.new_tensor(np.nan_to_num(factor))
        return InvestmentFit(
            influence_scale=as_given(x[0]),
            coefficients=as_given(coefficients),
            alpha=as_given(alpha),
            temperature=as_given(self.temperature),
            r=as_given(returns),
            residual_std=float(np.sqrt(errors @ errors / len(errors))),
            game=game.to(given.dtype),
            log_likelihood=best,
            p_value=math.erfc(math.sqrt(ratio / 2)),
            observations=u.numel(),
            level=probability,
            notes=self._notes(x, game, u, alpha, returns, effect),
            _rows=[(name, of, found._asdict()) for name, of, found in rows],
            _posterior=draws.of_investment(given, u, mean, root, self.price, self.temperature),
        )

    def _uncertainty(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A root of the covariance of x, and the derivative of b in x."""
        lag, solver = self.lag(x), self.regression.solver
        b = solver @ self.returns(x)
        if self.price == 0 and self.game.num_players <= LARGEST_DENSE:
            variance = max(np.square(lag.errors(x[0])).mean(), 1e-300)
            information, slope = expected_information(self.game, self.regression, x[0], b, variance)
            return np.array([[information**-0.5]]), slope[:, None]
        factor, steps = covariance_root(self.log_likelihood, x, lag.limit)
        moves = [(solver @ self.returns(x + step) - b) / step.sum() for step in np.diag(steps)]
        return factor, np.array(moves).T

    def _estimates(
        self,
        x: np.ndarray,
        factor: np.ndarray,
        moves: np.ndarray,
        effect: float,
        probability: float,
    ) -> tuple[list[tuple[str, list, Estimates]], np.ndarray]:
        """Wald intervals from the information, widened where its parabola fails."""
        tensor, (design, solver) = torch.from_numpy, self.regression
        # From the standardized design back to the features' own origin and units.
        mean, units = as_array(self.features.mean), as_array(self.features.units)
        to_units = np.diag(np.append(1.0, 1 / units))
        to_units[0, 1:] = -mean / units
        b, errors = solver @ self.returns(x), self.lag(x).errors(x[0])
        within = errors @ errors / len(errors) * effect * np.linalg.inv(design.T @ design)
        between = moves @ factor
        variances = np.diag(to_units @ (within + between @ between.T) @ to_units.T)
        scale = wald(tensor(x[:1]), tensor(factor[:1]).norm(dim=1), probability)
        rows = []
        if self.price is None:
            scale, price = self._with_profile(x, scale, factor, effect, probability)
            rows.append(("alpha", ["everyone"], price))
        if self.price != 0:
            scale = scale._replace(low=scale.low.clamp_min(0.0))
        coefficients = wald(tensor(to_units @ b), tensor(np.sqrt(variances)), probability)
        names = ["constant", *range(len(units))]
        return [
            ("influence scale", [""], scale),
            *rows,
            ("coefficient", names, coefficients),
        ], to_units @ b

    def _with_profile(
        self, x: np.ndarray, scale: Estimates, factor: np.ndarray, effect: float, probability: float
    ) -> tuple[Estimates, Estimates]:
        """The intervals of s and alpha, extended to each grid point that the data allow."""
        s = max(x[0], 1e-100)
        deviation = torch.tensor([np.linalg.norm(np.array([2 / s, 1.0]) @ factor)])
        price = log_wald(torch.tensor([2 * math.log(s) + x[1]]), deviation, probability)
        cut = effect * statistics.NormalDist().inv_cdf((1 + probability) / 2) ** 2 / 2
        grid, best = self.price_grid(), self.log_likelihood(x)
        profile = np.array([self._at_price(math.exp(log_q)).best(signed=False) for log_q in grid])
        plausible = profile[:, 1] > best - cut
        scales = np.append(profile[plausible, 0], s)
        prices = scales**2 * np.exp(np.append(grid[plausible], x[1]))
        scale, price = (
            found._replace(
                low=found.low.clamp_max(seen.min()), high=found.high.clamp_min(seen.max())
            )
            for found, seen in ((scale, scales), (price, prices))
        )
        low, high = (torch.tensor([bool(end)]) for end in plausible[[0, -1]])
        price = price.marked(high, BOUNDED, price.low, torch.inf).marked(
            low, BOUNDED, 0.0, torch.inf if high else price.high
        )
        return scale, price.marked(low & high, UNIDENTIFIED, 0.0, torch.inf)

    def _notes(
        self, x: np.ndarray, game: Game, u: Tensor, alpha: float, returns: Tensor, effect: float
    ) -> list[str]:
        lag, negative = self.lag(x), int((returns < 0).sum())
        notes = [
            "Unobserved returns are taken as independent between players. If neighbors share them, "
            "that passes for influence."
        ]
        if x[0] < 0:
            notes.append("The influence scale is negative, which no game can hold: it has 0 there.")
        elif negative:
            notes.append(
                f"The implied r is negative in {negative:,} cases. The likelihood does not mind, "
                "but the fitted game has 0 there, and its equilibrium lies above the observed one."
            )
        elif alpha and not _is_least_equilibrium(game, u, alpha, self.temperature):
            notes.append(
                f"{WARNING}the observed investment is an equilibrium other than the least."
            )
        if abs(x[0]) > lag.limit * (1 - STABILITY_MARGIN):
            notes.append(f"{WARNING}the influence scale is at the limit of stability.")
        if _variances_differ(lag.errors(x[0]), self.game.cost.expand_as(self.u), self.regression):
            notes.append(
                "The unobserved returns vary more for some players than for others, along the "
                "cost or the features. The fit assumes that they do not: rescale, or take logs."
            )
        if effect > 1.2:
            notes.append(
                f"Errors persist across snapshots: intervals are {effect**0.5:.2g} times as wide."
            )
        if not lag.exact:
            notes.append(
                "The log-determinant is a stochastic estimate; another seed shows its error."
            )
        return notes


def _design_effect(errors: np.ndarray) -> float:
    """The variance of a player's sum over the snapshots, over that of independent errors."""
    return max(float(np.square(errors.sum(0)).sum() / max(np.square(errors).sum(), 1e-300)), 1.0)


def _variances_differ(errors: np.ndarray, cost: Tensor, regression: Regression) -> bool:
    """Koenker's form of the Breusch-Pagan test."""
    from scipy.special import chdtrc

    design = np.column_stack([regression.design, as_array(cost.log()).ravel()])
    squares = np.square(errors) - np.square(errors).mean()
    slopes, _, rank, _ = np.linalg.lstsq(design, squares, rcond=1e-9)
    statistic = len(errors) * np.square(design @ slopes).sum() / max(squares @ squares, 1e-300)
    return bool(rank > 1 and chdtrc(rank - 1, statistic) < _UNEQUAL_VARIANCES)


def _is_least_equilibrium(game: Game, u: Tensor, alpha: float, temperature: float) -> bool:
    try:
        return torch.allclose(solve(game, alpha, temperature=temperature).u, u, rtol=1e-3)
    except ConvergenceError:
        return False
