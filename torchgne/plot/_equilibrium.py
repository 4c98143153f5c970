"""Figures of one equilibrium. Each draws on ``ax``, or on a new figure, and returns the axes."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .._core import Equilibrium, Game, Values, attention_arcs
from ..analysis import _costs as costs
from ..analysis._attention import attention_received
from ..analysis._dynamics import nash
from ._style import BLUE, GREY, against_diagonal, axes, ranked_bars, short, vector

_MOST_BARS = 20


def most_watched(game: Game, m: Values, *, count: int = 15, ax: Axes | None = None) -> Axes:
    """The players who receive the most attention."""
    received = vector(attention_received(game, m))
    return ranked_bars(axes(ax, "Watched most", "attention received"), game.labels, received, count)


def investment(
    game: Game, eq: Equilibrium, *, rational: Tensor | None = None, ax: Axes | None = None
) -> Axes:
    """Each player's investment against the ``rational`` one, which is ``nash(game)``."""
    full, u = vector(nash(game) if rational is None else rational), vector(eq.u)
    ax = axes(ax, "Investment", "with full attention", "with limited attention")
    return against_diagonal(ax, full, u, "fully rational")


def rbp(game: Game, eq: Equilibrium, *, ax: Axes | None = None) -> Axes:
    """The risk of bounded perception, which is zero for a fully rational player."""
    risk, title = vector(costs.rbp(game, eq.u, eq.m)), "Risk of bounded perception"
    if len(risk) <= _MOST_BARS:
        return ranked_bars(axes(ax, title, "RBP"), game.labels, risk, _MOST_BARS)
    ax = axes(ax, title, "RBP (0 with full attention)", "players")
    ax.hist(risk, bins=30, range=(0, risk.max() or 1), color=BLUE, log=len(risk) > 500)
    return ax


def attention_matrix(game: Game, m: Values, *, ax: Axes | None = None) -> Axes:
    """Every player's attention as a row of a heat map. It is meant for small games."""
    player, neighbor, attention = attention_arcs(game, m)
    matrix = np.zeros((game.num_players,) * 2)
    matrix[player.cpu(), neighbor.cpu()] = vector(attention)
    ax = axes(ax, "Attention", "neighbor", "player")
    ax.figure.colorbar(ax.imshow(matrix, vmin=0, vmax=1, cmap="Blues"), ax=ax, shrink=0.8)
    if game.num_players <= _MOST_BARS:
        for axis in (ax.xaxis, ax.yaxis):
            names = list(map(short, game.labels))
            axis.set_ticks(range(game.num_players), names, parse_math=False, fontsize=7)
    return ax


def iterates(path: Tensor, title: str = "", *, ax: Axes | None = None) -> Axes:
    """A line for each player along a path ``[steps, N]``, such as ``eq.u_history``."""
    ax = axes(ax, title, "step")
    lines = np.stack([vector(step) for step in torch.as_tensor(path)])
    ax.plot(lines, marker="." if len(lines) < 40 else "", linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(color=GREY, alpha=0.2)
    return ax
