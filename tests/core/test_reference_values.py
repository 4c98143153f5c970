"""Equilibria that are known in closed form or from the paper."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from games import as_matrix, assert_close, build, complete

import torchgne as gne

GROUPS = torch.tensor([0] * 5 + [1] * 10)
TWO_GROUPS = complete(15, 20, [40] * 5 + [25] * 10)


def by_group(values):
    return torch.tensor(values, dtype=torch.float64)[GROUPS]


def group_attention(table):
    return by_group(table)[:, GROUPS].fill_diagonal_(0)


def mighty_outcome():
    m = np.zeros((10, 10))
    m[:, [4, 8, 9]] = 1
    m[[4, 8, 9], 5] = 1
    np.fill_diagonal(m, 0)
    homes = np.arange(1, 11)
    u = np.linalg.solve(np.diag(20 + 3 * np.sin(homes)) - m, 15 + 2 * homes)
    np.testing.assert_allclose(u[[0, 9]], [1.012803, 2.195650], atol=5e-7)
    return torch.tensor(u), torch.tensor(m)


PAPER = {
    "homogeneous": (
        torch.full((10,), 25 / 17, dtype=torch.float64),
        (1 - torch.eye(10).double()) / 3,
    ),
    "partisanship": (by_group([40 / 17, 109 / 68]), group_attention([[0.75, 0], [0.6, 0]])),
    "filling": (by_group([65 / 21, 50 / 21]), group_attention([[1, 0.4], [1, 1 / 3]])),
    "mighty": mighty_outcome(),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", PAPER)
def test_the_papers_cases_in_any_order_of_players(name, dtype, layout, method):
    case, (u, m) = getattr(gne.cases, name)(), PAPER[name]
    order = torch.randperm(len(u), generator=torch.Generator().manual_seed(3))
    game = build(case.game.R[order][:, order].to(dtype), case.game.r[order].to(dtype), layout)
    eq = gne.solve(game, beta=case.beta, method=method)
    assert eq.u.dtype == eq.m.dtype == dtype
    assert_close(eq.u, u[order], rtol=1e-8 if dtype == torch.float64 else 1e-5)
    assert_close(as_matrix(game, eq.m), m[order][:, order], rtol=0, atol=1e-6)


def test_the_homogeneous_case_by_price(layout, method):
    game = build(*complete(10, 20, 25), layout)
    eq = gne.solve(game, 375 / 578, method=method)
    assert_close(eq.u, 25 / 17)
    assert_close(as_matrix(game, eq.m), PAPER["homogeneous"][1], rtol=1e-6)
    assert_close(gne.rbp(game, eq.u, eq.m), 1.946367, rtol=1e-6)
    assert_close(gne.nash(game), 25 / 11)


def test_partisanship_by_price_is_neither_least_nor_greatest(layout, method):
    game, alpha = build(*TWO_GROUPS, layout), by_group([625 / 289, 1301 / 578])
    least = gne.solve(game, alpha, method=method)
    assert_close(least.u, by_group([2, 1.25]))
    assert not least.m.any()
    greatest = gne.solve(game, alpha, method=method, select="greatest")
    assert_close(greatest.u, by_group([2.5, 1.772098]), rtol=1e-6)


def test_partisanship_by_price_is_an_unstable_equilibrium():
    game, alpha = gne.Game(*TWO_GROUPS), by_group([625 / 289, 1301 / 578])
    u, m = PAPER["partisanship"]
    assert gne.analysis.certificate(game, u, m, alpha).gain < 1e-14
    assert_close(gne.solve(game, alpha, init=u).u, u)
    assert_close(gne.solve(game, alpha, init=u * 0.999).u, by_group([2, 1.25]))
    assert_close(gne.solve(game, alpha, init=u * 1.001).u, by_group([2.5, 1.772098]), rtol=1e-6)


def test_the_least_equilibrium_beside_a_fold(layout, method):
    eq = gne.solve(build(*TWO_GROUPS, layout), 250 / 147, method=method)
    assert_close(eq.u, by_group([2.554908, 1.888727]), rtol=1e-6)


def test_on_a_fold_the_error_is_within_tol_and_there_is_no_derivative(layout):
    r = TWO_GROUPS[1].clone().requires_grad_()
    game = build(TWO_GROUPS[0], r, layout)
    eq = gne.solve(game, 250 / 147, select="greatest", tol=1e-6)
    assert (eq.u / PAPER["filling"][0] - 1).abs().max() <= eq.residual <= 1e-6
    with pytest.raises(gne.ConvergenceError, match="fold"):
        eq.u.sum().backward()


def test_on_a_fold_a_tol_beyond_rounding_is_refused(layout):
    with pytest.raises(gne.ConvergenceError, match=r"slow convergence.*fold"):
        gne.solve(build(*TWO_GROUPS, layout), 250 / 147, select="greatest")


def test_tipping(layout, method):
    game = build(gne.cases.tipping().game.R, 25.0, layout)
    assert_close(gne.solve(game, 1.25, method=method).u, 1.25)
    greatest = gne.solve(game, 1.25, method=method, select="greatest")
    assert_close(greatest.u, 2.5)
    assert_close(gne.analysis.attention_paid(game, greatest.m), 10, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "u"),
    [
        ({}, 1),
        ({"select": "greatest"}, (5 + math.sqrt(5)) / 2),
        ({"init": 1.38}, 1),
        ({"init": 1.39}, (5 + math.sqrt(5)) / 2),
        ({"init": 50.0}, (5 + math.sqrt(5)) / 2),
    ],
)
def test_two_players(options, u, layout, method):
    game = build(gne.cases.two_players().game.R, 1.0, layout)
    assert_close(gne.solve(game, 0.8, method=method, **options).u, u)


def test_two_players_stay_on_their_unstable_equilibrium():
    middle = (5 - math.sqrt(5)) / 2
    assert_close(gne.solve(gne.cases.two_players().game, 0.8, init=middle).u, middle)


def test_past_assumption_one(layout, method):
    game = build(*complete(100, 20, 25), layout)
    assert not gne.analysis.check_assumption(game).holds
    assert_close(gne.solve(game, beta=3, method=method).u, 25 / 17)
    with pytest.raises(gne.ConvergenceError, match="runaway"):
        gne.nash(game)


def test_one_neighbor_gets_sparse_max_attention(method):
    alpha = torch.linspace(0, 4, 9, dtype=torch.float64)[:, None]
    game = gne.Game.from_edges([0], [1], [1.5], [3.0, 2.0], [1.0, 4.0])
    assert_close(gne.solve(game, alpha, method=method).m, (1 - alpha * 3 / 3**2).relu(), atol=1e-9)


def test_full_attention_gives_katz_centrality(method):
    graph = nx.gnp_random_graph(25, 0.15, seed=1, directed=True)
    katz = nx.katz_centrality_numpy(graph.reverse(), alpha=0.12, normalized=False)
    game = gne.Game.from_networkx(graph, cost=1, r=1).replace(influence=0.12)
    assert_close(gne.solve(game, 0, method=method).u, [katz[node] for node in game.labels])
