"""What is refused, and what is odd but valid."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from games import assert_close, build, complete, random_game

import torchgne as gne

R, r = complete(3, 4, 2)
GAME = gne.Game(R, r, labels=["ann", "bob", "cy"])


def changed(tensor, index, value):
    copy = tensor.clone()
    copy[index] = value
    return copy


def edges(player, neighbor, influence=1.0, cost=(4, 4, 4)):
    return gne.Game.from_edges(player, neighbor, influence, cost, 1)


REFUSED = {
    "R must be finite.*player 1 and neighbor 2": lambda: gne.Game(changed(R, (1, 2), math.nan), r),
    "r must be finite.*player 2": lambda: gne.Game(R, changed(r, 2, math.inf)),
    "cost.*positive.*player 1": lambda: gne.Game(changed(R, (1, 1), 0), r),
    "R must.*not negative.*player 0 and neighbor 2": lambda: gne.Game(changed(R, (0, 2), -1), r),
    "r must.*not negative.*player 1": lambda: gne.Game(R, changed(r, 1, -1)),
    "signed matrix": lambda: gne.Game(2 * R.diag().diag() - R, r),
    r"R must have shape.*\[2, 3\]": lambda: gne.Game(R[:2], r),
    r"r must.*\[..., 3\]": lambda: gne.Game(R, r[:2]),
    "do not broadcast": lambda: gne.Game(R.expand(2, 3, 3), r.expand(4, 3)),
    "R must be real": lambda: gne.Game([["a"]], 1),
    r"neighbor\[1\] is 3.*out of range": lambda: edges([0, 1], [1, 3]),
    r"player\[0\] is -1": lambda: edges([-1], [1]),
    "self-loop.*both 2": lambda: edges([0, 2], [1, 2]),
    "player 0 and neighbor 1 is repeated": lambda: edges([0, 1, 0], [1, 0, 1]),
    "integer indices": lambda: edges([0.5], [1]),
    "player has 2 entries, but neighbor has 1": lambda: edges([0, 1], [1]),
    r"influence must have shape \[..., 1\]": lambda: edges([0], [1], [1, 2]),
    "influence must.*player 2 and neighbor 0": lambda: edges([0, 2], [1, 0], [1, -1]),
    "cost must be positive.*player 2": lambda: edges([0], [1], 1, [1, 1, -1]),
    "alpha must.*player 'bob'": lambda: gne.solve(GAME, [1, -1, 1]),
    "alpha must be finite": lambda: gne.solve(GAME, math.inf),
    r"beta must.*'cy' in game \[1\]": lambda: gne.solve(GAME, beta=[[1, 1, 1], [1, 1, math.nan]]),
    r"alpha must.*\[..., 3\]": lambda: gne.solve(GAME, [1, 1]),
    "not neither": lambda: gne.solve(GAME),
    "not both": lambda: gne.solve(GAME, 1, beta=1),
    "init must": lambda: gne.solve(GAME, 1, init=-1),
    "temperature must": lambda: gne.GNELayer(temperature=-1),
    "zero for everyone": lambda: gne.solve(GAME, 1, temperature=[0, 1, 1]),
    "method must be one of": lambda: gne.GNELayer("newton"),
    "select must be one of": lambda: gne.solve(GAME, 1, select="best"),
    "tol must be positive": lambda: gne.solve(GAME, 1, tol=0),
    "max_iter must": lambda: gne.solve(GAME, 1, max_iter=0),
    "need method='unrolled'": lambda: gne.solve(GAME, 1, depth=3),
    "must be a torchgne.Game": lambda: gne.solve(R, 1),
    "m must be between 0 and 1.*'ann' and neighbor 'cy'": lambda: gne.brne(
        GAME, changed(R * 0, (0, 2), 2)
    ),
    "r must.*player 'ann'": lambda: GAME.replace(r=[-1, 1, 1]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_names_its_cause(message):
    with pytest.raises(gne.GameError, match=message):
        REFUSED[message]()


@pytest.fixture(params=[0.0, 0.5])
def layer(request, method):
    return gne.GNELayer(method, request.param)


@pytest.mark.parametrize("level", [{"alpha": 1}, {"beta": 1}])
@pytest.mark.parametrize("size", [1, 3])
def test_players_without_edges_invest_alone(size, level, layout, layer):
    eq = layer(build(*complete(size, 4, 2, influence=0.0), layout), **level)
    assert_close(eq.u, 0.5)
    assert not eq.m.any()


@pytest.mark.parametrize("level", [{"alpha": 0}, {"alpha": 1}, {"beta": 1}])
def test_without_a_return_nobody_invests_or_looks(level, layout, layer):
    eq = layer(build(R, r * 0, layout), **level)
    assert not eq.u.any()
    assert not eq.m.any()


@pytest.mark.parametrize(("level", "m"), [({"alpha": 0}, 1), ({"beta": 7}, 1), ({"beta": 0}, 0)])
def test_attention_at_its_bounds(level, m, layer):
    eq = layer(build(R, r, "edges"), **level)
    assert_close(eq.m, m, atol=1e-8)
    assert_close(eq.u, 2 / (4 - 2 * m))


@pytest.mark.parametrize("level", [{"alpha": 0.0}, {"beta": 1.0}])
def test_investment_spreads_down_a_chain_of_players_with_no_return(level, layer):
    game = gne.Game.from_edges(range(1, 8), range(7), 0.5, 1.0, [1.0] + [0.0] * 7)
    assert_close(layer(game, **level).u, 0.5 ** torch.arange(8))


def test_an_empty_batch(layout, layer):
    returns = torch.zeros(0, 3, dtype=torch.float64, requires_grad=True)
    game = build(R, returns, layout)
    eq = layer(game, 1.0)
    assert eq.u.shape == (0, 3)
    assert eq.m.shape == ((0, 3, 3) if layout == "dense" else (0, 6))
    assert eq.converged.shape == (0,)
    assert torch.autograd.grad(eq.u.sum(), returns)[0].shape == (0, 3)


@pytest.mark.parametrize("convert", [torch.Tensor.long, torch.Tensor.numpy, torch.Tensor.tolist])
def test_integers_arrays_and_lists_are_solved_in_float64(convert):
    eq = gne.solve(gne.Game(convert(R), convert(r)), beta=convert(r / 2))
    assert eq.u.dtype == torch.float64
    assert_close(eq.u, 2 / 3, rtol=1e-12)


def test_a_python_number_loses_no_precision():
    assert gne.solve(gne.Game([[1.0]], 0.1), np.float64(0.3)).u.item() == 0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit, dtype, layout, layer):
    R, r, alpha = random_game(0, 6, density=0.7)
    plain = layer(build(R, r, layout), alpha)
    scaled = layer(build(R.to(dtype), (r * unit).to(dtype), layout), alpha * unit**2)
    assert_close(scaled.u, plain.u * unit, rtol=1e-8 if dtype == torch.float64 else 1e-5)
    assert_close(scaled.m, plain.m, atol=1e-7 if dtype == torch.float64 else 1e-4)


def test_networkx_arcs_point_from_the_player_to_the_neighbor():
    graph = nx.MultiDiGraph([("a", "b", {"weight": 2}), ("a", "b"), ("b", "b")])
    graph.add_node("c")
    with pytest.warns(UserWarning, match="1 self-loops"):
        game = gne.Game.from_networkx(graph)
    assert game.labels == ["a", "b", "c"]
    assert game.to_dense().R.tolist() == [[6, 3, 0], [0, 6, 0], [0, 0, 6]]
    assert_close(gne.nash(game), [1.5, 1, 1])


def test_a_bare_network_may_be_scaled_row_by_row():
    game = gne.Game.from_networkx(nx.star_graph(3), scale="row", coupling=0.25)
    assert game.cost.tolist() == game.r.tolist() == [12, 4, 4, 4]


def test_replace_keeps_the_rest(layout):
    game = build(R, r, layout)
    assert_close(gne.nash(game.replace(r=4)), 2)
    assert_close(gne.nash(game.replace(cost=6)), 0.5)
    assert_close(gne.nash(game.replace(influence=game.influence / 2)), 2 / 3)
    assert_close(gne.nash(game), 1)
