"""Whether investment shows that attention is limited.

A likelihood ratio cannot say. Values piled at a bound, a curved response and an effect of degree
all raise the likelihood of a price or a budget, though everyone sees everything. So three
regressions predict clusters that they have not seen:

    no neighbors        the features, and splines in log degree and in the player's own last value
    full attention      those, and splines in what all the neighbors did
    limited attention   those, and the perceived stake at the level that best fits the other folds

The perceived stake keeps a coefficient of at least 0: a negative one would mean that players heed
what the rule says they ignore. Attention is limited if the third regression beats the second.

If it does not, the data may only be too few. So a rule that hides half of the stake is planted in
them, many times over, and the share of those in which the same test finds it is the power.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .clusters import Clusters
from .perception import Perception

LIMITED, FULL, UNCLEAR = "limited attention", "full attention", "cannot tell"

_FOLDS, _PLANTINGS = 10, 40
# One-sided. A needless regressor loses when held out, so false claims are rarer than this says.
# Clustered standard errors run too small when the clusters are not many, so more is asked then.
_CONFIDENCE, _CONFIDENCE_WITH_FEW, _MANY_CLUSTERS = 0.95, 0.975, 50
_ENOUGH_POWER = 0.8
_LEAST_HIDDEN = 0.03  # A rule that hides less is full attention, for any purpose.
_MOST_KNOTS = 10
_RIDGE = 1e-8  # For each row. Some controls repeat each other.
_SPLINE_RIDGE = 5.0  # In rows. Without it, a spline goes wild in a cluster unlike the others.
_ABSORBED = 1e-5  # The share of its variance below which the controls have absorbed a candidate.
_ROUNDING = 1e-9  # The share of the outcome's variance below which a gain is not one.


@dataclass(frozen=True, repr=False)
class Evidence:
    """What held-out data say about attention. Pickles hold this class's path and field names.

    Attributes:
        finding: "limited attention", "full attention" or "cannot tell".
        errors: the held-out mean squared error with "no neighbors", "full attention" and
            "limited attention".
        gain, std_error: the share of full attention's error that limited attention saves.
        neighbor_gain, neighbor_std_error: the share of the error with no neighbors that full
            attention saves.
        power: how often the test finds a rule that was planted in these data.
        planted: the share of the stake that this rule hides; a half, or as near as there is.
    """

    finding: str
    errors: dict[str, float]
    gain: float
    std_error: float
    neighbor_gain: float
    neighbor_std_error: float
    power: float
    planted: float

    def __repr__(self) -> str:
        return "\n".join(self._sentences())

    def _sentences(self) -> list[str]:
        meaning = {
            LIMITED: "Players act as if they overlooked their smaller stakes.",
            FULL: "These data could have shown this kind of limit on attention, and do not.",
            UNCLEAR: "These data neither show a limit on attention nor rule one out.",
        }
        return [
            f"Finding: {self.finding}. {meaning[self.finding]}",
            "On held-out data, full attention has "
            f"{_less_error(self.neighbor_gain, self.neighbor_std_error)} than no neighbors, and "
            f"limited attention has {_less_error(self.gain, self.std_error)} than full attention.",
            f"Power: a planted rule that hides {self.planted:.0%} of the stake was found in "
            f"{self.power:.0%} of the trials.",
        ]


class Rows(NamedTuple):
    """The regression on which attention is tested."""

    outcome: np.ndarray
    regressors: np.ndarray
    """``[rows, K]``: those of the fit, but for the perceived stake."""
    perception: Perception
    clusters: Clusters
    own_past: np.ndarray | None = None
    feedback: np.ndarray | None = None
    """Without a lag: the part of the error that shows in the others' investment."""


class _Design(NamedTuple):
    """The standardized columns of all three regressions."""

    columns: np.ndarray
    ridge: np.ndarray
    """What is added to the diagonal of the normal equations."""
    own: slice
    """The columns of the regression with no neighbors."""
    controls: slice
    """Those of full attention, which start with them."""
    candidates: slice
    """The perceived stake at each level."""


