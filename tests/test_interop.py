"""Conversions to and from other libraries."""

from types import SimpleNamespace

import networkx as nx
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
