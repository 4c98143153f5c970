"""Conversions to and from other libraries."""

from types import SimpleNamespace

import networkx as nx
import pandas as pd
import pytest
import torch
from games import assert_close, build, with_a_lone_last_player

import torchgne as gne


def test_pyg_messages_flow_from_the_neighbor_to_the_player():
    data = SimpleNamespace(
        edge_index=torch.tensor([[0], [1]]), edge_attr=torch.ones(1, 1), x=torch.ones(3, 2)
    )
    game = gne.interop.from_pyg(data, cost=2.0, r=2.0)
    assert_close(gne.nash(game), [1, 1.5, 1])
    assert torch.equal(gne.interop.to_pyg(game)["edge_index"], data.edge_index)
    data.edge_attr = torch.ones(1, 4)
    with pytest.raises(gne.GameError, match="give influence="):
        gne.interop.from_pyg(data)


def test_a_collated_game_goes_to_pyg_and_back(layout):
    game = gne.collate([build(*with_a_lone_last_player(0, n)[:2], layout) for n in (4, 3)])
    data = gne.interop.to_pyg(game)
    assert data["batch"].tolist() == [0, 0, 0, 0, 1, 1, 1]
    back = gne.interop.from_pyg(data)
    assert back.sizes == gne.interop.from_pyg(data | {"ptr": None}).sizes == (4, 3)
    assert torch.equal(back.to_dense().R, game.to_dense().R)


def test_an_equilibrium_becomes_a_graph_of_attention():
    network = nx.DiGraph([("a", "b", {"weight": 2}), ("a", "c", {"weight": 1})])
    game = gne.Game.from_networkx(network, cost=4.0, r=4.0)
    for either in (game, game.to_dense()):
        graph = gne.interop.to_networkx(either, gne.solve(either, beta=0.5))
        assert list(graph.edges(data="attention")) == [("a", "b", 0.5)]
        assert dict(graph.nodes(data="u")) == pytest.approx({"a": 1.25, "b": 1, "c": 1})
        assert graph.nodes["a"]["rbp"] == pytest.approx(0.5)


def graph(edges, **fields):
    """A dictionary with the fields of PyG's Data, from pairs (player, neighbor)."""
    return {"edge_index": torch.tensor(edges).T.flip(0), **fields}


def test_an_attribute_named_weight_is_used_or_named_in_a_warning():
    edges, weight = [(0, 1), (1, 2)], torch.tensor([2.0, 0.5])
    for others in ({}, {"edge_attr": torch.ones(2, 4)}):
        game = gne.interop.from_pyg(graph(edges, weight=weight, **others))
        assert game.influence.tolist() == [2, 0.5]
    for fields in ({"weight": weight, "edge_attr": torch.ones(2)}, {"weight": torch.ones(3) * 7}):
        with pytest.warns(UserWarning, match="'weight' is not used"):
            assert gne.interop.from_pyg(graph(edges, **fields)).influence.tolist() == [1, 1]


@pytest.mark.parametrize("extended", [True, False])
def test_self_loops_are_dropped_and_repeats_summed_in_the_order_given(extended):
    edges = [(2, 0), (0, 1), (2, 0), (1, 0), (1, 1), (3, 3)]
    weight = torch.tensor([1.0, 2, 4, 8, 16, 32], requires_grad=True)
    count, effort = 6 if extended else 4, torch.tensor([3.0, 5, 3, 7, 1, 1])
    with pytest.warns(UserWarning, match="dropped 2 self-loops"):
        game = gne.interop.from_pyg(graph(edges, weight=weight[:count]), effort=effort[:count])
    assert (game.player.tolist(), game.neighbor.tolist()) == ([2, 0, 1], [0, 1, 0])
    assert (game.influence.tolist(), game.effort.tolist()) == ([5, 2, 8], [3, 5, 7])
    assert game.num_players == 4
    assert torch.autograd.grad(game.influence[0], weight)[0].tolist() == [1, 0, 1, 0, 0, 0]
    assert gne.interop.from_pyg(graph(edges[:4])).influence.tolist() == [2, 1, 1]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"edge_weight": torch.tensor([3.0, -1.0])}, "not negative.*player 0 and neighbor 1"),
        ({"effort": torch.tensor([1.0, 2.0])}, "repeated edges must agree"),
        ({"edge_weight": torch.ones(5)}, r"influence must have shape \[..., 2\]"),
        ({"batch": torch.tensor([1, 0]), "cost": 4.0}, "in order"),
        ({"batch": torch.tensor([0, 1]), "cost": 4.0}, "joins two of the games"),
    ],
)
def test_what_merging_edges_could_hide_is_refused(fields, message):
    with pytest.raises(gne.GameError, match=message):
        gne.interop.from_pyg(graph([(0, 1), (0, 1)], **fields))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("edges", [[(0, 1), (1, 0)], [(0, 1), (0, 1)]])
