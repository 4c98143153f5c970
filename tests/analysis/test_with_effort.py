"""The analyses follow a game's effort."""

import numpy as np
import pytest
import torch
from games import assert_close, complete, noise, random_game
from scipy.optimize import linprog, minimize

import torchgne as gne
from torchgne import analysis

R, r, ALPHA = random_game(0, 6, density=0.7)
COST = R.diagonal()
W, EFFORT = R - COST.diag(), noise((6, 6), seed=1).exp()
U, M = 1 + noise(6).abs(), noise((6, 6)).sigmoid() * (W > 0)


@pytest.fixture
def game(layout):
    dense = gne.Game(R, r, effort=EFFORT)
    return dense if layout == "dense" else dense.to_edges()


def on_edges(game, matrix):
    return matrix if game.is_dense else matrix[game.player, game.neighbor]


def test_attention_is_counted_in_neighbors_and_paid_for_in_effort(game):
    m = on_edges(game, M)
    assert_close(analysis.attention_paid(game, m), M.sum(1))
    assert_close(analysis.attention_received(game, m), M.sum(0))
    assert_close(analysis.attention_cost(game, m, ALPHA), ALPHA * (EFFORT * M).sum(1))
    at_one = -M - (1 - M).log()  # The integral of m / (1 - m).
    assert_close(analysis.attention_cost(game, m, ALPHA, 1.0), ALPHA * (EFFORT * at_one).sum(1))


def test_at_a_given_attention_effort_does_not_matter(game):
    assert_close(gne.brne(game, on_edges(game, M)), torch.linalg.solve(COST.diag() - M * W, r))


def test_the_certificate_at_a_price_is_what_a_numerical_search_gains(game):
    found = analysis.certificate(game, U, on_edges(game, M), ALPHA)
    stakes, prices, cost = (x.numpy() for x in (W * U, ALPHA[:, None] * EFFORT, COST))

    def objective(m, i):
        return ((1 - m) @ stakes[i]) ** 2 / (2 * cost[i]) + prices[i] @ m

    for i in range(6):
        best = minimize(objective, np.full(6, 0.5), (i,), bounds=[(0, 1)] * 6, tol=1e-14).fun
        assert found.attention[i] == pytest.approx(objective(M[i].numpy(), i) - best, abs=1e-6)


def test_a_budget_is_spent_in_effort(game):
    spent = (EFFORT * M).sum(1)
    beta = spent * torch.tensor([0.99, 1.01] * 3)
    found = analysis.certificate(game, U, on_edges(game, M), beta=beta)
    assert found.attention.isinf().tolist() == [True, False] * 3
    best = analysis.best_attention(game, U, beta=beta)
    unseen = [
        c.sum() + linprog(-c, k[None], [b], bounds=(0, 1)).fun
        for c, k, b in zip((W * U).numpy(), EFFORT.numpy(), beta.numpy(), strict=True)
    ]
    assert_close(gne.rbp(game, U, best), torch.tensor(unseen) ** 2 / (2 * COST), atol=1e-12)


def test_the_useful_range_of_alpha(game):
    low, high = analysis.alpha_range(game)
    assert not gne.solve(game, high * 1.001).m.any()
    assert gne.solve(game, high * 0.999).m.any()
    alone = r / COST
    unseen = (2 * COST * gne.rbp(game, alone, analysis.best_attention(game, alone, low))).sqrt()
    assert (unseen <= 0.01 * (W @ alone) * (1 + 1e-9)).all()
    assert_close(analysis.alpha_range(game.replace(effort=4 * game.effort)).low, low / 4)


def test_effort_moves_the_trap():
    game = gne.cases.tipping().game.replace(effort=4.0)
    trap = analysis.find_trap(game, [[1.25 / 4], [1.25]])
    assert trap.exists.tolist() == [True, False]
    curve = analysis.hysteresis(game, [0.5 / 4, 1.25 / 4])
    assert_close(curve.rising[1], 2.5)


def test_a_start_cannot_hide_the_trap():
    game, alpha, _ = gne.cases.tipping()
    with pytest.raises(gne.GameError, match="takes no init"):
        analysis.find_trap(game, alpha, init=1.25)


def test_the_closed_form_with_a_common_effort():
    game = gne.Game(*complete(10, 20, 25), effort=2.0)
    closed = analysis.homogeneous(10, 20, 1, 25, beta=3 / 2)
    assert_close(gne.solve(game, beta=3).u, closed.u)
    assert analysis.certificate(game, closed.u, closed.m, closed.alpha / 2).gain < 1e-12


def test_algorithm_one_takes_a_price_for_each_neighbor():
    stakes, effort = np.array([4.0, 3.0, 1.0]), np.array([8.0, 2.0, 1.0])
    found = analysis.form_attention(np.outer(stakes, stakes), 4.5 * effort)
    assert_close(found.m, [0, 1, 0.5], atol=1e-6)