def weigh(rows: Rows, seed: int) -> Evidence:
    """Compare the three regressions, on the data and on planted copies of them."""
    random, perception, clusters = np.random.default_rng(seed), rows.perception, rows.clusters
    half = _hiding_half(perception)
    levels = [level for level in perception.grid if perception.hidden(level) >= _LEAST_HIDDEN]
    candidates = [perception.at(math.exp(level)) for level in [*levels, half]]
    design = _design(rows, candidates)
    outcomes = _with_plantings(rows, design, candidates[-1], random)
    alone, full, limited = _held_out_errors(design, outcomes, clusters, random)

    rounding = _ROUNDING * len(outcomes) * rows.outcome.var()
    gain, std_error, found = _gain(full, limited, clusters, rounding)
    neighbor_gain, neighbor_error, follows = _gain(alone[:, :1], full[:, :1], clusters, rounding)
    power = float(found[1:].mean())
    # To find full attention, neighbors must matter, and the data must not even lean the other way.
    is_full = power >= _ENOUGH_POWER and follows[0] and gain[0] <= std_error[0]
    squares = {"no neighbors": alone, FULL: full, LIMITED: limited}
    return Evidence(
        finding=LIMITED if found[0] else FULL if is_full else UNCLEAR,
        errors={name: float(sums[:, 0].sum() / len(outcomes)) for name, sums in squares.items()},
        gain=float(gain[0]),
        std_error=float(std_error[0]),
        neighbor_gain=float(neighbor_gain[0]),
        neighbor_std_error=float(neighbor_error[0]),
        power=power,
        planted=perception.hidden(half),
    )


def _hiding_half(perception: Perception) -> float:
    """The log level that hides half of the stake, or the end of the grid that comes nearest."""
    from scipy.optimize import brentq

    grid = perception.grid
    excess = np.array([perception.hidden(level) - 0.5 for level in grid])
    crossings = np.flatnonzero(excess[:-1] * excess[1:] < 0)
    if not len(crossings):
        return float(grid[np.abs(excess).argmin()])
    low, high = grid[crossings[0] : crossings[0] + 2]
    return brentq(lambda level: perception.hidden(level) - 0.5, low, high, xtol=0.02)


def _design(rows: Rows, candidates: list[np.ndarray]) -> _Design:
    perception = rows.perception
    full, total = perception.full, perception.total_influence
    log_degree = np.log1p(perception.degree)
    mean = np.divide(full, total, out=np.zeros_like(full), where=total > 0)
    own, own_curves = [*rows.regressors.T, total, log_degree], [log_degree]
    # These are ways to respond to the neighbors that need no choice among them. A bound bends the
    # response to everything together, which no sum of curves in its parts can follow.
    others = [full, full * log_degree, mean]
    curves = [full, _fitted(np.column_stack([rows.regressors, full]), rows.outcome)]
    if np.ptp(total[total > 0]) > 1e-6 * total.max():
        curves.append(mean)
    if rows.own_past is not None:
        own_curves.append(rows.own_past)
        curves.append(mean - rows.own_past)
    if rows.feedback is not None:
        others.append(rows.feedback)

    own_splines, splines = ([b for x in each for b in _spline(x)] for each in (own_curves, curves))
    blocks = [own, own_splines, others, splines, candidates]
    sizes = [1, *map(len, blocks)]
    ridge = np.repeat([0, 0, _SPLINE_RIDGE, 0, _SPLINE_RIDGE, 0], sizes) + _RIDGE * len(full)
    columns = _standardized([column for block in blocks for column in block])
    first, second = sum(sizes[:3]), sum(sizes[:5])
    return _Design(columns, ridge, slice(first), slice(second), slice(second, None))


def _spline(values: np.ndarray) -> list[np.ndarray]:
    """A basis of quadratic splines, with knots at quantiles. More rows get more knots."""
    from scipy.interpolate import BSpline

    low, high = values.min(), values.max()
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        return []
    count = min(int(len(values) ** (1 / 3) / 3), _MOST_KNOTS)
    inner = np.unique(np.quantile(values, np.linspace(0, 1, count + 2)[1:-1]))
    knots = np.concatenate([[low] * 3, inner[(inner > low) & (inner < high)], [high] * 3])
    return list(BSpline.design_matrix(values, knots, 2).toarray().T[1:])


def _standardized(columns: list[np.ndarray]) -> np.ndarray:
    """A constant, then the columns with mean 0 and variance 1. One that does not vary is 0."""
    design = np.ones((len(columns[0]), 1 + len(columns)), order="F")
    for k, column in enumerate(columns, 1):
        mean, deviation = column.mean(), column.std()
        design[:, k] = (column - mean) / deviation if deviation > 1e-9 * abs(mean) else 0.0
    return design


