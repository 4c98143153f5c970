"""Effort per pair: known values, a convex solver, finite differences, and what carries it."""

import copy
import pickle

import networkx as nx
import numpy as np
import pytest
import reference
import torch
from games import (
    as_matrix,
    assert_close,
    build,
    complete,
    gradients,
    noise,
    probe,
    probe_weights,
    random_game,
    through_a_file,
    with_effort,
)
from scipy.optimize import linprog, minimize

import torchgne as gne

SOLVERS = [{"backend": "numba"}, {"backend": "torch"}, {"method": "unrolled"}]
MODES = [("alpha", 0.0), ("alpha", 0.4), ("beta", 0.0), ("beta", 0.4)]


def one_watcher(stakes, effort):
    """Player 0 has these stakes in players who watch nobody and invest 1."""
    others = torch.arange(1, len(stakes) + 1)
    return gne.Game.from_edges(0 * others, others, stakes, 1.0, 1.0, effort=effort)


@pytest.mark.parametrize("solver", SOLVERS)
def test_known_values(solver, layout):
    game = one_watcher([4.0, 3.0, 1.0], [8.0, 2.0, 1.0])
    assert_close(gne.solve(game, 4.5, **solver).m, [0, 1, 0.5], atol=1e-7)
    assert_close(gne.solve(game, beta=5, **solver).m, [0.25, 1, 1], atol=1e-7)
    effort = torch.ones(10, 10, dtype=torch.float64)
    effort[:, :2] = 0.5
    game = with_effort(build(*complete(10, 20, 25), layout), effort)
    eq = gne.solve(game, beta=3, **solver)
    assert_close(eq.u, [1.520772] * 2 + [1.557864] * 8, rtol=1e-6)
    assert_close(as_matrix(game, eq.m)[9], [1, 1] + [2 / 7] * 7 + [0], atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_attention_solves_the_quadratic_and_the_linear_program(seed):
    c, k = noise((2, 40), seed).exp().numpy()
    game, price, budget = one_watcher(c, k), 0.3 * c.sum(), 0.4 * k.sum()

    def cost(m):
        s = c @ (1 - m)
        return s**2 / 2 + price * k @ m, price * k - s * c

    found = minimize(cost, c * 0, jac=True, bounds=[(0, 1)] * 40, tol=1e-15)
    assert_close(gne.solve(game, price).m, found.x, atol=1e-5)
    assert_close(gne.solve(game, beta=budget).m, linprog(-c, [k], [budget], bounds=(0, 1)).x)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("name", "temperature"), MODES)
def test_values_and_the_gradient_in_effort_match_the_reference(name, temperature, solver, layout):
    R, r, alpha = random_game(2, 5)
    options = {name: alpha if name == "alpha" else 1.7, "temperature": temperature}
    effort, step = (0.5 * noise((5, 5))).exp(), 1e-6 * noise((5, 5), 1)

    def plain(effort):
        u, m = reference.equilibrium(R, r, **options, effort=effort)
        on_u, on_m = probe_weights(5)
        return u @ on_u.numpy() + np.sum(m * on_m.numpy())

    def loss(effort):
        game = with_effort(build(R, r, layout), effort)
        value = probe(game, gne.solve(game, **options, **solver))
        assert_close(value, plain(effort.detach()), rtol=1e-6)
        return value

    (grad,) = gradients(loss, effort)
    assert_close((grad * step).sum(), (plain(effort + step) - plain(effort - step)) / 2, rtol=1e-5)


@pytest.mark.parametrize(("name", "temperature"), MODES)
def test_second_and_forward_derivatives_reach_effort(name, temperature):
    R, r, alpha = random_game(2, 3)
    options = {name: alpha if name == "alpha" else 0.9, "temperature": temperature, "tol": 1e-13}

    def solve(effort):
        eq = gne.solve(gne.Game(R, r, effort=effort), **options)
        return eq.u, eq.m

    effort = (0.5 * noise((3, 3))).exp().requires_grad_()
    assert torch.autograd.gradcheck(solve, effort, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, effort, fast_mode=True)


def test_effort_goes_wherever_the_game_does():
    R, r, alpha = random_game(0, 5, density=0.7)
    effort = noise((5, 5)).exp()
    dense = gne.Game(R, r, effort=effort)
    edges = dense.to_edges()
    graph = nx.DiGraph()
    graph.add_nodes_from(range(5))
    for i, j in zip(edges.player.tolist(), edges.neighbor.tolist(), strict=True):
        graph.add_edge(i, j, weight=R[i, j].item(), hours=effort[i, j].item())
    expected = reference.equilibrium(R, r, alpha, effort=effort)[0]
    assert np.abs(expected / reference.equilibrium(R, r, alpha)[0] - 1).max() > 0.01
    for game in [
        edges.to_dense(),
        dense.to(torch.float32),
        dense.replace(r=r),
        copy.deepcopy(edges),
        pickle.loads(pickle.dumps(dense)),
        gne.Game.from_state_dict(through_a_file(edges.state_dict())),
        gne.Game.from_networkx(graph, cost=dense.cost, r=r, effort="hours"),
        gne.TrainableGame(edges, alpha=alpha).game,
        gne.interop.from_pyg(gne.interop.to_pyg(edges)),
    ]:
        assert_close(gne.solve(game, alpha).u, expected, rtol=1e-5)
    both = gne.solve(gne.collate([dense, gne.Game(R, r)]), alpha.repeat(2)).u
    assert_close(both, np.concatenate([expected, reference.equilibrium(R, r, alpha)[0]]))


@pytest.mark.parametrize(
    ("effort", "message"),
    [
        ([1.0, 0.0], "effort must be positive, but is 0 for player 0 and neighbor 2"),
        ([1.0, float("nan")], "effort must be finite"),
        ([1.0, 1.0, 1.0], r"effort must have shape \[\.\.\., 2\]"),
    ],
)
def test_bad_effort_is_named(effort, message):
    with pytest.raises(gne.GameError, match=message):
        one_watcher([1.0, 2.0], effort)
