"""The network of attention as a picture."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from .._core import Game, Values, attention_arcs, check_count
from ..analysis._attention import attention_received
from ._style import BLUE, GREY, ORANGE, axes, short, vector

_NAMED = 8
_MOST_ARROWS = 600
_ON_A_CIRCLE = 20
_ARROWHEAD: dict[str, Any] = {
    "pivot": "middle",
    "angles": "xy",
    "units": "inches",
    "scale": 14,
    "width": 0.014,
}


def attention_network(game: Game, m: Values, *, most: int = 120, ax: Axes | None = None) -> Axes:
    """Arrows from each player to whom they watch. The larger a dot, the more it is watched.

    Of a larger network it shows ``most`` players: the most watched, and some who watch them.
    """
    check_count("most", most)
    received = vector(attention_received(game, m))
    player, neighbor, attention = (part.detach().cpu().numpy() for part in attention_arcs(game, m))
    shown = _choose(received, player, neighbor, attention, most)
    inside = np.flatnonzero(np.isin(player, shown) & np.isin(neighbor, shown))
    inside = inside[np.argsort(-attention[inside], kind="stable")[:_MOST_ARROWS]]
    ends = np.searchsorted(shown, np.stack([player[inside], neighbor[inside]], 1))
    place = _layout(len(shown), ends)

    part = f": {len(shown)} of {len(received):,} players" if len(shown) < len(received) else ""
    ax = axes(ax, f"Who watches whom{part}")
    ax.set_axis_off()
    strength = 0.15 + 0.55 * attention[inside]
    if len(inside):
        start, end = place[ends[:, 0]], place[ends[:, 1]]
        ax.add_collection(LineCollection(list(place[ends]), colors=GREY, alpha=strength, lw=0.8))
        way = (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True).clip(1e-9)
        x, y = (0.3 * start + 0.7 * end).T
        ax.quiver(x, y, way[:, 0], way[:, 1], color=GREY, alpha=strength, **_ARROWHEAD)
    watched = received[shown]
    leaders = [k for k in np.argsort(-watched, kind="stable")[:_NAMED] if watched[k] > 0]
    few = len(shown) <= _ON_A_CIRCLE
    prominent = watched > 0.5 * watched.max() if few else np.isin(range(len(shown)), leaders)
    ax.scatter(
        place[:, 0],
        place[:, 1],
        s=18 + 220 * watched / (watched.max() or 1),
        c=np.where(prominent, ORANGE, BLUE),
        edgecolors="white",
        linewidths=0.6,
        zorder=3,
    )
    labels = game.labels
    _name(ax, place, {k: short(labels[shown[k]]) for k in (range(len(shown)) if few else leaders)})
    ax.margins(0.08)
    return ax


def _choose(
    received: np.ndarray, player: np.ndarray, neighbor: np.ndarray, attention: np.ndarray, most: int
) -> np.ndarray:
    if len(received) <= most:
        return np.arange(len(received))
    leaders = np.argsort(-received, kind="stable")[: min(_NAMED, most)]
    shown, share = set(leaders.tolist()), most // len(leaders) - 1
    for leader in leaders:
        arcs = np.flatnonzero(neighbor == leader)
        shown.update(player[arcs[np.argsort(-attention[arcs], kind="stable")[:share]]].tolist())
    return np.array(sorted(shown))


def _layout(size: int, ends: np.ndarray) -> np.ndarray:
    graph = nx.empty_graph(size)
    if size <= _ON_A_CIRCLE:
        return np.array(list(nx.circular_layout(graph).values()))
    graph.add_edges_from(ends.tolist())
    # A hidden center holds the separate parts together, which would otherwise fly apart.
    for part in list(nx.connected_components(graph)):
        graph.add_edge(size, max(part, key=lambda node: graph.degree[node]), weight=1.5)
    return np.array(list(nx.kamada_kawai_layout(graph).values()))[:size]


def _name(ax: Axes, place: np.ndarray, names: dict[int, str]) -> None:
    """Put each name above its dot, or wherever nearby no other name stands."""
    span, taken = np.ptp(place, axis=0).clip(1e-9), list[tuple[np.ndarray, int]]()
    for k, name in names.items():
        for lift in (9, -17, 20, -28):
            spot = place[k] / span + [0, lift / 260]
            gaps = [(np.abs(spot - other), (len(name) + length) / 130) for other, length in taken]
            if not any(gap[0] < reach and gap[1] < 0.04 for gap, reach in gaps):
                break
        taken.append((spot, len(name)))
        ax.annotate(
            name,
            tuple(place[k]),
            xytext=(0, lift),
            textcoords="offset points",
            ha="center",
            fontsize=9,
            parse_math=False,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
        )