def _fitted(design: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    return design @ np.linalg.lstsq(design, outcome, rcond=None)[0]


def _with_plantings(
    rows: Rows, design: _Design, perceived: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """``[rows, 1 + plantings]``: the outcome, then copies in which players act on this stake.

    A copy is the fit's own model with that stake, plus the real errors with a random sign for each
    cluster. So it keeps their size, and how they go together.
    """
    outcome = rows.outcome - rows.outcome.mean()
    feedback = [] if rows.feedback is None else [rows.feedback]
    planted = _fitted(_standardized([*rows.regressors.T, *feedback, perceived]), outcome)
    x, (count, width) = design.columns, design.columns.shape
    errors = outcome - x @ np.linalg.solve(x.T @ x + np.diag(design.ridge), x.T @ outcome)
    # Residuals are smaller than errors, by the share of the rows that the regressors use up.
    errors *= math.sqrt(count / max(count - width, 1))
    outcomes = random.choice([-1.0, 1.0], (rows.clusters.size, 1 + _PLANTINGS))
    outcomes = outcomes[rows.clusters.of_row]
    outcomes *= errors[:, None]
    outcomes += planted[:, None]
    outcomes[:, 0] = outcome
    return outcomes


def _held_out_errors(
    design: _Design, outcomes: np.ndarray, clusters: Clusters, random: np.random.Generator
) -> np.ndarray:
    """``[3, clusters, outcomes]``: the squared errors of the three regressions.

    A fold's normal equations are those of all rows less its own, so no fold refits from scratch.
    """
    columns, ridge, own, controls, candidates = design
    # Few clusters are held out one by one, since the luck of the folds could decide the finding.
    folds = _FOLDS if clusters.size >= _MANY_CLUSTERS else clusters.size
    fold_of = (random.permutation(clusters.size) % folds)[clusters.of_row]
    all_products, all_moments = columns.T @ columns + np.diag(ridge), columns.T @ outcomes
    squares = np.zeros((3, clusters.size, outcomes.shape[1]))
    for fold in np.unique(fold_of):
        held_out = fold_of == fold
        x, y = columns[held_out], outcomes[held_out]
        products, moments = all_products - x.T @ x, all_moments - x.T @ y
        alone = y - x[:, own] @ np.linalg.solve(products[own, own], moments[own])
        full = y - x[:, controls] @ np.linalg.solve(products[controls, controls], moments[controls])

        # By Frisch and Waugh, a candidate adds only what the controls leave of it.
        shared = products[controls, candidates]
        explained = np.linalg.solve(products[controls, controls], shared)
        variation = products.diagonal()[candidates] - (shared * explained).sum(0)
        variation[variation < _ABSORBED * len(columns)] = np.inf
        covariation = (moments[candidates] - explained.T @ moments[controls]).clip(min=0)
        slopes = covariation / variation[:, None]
        best = (slopes * covariation).argmax(0)
        left = x[:, candidates] - x[:, controls] @ explained
        limited = full - left[:, best] * slopes[best, np.arange(len(best))]

        members, of_row = np.unique(clusters.of_row[held_out], return_inverse=True)
        within = Clusters(of_row, len(members), clusters.kind)
        for total, errors in zip(squares, (alone, full, limited), strict=True):
            total[members] = within.sum(errors**2)
    return squares


def _gain(
    before: np.ndarray, after: np.ndarray, clusters: Clusters, rounding: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of the squared error that is saved, its standard error, and whether it counts."""
    saved, total = before - after, before.sum(0) + rounding
    gain = saved.sum(0) / total
    squares = np.square((saved - gain * before) / total)  # The delta method for a ratio of sums.
    std_error = np.sqrt(squares.sum(0) * clusters.size / (clusters.size - 1)) + rounding / total
    # Satterthwaite's degrees of freedom: a gain that rests on a few clusters must be clearer.
    freedom = squares.sum(0) ** 2 / np.square(squares).sum(0).clip(min=1e-300)
    confidence = _CONFIDENCE if clusters.size >= _MANY_CLUSTERS else _CONFIDENCE_WITH_FEW
    critical = stdtrit(freedom.clip(1, clusters.size - 1), confidence)
    return gain, std_error, gain > critical * std_error


def _less_error(gain: float, std_error: float) -> str:
    return f"{100 * abs(gain):.2f} ± {std_error:.2%} {'more' if gain < 0 else 'less'} error"
