"""Figures of subsidies, contracts and tipping."""

import numpy as np
from matplotlib.axes import Axes

from .._core import readable
from ..analysis._traps import Hysteresis
from ..design._insurance import Deal
from ..design._plan import Plan
from ._style import BLUE, GREY, MOST_POINTS, ORANGE, against_diagonal, axes, ranked_bars, vector


def subsidies(plan: Plan, *, count: int = 15, ax: Axes | None = None) -> Axes:
    """The players who are offered the most."""
    y = vector(plan.subsidy)
    shown = max(min(count, int((y > 0).sum())), 1)
    return ranked_bars(axes(ax, "Largest subsidies", "subsidy"), plan.game.labels, y, shown)


def baselines(plan: Plan, *, ax: Axes | None = None) -> Axes:
    """What the plan gains over doing nothing, beside what its baselines gain."""
    gains = {name: gain for name, gain in plan.gains.items() if name != "nothing" and gain == gain}
    ax = axes(ax, "At the same spend", f"improvement in {plan.objective}")
    bars = ax.barh(list(gains), list(gains.values()), color=[BLUE] + [GREY] * (len(gains) - 1))
    ax.bar_label(bars, fmt=readable, padding=3)
    ax.margins(x=0.25)
    ax.locator_params(axis="x", nbins=4)
    ax.invert_yaxis()
    return ax


def investment_change(result: Plan | Deal, *, ax: Axes | None = None) -> Axes:
    """Each player's investment with a subsidy or a contract, against that without."""
    before, after = vector(result.before.u), vector(result.equilibrium.u)
    return against_diagonal(axes(ax, "Investment", "before", "after"), before, after, "no change")


def contracts(deal: Deal, *, ax: Axes | None = None) -> Axes:
    """Each player's coverage and discount; in a large game, those of an even sample."""
    coverage, discount = vector(deal.coverage), vector(deal.discount)
    shown = np.unique(np.linspace(0, len(coverage) - 1, MOST_POINTS).astype(int))
    ax = axes(ax, "Contracts", "coverage", "discount per unit of investment")
    ax.scatter(coverage[shown], discount[shown], s=18, color=BLUE, alpha=0.7, linewidths=0)
    ax.set(xlim=(-0.03, 1.03), ylim=np.array([-0.03, 1.05]) * (discount.max() or 1))
    return ax


def hysteresis(curve: Hysteresis, *, ax: Axes | None = None) -> Axes:
    """Mean investment as the price falls and as it rises, from ``analysis.hysteresis``."""
    ax, alpha = axes(ax, "Hysteresis", "alpha", "mean investment"), vector(curve.alpha)
    ax.plot(alpha, vector(curve.rising.mean(-1)), ".-", color=ORANGE, label="as alpha rises")
    ax.plot(alpha, vector(curve.falling.mean(-1)), ".-", color=BLUE, label="as alpha falls")
    ax.legend(frameon=False)
    return ax
