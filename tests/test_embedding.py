"""Collating games, training them, and exchanging them with other libraries."""

import copy
import pickle
from types import SimpleNamespace

import networkx as nx
import pytest
import reference
import torch
from games import assert_close, build, noise, random_game
from test_module_habits import through_a_file
from torch.utils.data import DataLoader

import torchgne as gne


def with_a_lone_last_player(seed, size):
    R, r, alpha = random_game(seed, size)
    R[-1, :-1] = R[:-1, -1] = 0
    return R, r, alpha


@pytest.mark.parametrize("workers", [0, 2])
def test_games_of_different_sizes_pass_through_a_data_loader(layout, workers):
    parts = [with_a_lone_last_player(seed, size) for seed, size in enumerate([3, 6, 1, 4])]
    items = [{"game": build(R, r, layout), "alpha": alpha, "beta": 1} for R, r, alpha in parts]
    gne.solve(items[0]["game"], 1.0)
    found = []
    for batch in DataLoader(items, batch_size=2, collate_fn=gne.collate, num_workers=workers):
        assert batch["beta"].shape == batch["alpha"].shape
        found += gne.solve(batch["game"], batch["alpha"]).u.split(batch["game"].sizes)
    for u, part in zip(found, parts, strict=True):
        assert_close(u, reference.equilibrium(*part)[0])
    (bare,) = DataLoader([item["game"] for item in items], batch_size=4)
    assert bare.sizes == (3, 6, 1, 4)


@pytest.mark.parametrize("options", [{}, {"temperature": 0.3}, {"select": "greatest"}])
def test_a_collated_game_keeps_its_own_status_and_gradient(method, options):
    R, r, _ = random_game(0, 4)
    wild, r = gne.Game(*random_game(1, 3, coupling=2.0)[:2]), r.requires_grad_()
    game, alpha = gne.collate([(wild, 0.0), (gne.Game(R, r), 0.5), (wild, 0.0)])
    eq = gne.solve(game, alpha, method=method, throw=False, **options)
    assert eq.converged.tolist() == [False, True, False]
    alone = gne.solve(gne.Game(R, r), 0.5, **options).u
    assert_close(eq.u[3:7], alone, 1e-7)
    assert_close(*(torch.autograd.grad(u.sum(), r)[0] for u in (eq.u[3:7], alone)), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("frozen", [(), "cost", "influence", ("R", "alpha")])
def test_wild_steps_leave_a_trainable_game_valid_and_its_frozen_parts_alone(layout, frozen, dtype):
    R, r, alpha = random_game(0, 5, density=0.7)
    start = build(R, r, layout).to(dtype)
    model = gne.TrainableGame(start, alpha, frozen=frozen)
    assert_close(model().u, reference.equilibrium(R, r, alpha)[0], 1e-5)
    for seed, size in enumerate([1, 10, 1e6]):
        with torch.no_grad():
            for parameter in model.parameters():
                parameter += size * noise(parameter.shape, seed)
        assert gne.analysis.check_assumption(model.game).coupling.max() <= 0.99 + 1e-6
        assert model().converged
    for name in ("influence", "cost"):
        held = frozen == name or "R" in frozen
        assert torch.equal(getattr(model.game, name), getattr(start, name)) == held
    assert torch.equal(model.alpha, alpha.to(dtype)) == ("alpha" in frozen)


def test_a_trainable_game_learns_and_can_be_stored(layout):
    R, r, alpha = random_game(0, 5)
    target = gne.solve(gne.Game(R, r * 1.3), alpha).u
    model = gne.TrainableGame(build(R, r, layout), alpha, frozen=("R", "alpha"))
    gne.training.train(model, lambda: (model().u - target).square().sum(), lr=0.03, steps=150)
    assert_close(model.game.r, r * 1.3, 0.01)
    fresh = gne.TrainableGame(build(R, r, layout), 9 * alpha, frozen=("R", "alpha"))
    fresh()
    fresh.load_state_dict(through_a_file(model.state_dict()))
    for other in (fresh, pickle.loads(pickle.dumps(model)), copy.deepcopy(model).float()):
        assert_close(other().u, model().u, 1e-5)
    weights = dict(model.named_parameters())
    slope = torch.func.grad(lambda p: torch.func.functional_call(model, p, ()).u.sum())(weights)
    assert_close(slope["log_r_factor"], torch.autograd.grad(model().u.sum(), model.log_r_factor)[0])


def test_a_trainable_game_must_start_stable():
    with pytest.raises(gne.GameError, match=r"1\.5 times the cost for player 0"):
        gne.TrainableGame(gne.Game([[2.0, 3.0], [1.0, 2.0]], 1.0), beta=1)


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
