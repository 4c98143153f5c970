"""What a fit with a lag says about itself: whether its play settles, and tests of its errors."""

import numpy as np
from scipy.special import chdtrc
from torch import Tensor

from ..._core import ConvergenceError, Game, Note, graph_of, solve
from .._notes import caveat, counted, info, warning
from .clusters import FEW_CLUSTERS, Clusters
from .diagnostics import SIGNIFICANT
from .panel import Panel
from .perception import Scarcity

_NOTABLE_CORRELATION = 0.1
_NOTABLE_SHARE = 0.02  # Of the errors' variance.


def about_settling(
    game: Game | None,
    scarcity: Scarcity,
    panel: Panel,
    estimates: np.ndarray,
    root: np.ndarray,
) -> list[Note]:
    """Notes on the settled game. The estimates and their ``root`` start with inertia and scale."""
    inertia, scale = estimates[:2]
    if game is None:
        text = (
            f"the inertia is {inertia:.3g}, and from 1 on play never settles, so there is no "
            "fitted game. If investment has a trend, fit it relative to the trend."
        )
        return [warning("does not settle", text)]
    # The most of a change that can last into the next snapshot. Below 1, play is a contraction.
    coupling = graph_of(game).sum_by_player(game.influence.abs()) / game.cost
    passed_on = float(coupling.max()) * (1 - inertia)
    lasting = abs(inertia) + passed_on
    if (settled := _equilibrium(game, scarcity)) is None:
        text = (
            "at these estimates play never settles, so the fitted game has no equilibrium to plan "
            "on. If investment has a trend, fit it relative to the trend."
        )
        return [warning("does not settle", text)]
    notes = []
    low, high, mean = panel.outcome.min(), panel.outcome.max(), float(settled.mean())
    if not low <= mean <= high:
        text = (
            f"Play would settle at a mean of {mean:.3g}, outside the range of {low:.3g} to "
            f"{high:.3g} that was observed. If investment has bounds, give them to the game."
        )
        notes.append(caveat("settles out of range", text))
    deviation = np.linalg.norm(np.sign(inertia) * root[0] + passed_on / (scale or 1.0) * root[1])
    if lasting >= 1 and (inertia < 0 or (game.influence < 0).any()):
        text = "Play may swing around the fitted game's equilibrium without ever reaching it."
        notes.append(caveat("may not settle", text))
    elif lasting < 1 <= lasting + 2 * deviation:
        text = (
            f"Up to {lasting:.1%} of a change lasts into the next snapshot, which is within two "
            "standard errors of all of it. So the level at which play settles is very uncertain."
        )
        notes.append(caveat("may not settle", text))
    if negative := int((game.r < 0).sum()):
        text = f"The fitted r is negative for {counted(negative, 'player')}, so the game is signed."
        notes.append(info("negative returns", text))
    return notes


def _equilibrium(game: Game, scarcity: Scarcity) -> Tensor | None:
    alpha, beta = (scarcity.held, None) if scarcity.name == "alpha" else (None, scarcity.held)
    try:
        return solve(game, alpha, beta=beta, temperature=scarcity.temperature).u
    except ConvergenceError:
        return None


def about_the_rows(panel: Panel, errors: np.ndarray, clusters: Clusters) -> list[Note]:
    """Notes on the errors, and on which rows were used and how."""
    notes = []
    # A censored row has no error to speak of, and leaving such rows out would bias these tests.
    if censored := int((panel.side != 0).sum()):
        text = (
            f"At the game's bounds, {counted(censored, 'value')} count as censored: the player "
            "may have wanted to go further. That relies on normal errors of one size."
        )
        notes.append(info("censored values", text))
    else:
        notes += _shared_by_snapshot(panel, errors) + _persistent(panel, errors)
    text = (
        "If neighbors share unobserved returns that last, the fit mistakes that for influence. It "
        "takes the errors as new in each snapshot."
    )
    notes.append(caveat("independent returns", text))
    text = f"Standard errors are clustered by the {clusters.size:,} {clusters.kind}."
    if clusters.size < FEW_CLUSTERS:
        notes.append(caveat("few clusters", f"{text} With so few, they are rough."))
    else:
        notes.append(info("clustered errors", text))
    if left_out := int((~panel.used).sum()):
        text = (
            f"Left out {left_out:,} of the {panel.used.numel():,} values after the first snapshot. "
            "Each is missing, or lacks a feature or the player's or a neighbor's last value"
        )
        if (panel.game.lower == panel.game.upper).any():
            text += ", or has bounds that leave no choice"
        notes.append(info("missing values", f"{text}."))
    return notes


def _shared_by_snapshot(panel: Panel, errors: np.ndarray) -> list[Note]:
    """A note if the errors' mean differs between snapshots, by an analysis of variance."""
    sizes, sums = np.bincount(panel.snapshot), np.bincount(panel.snapshot, errors - errors.mean())
    seen = sizes > 0
    share = (sums[seen] ** 2 / sizes[seen]).sum() / max(len(errors) * errors.var(), 1e-300)
    p_value = chdtrc(seen.sum() - 1, len(errors) * share)
    if seen.sum() < 2 or share < _NOTABLE_SHARE or p_value >= SIGNIFICANT:
        return []
    text = (
        f"Shocks that hit everyone in a snapshot make up {share:.0%} of the errors. They can pass "
        "for influence, and the standard errors ignore them. Add a feature for each snapshot."
    )
    return [caveat("common shocks", text)]


def _persistent(panel: Panel, errors: np.ndarray) -> list[Note]:
    """A note if a player's error is correlated with their last one."""
    table = np.full(panel.used.shape, np.nan)
    table[panel.snapshot, panel.player] = errors
    products = table[1:] * table[:-1]
    products = products[~np.isnan(products)]
    if not products.any():
        return []
    correlation = products.mean() / np.square(errors).mean()
    p_value = chdtrc(1, products.sum() ** 2 / np.square(products).sum())
    if abs(correlation) < _NOTABLE_CORRELATION or p_value >= SIGNIFICANT:
        return []
    text = (
        f"A player's successive errors have a correlation of {correlation:.2f}, which biases the "
        "inertia. Players may differ in lasting ways, or be measured with error."
    )
    return [caveat("persistent errors", text)]
