"""The rest of the paper."""

import numpy as np
import pytest
import reference
import torch
from games import as_matrix, assert_close, build, complete, gradients, noise, random_game
from scipy.integrate import quad
from scipy.optimize import minimize

import torchgne as gne
from torchgne import analysis

R, r, ALPHA = random_game(0, 6, density=0.7)
COST = R.diagonal()
W = R - COST.diag()
M = noise((6, 6)).sigmoid() * (W > 0)


def on_edges(game, matrix):
    return matrix if game.is_dense else matrix[game.player, game.neighbor]


@pytest.mark.parametrize("dynamics", [None, "jacobi", "gauss-seidel"])
def test_brne_and_its_gradient_solve_the_linear_system(dynamics, layout):
    game = build(R, r, layout)

    def ours(m):
        return gne.brne(game, on_edges(game, m), dynamics=dynamics)

    def linear(m):
        return torch.linalg.solve(COST.diag() - m * W, r)

    assert_close(ours(M), linear(M))
    assert_close(*(gradients(lambda m, f=f: f(m).sum(), M)[0] for f in (ours, linear)), rtol=1e-6)


def test_gauss_seidel_players_respond_in_turn(layout):
    game, u = build(R, r, layout), r / COST
    jacobi = analysis.best_responses(game, on_edges(game, M), 1)
    assert_close(jacobi, torch.stack([u, (r + (M * W) @ u) / COST]))
    for i in [*range(6)] * 2:
        u[i] = (r[i] + (M * W)[i] @ u) / COST[i]
    path = analysis.best_responses(game, on_edges(game, M), 2, dynamics="gauss-seidel")
    assert_close(path[2], u)


def test_dynamics_that_stop_short_raise():
    with pytest.raises(gne.ConvergenceError, match="jacobi"):
        gne.brne(gne.Game(R, r), M, dynamics="jacobi", max_iter=2)


def test_rbp_is_the_true_cost_above_a_fully_informed_response(layout):
    game = build(R, r, layout)
    m = on_edges(game, M)
    u = gne.brne(game, m)
    informed = -((r + W @ u) ** 2) / (2 * COST)
    assert_close(gne.rbp(game, u, m), analysis.true_cost(game, u) - informed)
    assert_close(analysis.perceived_cost(game, u, m), -COST * u**2 / 2)


@pytest.mark.parametrize("temperature", [0.0, 0.3, 1.0, 2.0])
def test_the_cost_of_attention_integrates_its_marginal_cost(temperature):
    effort = np.vectorize(lambda m: quad(lambda x: (x / (1 - x)) ** temperature, 0, m)[0])
    cost = analysis.attention_cost(gne.Game(R, r), M, ALPHA, temperature)
    assert_close(cost, ALPHA * torch.tensor(effort(M)).sum(-1), rtol=1e-7)


def test_smooth_attention_minimizes_rbp_plus_its_cost():
    game = gne.Game(R, r)
    eq = gne.solve(game, ALPHA, temperature=0.7)

    def total(m):
        return (gne.rbp(game, eq.u, m) + analysis.attention_cost(game, m, ALPHA, 0.7)).sum()

    assert_close(gradients(total, eq.m)[0], 0, atol=1e-8)


def test_the_homogeneous_closed_form():
    expected = (25 / 17, 1 / 3, 1.946367, 375 / 578, 25 / 11)
    assert analysis.homogeneous(10, 20, 1, 25, 3) == pytest.approx(expected, rel=1e-6)
    assert analysis.homogeneous(100, 20, 1, 25, 3).rational_u == np.inf
    assert analysis.homogeneous(3, 20, 1, 18, 7)[:3] == (1, 1, 0)
    with pytest.raises(gne.ConvergenceError, match="runaway"):
        analysis.homogeneous(100, 20, 1, 25, 20)


def test_assumption_one_is_checked_for_each_player(layout):
    check = analysis.check_assumption(build(*complete(3, [4, 2, 8], 1), layout))
    assert not check.holds
    assert check.coupling.tolist() == [0.5, 1, 0.25]
    assert analysis.check_assumption(build(R, r, layout)).holds