def test_a_graph_with_no_float_parameter_takes_the_dtype_of_its_features(dtype, edges):
    for weights in ({}, {"edge_weight": torch.tensor([1, 2])}):
        data = graph(edges, x=torch.ones(2, 3, dtype=dtype), **weights)
        assert gne.interop.from_pyg(data, cost=[4.0, 4.0]).dtype == dtype
        assert gne.interop.from_pyg(data, cost=torch.ones(2).double()).dtype == torch.float64


@pytest.mark.parametrize(
    "options",
    [{}, {"backend": "torch"}, {"method": "unrolled"}, {"method": "unrolled", "depth": 9}],
)
def test_empty_graphs_keep_their_places_in_a_batch(options):
    data = graph([(0, 1), (2, 3)], batch=torch.tensor([1, 1, 3, 3]), num_graphs=5)
    r = torch.tensor([1.0, 2, 1, 4, 1], dtype=torch.float64, requires_grad=True)
    game = gne.interop.from_pyg(data | {"cost": 2.0, "r": r})
    assert game.sizes == gne.interop.from_pyg(gne.interop.to_pyg(game)).sizes == (0, 2, 0, 2, 0)
    eq = gne.solve(game, beta=1, **options)
    assert eq.converged.tolist() == [True] * 5
    assert_close(eq.u, [1.5, 1, 3, 2])
    assert_close(torch.autograd.grad(eq.u.sum(), r)[0], [0, 1.25, 0, 1.25, 0])


def test_a_nan_in_one_graph_of_a_batch_fails_that_graph_alone():
    weight = torch.tensor([1.0, torch.nan], requires_grad=True)
    data = graph([(0, 1), (2, 3)], ptr=torch.tensor([0, 2, 4]), edge_weight=weight)
    eq = gne.solve(gne.interop.from_pyg(data, r=2.0, scale="row"), beta=1, throw=False)
    assert eq.converged.tolist() == [True, False]
    assert_close(torch.autograd.grad(eq.u.sum(), weight)[0], [-1, 0], 1e-5)


def test_fields_with_labels_reach_the_players_whom_they_name():
    data = {"edge_index": torch.tensor([[0, 1], [1, 2]]), "r": {"c": 6.0, "a": 4.0, "b": 5.0}}
    for cost in (pd.Series({"c": 3, "a": 1, "b": 2}), pd.DataFrame([3, 1, 2], list("cab"))):
        game = gne.interop.from_pyg(data | {"cost": cost}, labels=list("abc"))
        assert (game.cost.tolist(), game.r.tolist()) == ([1, 2, 3], [4, 5, 6])


@pytest.mark.parametrize("edges", [[[0, 1], [1, 2]], [[0, 0, 1], [1, 1, 2]]])
def test_a_table_of_pairs_reaches_the_edges_that_it_names(edges):
    by_pair = pd.Series({("c", "b"): 2.0, ("b", "a"): 1.0})
    data = {"edge_index": torch.tensor(edges), "x": torch.ones(3, 1), "effort": 3 * by_pair}
    game = gne.interop.from_pyg(data, influence=by_pair, labels=list("abc"))
    assert (game.player.tolist(), game.influence.tolist()) == ([1, 2], [1, 2])
    assert game.effort.tolist() == [3, 6] and game.dtype == torch.float32
