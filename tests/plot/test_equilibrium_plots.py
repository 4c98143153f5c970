"""What the figures show, read back from their artists."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from figures import bars, new_axes
from matplotlib.quiver import Quiver

import torchgne as gne

# A row for each player. Nothing here is symmetric, so that a swap of the two axes shows.
NAMES = ["shop", "bank", "host"]
WATCHES = np.array([[0, 0.5, 1], [0, 0, 0.25], [0, 0, 0]])


@pytest.fixture
def ax():
    return new_axes()


@pytest.fixture
def watching(layout):
    game = gne.Game(4 * np.eye(3) + (WATCHES > 0), [4.0, 8.0, 12.0], labels=NAMES)
    if layout == "dense":
        return game, WATCHES
    game = game.to_edges()
    return game, WATCHES[game.player.numpy(), game.neighbor.numpy()]


def test_the_heat_map_has_a_row_for_each_player(watching, ax):
    gne.plot.attention_matrix(*watching, ax=ax)
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("player", "neighbor")
    assert ax.images[0].get_array().tolist() == WATCHES.tolist()
    for ticks in (ax.get_xticklabels(), ax.get_yticklabels()):
        assert [name.get_text() for name in ticks] == NAMES


def test_the_bars_are_of_attention_received_not_paid(watching, ax):
    gne.plot.most_watched(*watching, ax=ax)
    assert bars(ax) == [("host", 1.25), ("bank", 0.5), ("shop", 0)]
    assert ax.yaxis_inverted()


def test_arrows_point_from_the_player_to_whom_they_watch(watching, ax):
    gne.plot.attention_network(*watching, ax=ax)
    at = {name.get_text(): np.array(name.xy) for name in ax.texts}
    (heads,) = (artist for artist in ax.collections if isinstance(artist, Quiver))
    by_attention = [("shop", "host"), ("shop", "bank"), ("bank", "host")]
    for head, u, v, (player, neighbor) in zip(
        heads.XY, heads.U, heads.V, by_attention, strict=True
    ):
        along = at[neighbor] - at[player]
        assert np.allclose([u, v], along / np.linalg.norm(along))
        assert np.linalg.norm(head - at[neighbor]) < np.linalg.norm(head - at[player])
    dots = ax.collections[-1]
    assert np.allclose(dots.get_offsets(), [at[name] for name in NAMES])
    assert dots.get_sizes().argsort().tolist() == [0, 1, 2]


def test_a_large_network_is_cut_down_to_the_most_watched_and_their_watchers(ax):
    game = gne.Game.from_networkx(nx.DiGraph([(k, f"hub {k % 2}") for k in range(300)]))
    gne.plot.attention_network(game, 1.0, most=40, ax=ax)
    assert {name.get_text() for name in ax.texts} == {"hub 0", "hub 1"}
    assert 2 < len(ax.collections[-1].get_offsets()) <= 40
    assert "of 302 players" in ax.get_title()


def test_the_figures_follow_the_effort(ax):
    """The larger stake is watched, unless it takes more effort."""
    game = gne.Game.from_edges([0, 0], [1, 2], [2.0, 1.0], cost=4.0, labels=NAMES, effort=[4, 1])
    eq = gne.solve(game, beta=1)
    assert bars(gne.plot.most_watched(game, eq.m, count=1, ax=ax)) == [("host", 1)]
    assert bars(gne.plot.rbp(game, eq, ax=new_axes()))[0] == ("shop", 2**2 / (2 * 4))


def test_investment_is_drawn_against_that_at_full_attention(watching, ax):
    game, _ = watching
    gne.plot.investment(game, gne.solve(game, beta=0), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("with full attention", "with limited attention")
    full = np.linalg.solve(4 * np.eye(3) - (WATCHES > 0), [4, 8, 12])
    assert np.allclose(ax.collections[0].get_offsets(), np.stack([full, [1, 2, 3]], 1))


def test_a_crowd_that_is_all_alike_is_one_visible_point(ax):
    ring = gne.Game.from_edges(range(3000), np.roll(range(3000), 1), 1.0, cost=2.0, r=2.0)
    gne.plot.investment(ring, gne.solve(ring, beta=0.5), ax=ax)
    assert ax.collections[0].get_offsets().tolist() == [pytest.approx([2, 4 / 3])]
    assert len(ax.figure.axes) == 1


def test_the_histogram_of_risk_counts_every_player(ax):
    game = gne.Game.from_networkx(nx.karate_club_graph())
    gne.plot.rbp(game, gne.solve(game, beta=1), ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == 34


def test_iterates_are_a_line_for_each_player(ax):
    path = torch.arange(6.0).view(3, 2)
    gne.plot.iterates(path, ax=ax)
    assert [line.get_ydata().tolist() for line in ax.lines] == path.T.tolist()
    with pytest.raises(gne.GameError, match="history=True"):
        gne.plot.iterates(gne.solve(gne.Game([[1.0]], 1.0), 0.1).u_history, ax=ax)


def test_hysteresis_labels_the_upper_path_as_the_rising_price(ax):
    curve = gne.analysis.hysteresis(gne.cases.tipping().game, [0.5, 1.25, 2.0])
    lines = gne.plot.hysteresis(curve, ax=ax).lines
    middle = {line.get_label(): line.get_ydata()[1] for line in lines}
    assert middle == pytest.approx({"as alpha rises": 2.5, "as alpha falls": 1.25})


@pytest.mark.parametrize("figure", ["attention_matrix", "attention_network", "most_watched"])
def test_a_batch_is_refused(figure, watching, ax):
    game, m = watching
    with pytest.raises(gne.GameError, match="batch"):
        getattr(gne.plot, figure)(game, np.stack([m, m]), ax=ax)


def test_plots_match_tables_by_label():
    game = gne.Game([[2.0, 1.0], [0.0, 2.0]], 2.0, labels=["a", "b"])
    ax = gne.plot.investment(game, gne.solve(game, beta=0), rational=pd.Series({"b": 1, "a": 1.5}))
    assert ax.collections[0].get_offsets().tolist() == [[1.5, 1], [1, 1]]
    m = pd.DataFrame([[0.0, 0.0], [0.5, 0.0]], index=["b", "a"], columns=["b", "a"])
    assert gne.plot.attention_matrix(game, m).images[0].get_array().tolist() == [[0, 0.5], [0, 0]]
    assert gne.plot.most_watched(game, m).get_yticklabels()[0].get_text() == "b"