def test_the_mighty_are_the_critical_players():
    game = gne.cases.mighty().game
    critical = analysis.critical_players(game, gne.solve(game, beta=3).m, 4)
    assert [game.labels[i] for i in critical] == [5, 9, 10, 6]


@pytest.mark.parametrize("level", [{"alpha": ALPHA}, {"beta": 1.5}])
def test_best_attention_at_any_investment(level, layout):
    game, u = build(R, r, layout), 1 + noise(6).abs()
    plain = {name: np.asarray(value) for name, value in level.items()}
    expected = reference.attention(W.numpy(), COST.numpy(), u.numpy(), **plain)
    assert_close(as_matrix(game, analysis.best_attention(game, u, **level)), expected)


def test_the_certificate_is_what_a_numerical_search_gains(layout):
    game, u = build(R, r, layout), 1 + noise(6).abs()
    found = analysis.certificate(game, u, on_edges(game, M), ALPHA)
    for i, stakes in enumerate((W * u).numpy()):

        def objective(m, i=i, stakes=stakes):
            return ((1 - m) @ stakes) ** 2 / (2 * COST[i].item()) + ALPHA[i].item() * m.sum()

        best = minimize(objective, np.full(6, 0.5), bounds=[(0, 1)] * 6, tol=1e-14).fun
        assert found.attention[i] == pytest.approx(objective(M[i].numpy()) - best, abs=1e-6)
    floor = -((r + (M * W) @ u) ** 2) / (2 * COST)
    assert_close(found.investment, analysis.perceived_cost(gne.Game(R, r), u, M) - floor)
    assert found.gain == (found.attention + found.investment).max()


@pytest.mark.parametrize("level", [{"alpha": ALPHA}, {"beta": 1.5}])
def test_an_equilibrium_leaves_nothing_to_gain(level, layout):
    game = build(R, r, layout)
    eq = gne.solve(game, **level)
    assert analysis.certificate(game, eq.u, eq.m, **level).gain < 1e-12


def test_attention_over_budget_is_no_equilibrium():
    game = gne.Game(R, r)
    assert analysis.certificate(game, gne.nash(game), 1.0, beta=1).gain == np.inf


def test_the_useful_range_of_alpha(layout):
    game = build(R, r, layout)
    low, high = analysis.alpha_range(game)
    assert not gne.solve(game, high * 1.001).m.any()
    assert gne.solve(game, high * 0.999).m.any()
    eq = gne.solve(game, low)
    assert ((as_matrix(game, eq.m) * W) @ eq.u >= 0.99 * W @ eq.u).all()


@pytest.mark.parametrize("convex", [True, False])
def test_algorithm_one_finds_the_closed_form_on_a_rank_one_matrix(convex):
    stakes = np.array([3.0, 1.0, 2.0, 0.5])
    found = analysis.form_attention(np.outer(stakes, stakes) / 2, 2.5, convex=convex)
    assert_close(found.m, reference.exact_row(stakes, np.ones(4), price=5.0), atol=1e-7)


def test_algorithm_one_descends_to_a_critical_point_of_an_indefinite_matrix():
    Lambda, starts = gne.cases.indefinite_matrix(), noise((5, 9)).sigmoid()
    assert torch.linalg.eigvalsh(Lambda)[0] < 0
    m, path, objective = analysis.form_attention(Lambda, 100, init=starts)
    assert_close(objective, ((path / 2 - 1) @ Lambda * path + 100 * path).sum(-1))
    assert (objective.diff(dim=0) <= 1e-10).all()
    slope = (m - 1) @ Lambda + 100
    assert (slope[m > 0] < 1e-6).all()
    assert (slope[m < 1] > -1e-6).all()
    assert_close(analysis.form_attention(Lambda, 100, init=starts[2]).m, m[2])
    with pytest.raises(gne.GameError, match="negative eigenvalue"):
        analysis.form_attention(Lambda, 100, convex=True)
    with pytest.raises(gne.GameError, match="symmetric"):
        analysis.form_attention(Lambda.triu(), 100)
