"""The proofs, fallbacks and allowances that ordinary games never need."""

import numpy as np
import pytest
import torch
from games import assert_close, build, complete, gradients, noise, random_game, tipping_game
from reference import extremes, plain_iteration

import torchgne as gne
from torchgne._core.solvers.tensor import linear


@pytest.mark.parametrize(
    ("mode", "games"),
    [("least", [2801]), ("greatest", [35, 60, 306, 410]), ("branch", [11, 32, 45, 57])],
)
def test_newton_is_not_believed_where_it_jumps_to_another_smooth_equilibrium(mode, games, backend):
    R, r, alpha = tipping_game(11, 4, batch=(4000,), density=0.8)
    cost = R.diagonal(0, -2, -1)
    start = {
        "least": r / cost,
        "greatest": torch.linalg.solve(2 * cost.diag_embed() - R, r),
        "branch": r / cost * (1 + 1.5 * noise(r.shape).abs()),
    }[mode]
    R, r, alpha, start = (x[games] for x in (R, r, alpha, start))
    plain = [x.numpy() for x in (R, r, torch.ones_like(R), start, alpha)]
    u, settled = plain_iteration(*plain, temperature=0.1)
    options = {"init": start} if mode == "branch" else {"select": mode}
    assert settled.all()
    assert_close(gne.solve(gne.Game(R, r), alpha, temperature=0.1, backend=backend, **options).u, u)


def test_the_adjoint_is_solved_on_a_ring_that_is_too_long_for_a_krylov_method(backend):
    size, pull = 400, 0.99
    players = torch.arange(size)

    def first(r):
        ring = gne.Game.from_edges(players, players.roll(-1), pull, 1.0, r)
        return gne.solve(ring, beta=1, backend=backend).u[0]

    assert_close(gradients(first, torch.ones(size))[0], pull ** players.double() / (1 - pull**size))


def test_the_adjoint_falls_back_on_gcr_where_sweeps_would_take_millions(monkeypatch):
    R, r, _ = random_game(0, 12, coupling=0.99999)
    leaf = r.clone().requires_grad_()
    u = gne.solve(build(R, leaf, "edges"), 0.0, tol=1e-7, backend="torch").u
    monkeypatch.setattr(linear, "_MOST_BICGSTAB_STEPS", 0)
    u[0].backward()
    assert_close(leaf.grad, torch.linalg.inv(2 * R.diag().diag() - R)[0], rtol=1e-7)


def test_the_adjoint_is_solved_where_short_krylov_cycles_stall(backend):
    size, pull = 300, 0.4999
    links = torch.arange(size - 1)
    ends = torch.cat([links, links + 1]), torch.cat([links + 1, links])
    matrix = torch.eye(size, dtype=torch.float64).index_put(
        ends, torch.tensor(-pull, dtype=torch.float64)
    )

    def middle(r):
        return gne.solve(gne.Game.from_edges(*ends, pull, 1.0, r), 0.0, backend=backend).u[150]

    assert_close(gradients(middle, torch.ones(size))[0], matrix.inverse()[150], 0, atol=1e-7)


def test_the_residual_of_a_float32_game_counts_the_rounding_of_u(backend, layout):
    R, r = (x.float() for x in random_game(0, 6, batch=(20,))[:2])
    exact = torch.linalg.solve(2 * R.diagonal(0, -2, -1).diag_embed().double() - R, r.double())
    game = build(R, r, layout)
    eq = gne.solve(game, 0.0, tol=1e-7, backend=backend)
    error = (eq.u / exact - 1).abs().amax(-1)
    assert (error <= eq.residual).all()
    assert (eq.residual <= 1e-7).all()
    with pytest.raises(gne.ConvergenceError, match=r"rounding limits the error.*dtype"):
        gne.solve(game, 0.0, tol=1e-9, backend=backend)


def test_a_start_on_an_unstable_equilibrium_stays_and_one_beside_it_leaves(backend):
    game, middle = gne.Game([[1, 0.8], [0.8, 1]], 1), (1 - 0.2**0.5) / 0.4
    starts = middle * (1 + torch.tensor([[0.0], [1e-11], [-1e-11]], dtype=torch.float64))
    eq = gne.solve(game, 0.8, init=starts.expand(3, 2), backend=backend)
    assert_close(eq.u[:, 0], [middle, 5 - middle, 1])


def test_the_derivative_on_a_fold_is_refused_and_only_for_that_game(backend):
    alpha = torch.tensor([[0.8], [1.0]], dtype=torch.float64, requires_grad=True)
    game = gne.Game([[1, 0.8], [0.8, 1]], 1)
    eq = gne.solve(game, alpha.expand(2, 2), select="greatest", tol=1e-6, backend=backend)
    assert abs(eq.u[1, 0] / 2.5 - 1) <= eq.residual[1]
    (slope,) = torch.autograd.grad(eq.u[0, 0], alpha, retain_graph=True)
    assert_close(slope, [[-1.25 / 0.2**0.5], [0]], rtol=1e-5)
    with pytest.raises(gne.ConvergenceError, match="sits on a fold"):
        eq.u[1, 0].backward()


def test_players_who_could_sustain_each_other_without_returns_have_no_greatest(backend):
    game = gne.Game(*complete(3, 1.0, 0.0))
    assert_close(gne.solve(game, 1.0, backend=backend).u, 0)
    with pytest.raises(gne.ConvergenceError, match="no fully rational equilibrium"):
        gne.solve(game, 1.0, select="greatest", backend=backend)


