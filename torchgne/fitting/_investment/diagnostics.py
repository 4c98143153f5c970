"""What a fit to investment says about itself: tests of its assumptions, as notes."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._core import ConvergenceError, Game, Note, graph_of, solve
from .._notes import CLUSTERED, caveat, counted, warning
from .._posterior.linear import as_array
from .likelihood import InvestmentLikelihood, Maximum
from .spatial_lag import STABILITY_MARGIN

# With this share of the signal left, the interval of the scale would be three times as wide.
_LITTLE_LEFT = 0.1
SIGNIFICANT = 0.01
"""The p-value below which a note says that an assumption fails."""
# So many equal values at an extreme, and such a share of all, make a pile.
_PILE, _PILE_SHARE = 5, 0.02


def about_the_fit(
    likelihood: InvestmentLikelihood, best: Maximum, game: Game, u: Tensor
) -> list[Note]:
    """All the notes of a fit, with the weightiest first. ``game`` is the fitted one."""
    notes = _omitted_size(likelihood, best)
    text = (
        "If neighbors share unobserved returns, the fit mistakes that for influence. It takes them "
        "as independent."
    )
    notes.append(caveat("independent returns", text))
    notes += _not_reproduced(likelihood, best, game, u)
    if abs(best.x[0]) > best.lag.limit * (1 - STABILITY_MARGIN):
        text = "the influence scale is at the limit of stability."
        notes.append(warning("stability limit", text))
    log_cost = as_array(game.cost.log().expand(u.shape)).ravel()
    if _variances_differ(best.errors, np.column_stack([likelihood.regression.design, log_cost])):
        text = (
            "The unobserved returns vary more for some players than for others, depending on the "
            "cost or the features. The fit assumes that they do not: rescale, or take logarithms."
        )
        notes.append(caveat("unequal variances", text))
    if best.design_effect > CLUSTERED:
        text = (
            "Errors go together within a player or a given cluster, so the intervals were made "
            f"{best.design_effect**0.5:.2g} times as wide."
        )
        notes.append(caveat("clustered errors", text))
    if not best.lag.exact:
        text = "The log-determinant is a stochastic estimate; another seed shows its error."
        notes.append(caveat("stochastic determinant", text))
    return notes


def piles(game: Game, u: Tensor, lag: bool) -> list[Note]:
    """A note if many values sit at an extreme that is not one of the game's bounds."""
    observed, found = u[~u.isnan()], []
    for extreme, bound in ((observed.min(), game.lower), (observed.max(), game.upper)):
        count = int((observed == extreme).sum())
        if count >= max(_PILE, _PILE_SHARE * len(observed)) and not (bound == extreme).any():
            found.append(f"{count / len(observed):.0%} are exactly {float(extreme):g}")
    if not found:
        return []
    text = (
        f"Values pile at a bound: {' and '.join(found)}. That flattens the fitted response, and "
        "can raise the likelihood of a limit on attention that is not there."
    )
    if lag:
        text += " Give the game that lower or upper bound to fit them as censored."
    return [caveat("piled values", text)]


def _not_reproduced(
    likelihood: InvestmentLikelihood, best: Maximum, game: Game, u: Tensor
) -> list[Note]:
    """A note if solving the fitted game would not give the observed investment back."""
    if best.x[0] < 0 and not game.signed:
        text = (
            "The influence scale is negative, which no game can hold unless it is signed, so the "
            "fitted game has no influence."
        )
        return [caveat("negative influence", text)]
    if not game.signed and (negative := int((likelihood.returns(best.x) < 0).sum())):
        text = (
            f"The implied r is negative in {counted(negative, 'case')}. The estimates allow that, "
            "but the fitted game has 0 there, so its equilibrium is not the observed one."
        )
        return [caveat("negative returns", text)]
    # Only a price can give several equilibria.
    scarcity, alpha = likelihood.scarcity, likelihood.scarcity.value(best.x)
    if scarcity.name == "alpha" and alpha and not _is_solved(game, u, alpha, scarcity.temperature):
        text = "the observed investment is an equilibrium other than the least."
        if (game.influence < 0).any():
            text = "the observed investment is an equilibrium other than the one that is solved."
        return [warning("other equilibrium", text)]
    return []


def _omitted_size(likelihood: InvestmentLikelihood, best: Maximum) -> list[Note]:
    """A warning if returns follow a player's size, and a note if the data cannot rule that out."""
    game, signed = likelihood.game, likelihood.scarcity.is_free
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
        if matters and p_value(within - without, best) < SIGNIFICANT / len(sizes):
            return [
                warning(
                    "omitted size",
                    f"the returns vary with each player's {name}, and the fit mistakes that for "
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


def p_value(lead: float, best: Maximum) -> float:
    """The p-value of a likelihood-ratio test for one more unknown, from the lead it gives."""
    return math.erfc(math.sqrt(max(lead, 0.0) / best.design_effect))


def _variances_differ(errors: np.ndarray, design: np.ndarray) -> bool:
    """Whether the errors' variance depends on the design, by Koenker's Breusch-Pagan test."""
    from scipy.special import chdtrc

    squares = np.square(errors) - np.square(errors).mean()
    slopes, _, rank, _ = np.linalg.lstsq(design, squares, rcond=1e-9)
    statistic = len(errors) * np.square(design @ slopes).sum() / max(squares @ squares, 1e-300)
    return bool(rank > 1 and chdtrc(rank - 1, statistic) < SIGNIFICANT)


def _is_solved(game: Game, u: Tensor, alpha: float, temperature: float) -> bool:
    try:
        return torch.allclose(solve(game, alpha, temperature=temperature).u, u, rtol=1e-3)
    except ConvergenceError:
        return False