def test_efforts_that_add_up_to_the_budget_but_for_rounding_are_all_bought(backend):
    assert 0.1 + 0.2 > 0.3
    game = gne.Game.from_edges(
        [0, 0, 0], [1, 2, 3], [3.0, 2.0, 1.0], 1.0, 1.0, effort=[0.1, 0.2, 1]
    )
    (slope,) = gradients(lambda beta: gne.solve(game, beta=beta, backend=backend).u[0], 0.3)
    assert_close(slope, 1.0)


def test_a_little_attention_is_not_lost_in_the_rounding_of_large_stakes(backend):
    game = gne.Game.from_edges([0], [1], 1.0, 1.0, [0.0, 1.0])
    eq = gne.solve(game, 3.0, temperature=0.02, backend=backend)
    assert_close(eq.u[0], 3.0**-50)


def test_the_kernels_logarithm_and_exponential_are_accurate_over_the_whole_range():
    # With attention all but nil, m = (c^2 / price)^(1 / t) to rounding.
    logits = torch.linspace(-700, -40, 997, dtype=torch.float64)
    for temperature in (1e-3, 0.05, 0.7):
        price = (-temperature * logits).exp()
        eq = gne.solve(
            gne.Game.from_edges([0], [1], 1.0, 1.0, 1.0), price[:, None], temperature=temperature
        )
        assert_close(eq.m[:, 0], np.exp(-np.log(price.numpy()) / temperature), rtol=1e-11)


def test_a_runaway_pair_is_found_at_once_beside_players_who_are_still_settling(backend):
    # The first pair grows by a thousandth a sweep, far too slowly to overflow.
    game = gne.Game.from_edges([0, 1, 2, 3], [1, 0, 3, 2], [1.001, 1.001, 0.999, 0.999], 1.0, 1.0)
    eq = gne.solve(game, beta=1, max_iter=100, throw=False, backend=backend)
    assert eq.runaway


def test_smooth_attention_is_called_runaway_only_after_a_thousandfold_growth(backend):
    eq = gne.solve(
        gne.Game(*complete(2, 1, 1, 1.01)), beta=1, temperature=1, throw=False, backend=backend
    )
    assert eq.runaway
    assert (eq.u > 1e3).all()


def test_the_rise_of_a_row_is_bounded_in_stake_per_effort(backend):
    R, r, alpha = tipping_game(7, 7, batch=(150,), density=0.7)
    effort = torch.full_like(R, 1 / 16)
    ours = gne.solve(gne.Game(R, r, effort=effort), 16 * alpha, select="greatest", backend=backend)
    heavy = gne.solve(gne.Game(R, r, effort=8.0), alpha / 8, select="greatest", backend=backend)
    expected = extremes(R.numpy(), r.numpy(), alpha.numpy(), "greatest")
    assert_close(ours.u, expected)
    assert_close(heavy.u, expected)


@pytest.mark.parametrize(("select", "side"), [("least", -1), ("greatest", 1)])
def test_rough_sweeps_never_pass_the_equilibrium_that_they_approach(select, side, backend):
    R, r, alpha = tipping_game(5, 5, batch=(300,))
    options = {"temperature": 0.3, "select": select, "backend": backend}
    limit = gne.solve(gne.Game(R, r), alpha, **options).u
    for sweeps in (1, 2, 3, 8):
        u = gne.solve(gne.Game(R, r), alpha, max_iter=sweeps, throw=False, **options).u
        assert (side * (u / limit - 1) > -1e-9).all()


def test_sweeps_are_damped_where_the_best_response_is_not_monotone():
    # With one neighbor a budget of 1 buys everything, so a full step would end at 1.5.
    game = gne.Game.from_edges([0], [1], 0.5, 1.0, 1.0)
    eq = gne.solve(game, beta=1, temperature=0.5, max_iter=1, throw=False, backend="numba")
    assert_close(eq.u, [1.25, 1])


def test_fully_rational_players_ignore_effort():
    game = gne.Game.from_edges([0, 0], [1, 2], [1.0, 0.5], 2.0, 2.0, effort=[1e300, 1e-300])
    r = game.r.clone().requires_grad_()
    u = gne.nash(game.replace(r=r))
    assert_close(u, [1.75, 1, 1])
    assert_close(torch.autograd.grad(u[0], r)[0], [0.5, 0.25, 0.125])


def test_an_edge_that_is_moved_into_another_collated_game_is_refused():
    game = gne.collate([gne.Game(*complete(2, 4, 1))] * 2)
    assert_close(gne.solve(game, 0.0).u, 1 / 3)
    game.neighbor[0] = 3
    with pytest.raises(gne.GameError, match="joins two of the games"):
        gne.solve(game, 0.0)


def test_the_adjoint_is_solved_on_a_chain_that_amplifies_against_the_order_of_sweeps():
    # No short Krylov cycle can reduce this residual, but as many plain sweeps as players end it.
    size, pull = 150, 1.1
    R = torch.eye(size).double() + torch.diag(torch.full((size - 1,), pull, dtype=torch.float64), 1)
    (slopes,) = gradients(lambda r: gne.solve(gne.Game(R, r), 0.0).u[0], torch.ones(size))
    assert_close(slopes, pull ** torch.arange(size).double(), rtol=1e-7)
