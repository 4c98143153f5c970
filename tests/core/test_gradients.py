"""Implicit against unrolled against finite differences."""

import numpy as np
import pytest
import reference
import torch
from games import (
    assert_all_close,
    assert_close,
    build,
    complete,
    gradients,
    noise,
    probe,
    probe_weights,
    random_game,
    tipping_game,
)

import torchgne as gne

MODES = [("alpha", 0.0), ("alpha", 0.4), ("beta", 0.0), ("beta", 0.4)]


def loss_of(layout, name, **options):
    def loss(R, r, level, temperature=0.0):
        game = build(R, r, layout)
        return probe(game, gne.solve(game, **{name: level}, temperature=temperature, **options))

    return loss


def inputs_for(name, temperature, seed=0, **shape):
    R, r, alpha = random_game(seed, **shape)
    level = alpha if name == "alpha" else 0.3 + noise(alpha.shape).abs()
    return [R, r, level] + ([torch.tensor(temperature).double()] if temperature else [])


@pytest.mark.parametrize(("name", "temperature"), MODES)
def test_gradients_match_finite_differences_of_the_reference(name, temperature, layout, method):
    inputs = inputs_for(name, temperature, size=6)

    def plain(R, r, level, heat=0.0):
        u, m = reference.equilibrium(R, r, **{name: level}, temperature=float(heat))
        on_u, on_m = probe_weights(6)
        return u @ on_u.numpy() + np.sum(m * on_m.numpy())

    for k, grad in enumerate(gradients(loss_of(layout, name, method=method), *inputs)):
        step = 1e-6 * noise(inputs[k].shape, k)
        up, down = ([x + sign * step if x is inputs[k] else x for x in inputs] for sign in (1, -1))
        assert_close((grad * step).sum(), (plain(*up) - plain(*down)) / 2, rtol=1e-5)


@pytest.mark.parametrize(("name", "temperature"), MODES)
@pytest.mark.parametrize("tied", [False, True])
def test_unrolled_gradients_match_implicit_ones_on_30_players(name, temperature, tied):
    inputs = inputs_for(name, temperature, size=30, tied=tied)
    implicit = gradients(loss_of("dense", name), *inputs)
    assert_all_close(gradients(loss_of("dense", name, method="unrolled"), *inputs), implicit, 1e-5)
    assert_all_close(gradients(loss_of("edges", name), *inputs), implicit, 1e-7)


def test_gradients_at_the_greatest_equilibrium(method):
    R, r, alpha = tipping_game(1, 6)
    step = 1e-7 * noise(6)
    up, down = (reference.equilibrium(R, r, alpha + s, select="greatest")[0] for s in (step, -step))
    solve = gne.GNELayer(method, select="greatest")
    (grad,) = gradients(lambda alpha: solve(gne.Game(R, r), alpha).u.sum(), alpha)
    assert np.abs(up - down).max() > 0
    assert_close(grad @ step, (up - down).sum() / 2, rtol=1e-5)


def test_a_tie_moves_as_one_block(layout, method):
    # With d = 20, u solves 11 u^2 - 25 u + 20 alpha = 0.
    game = build(*complete(10, 20, 25), layout)
    (grad,) = gradients(lambda alpha: gne.solve(game, alpha, method=method).u.mean(), 375 / 578)
    assert_close(grad, -20 / (22 * 25 / 17 - 25), rtol=1e-6)


def test_an_unwatched_neighbor_moves_a_player_who_has_a_marginal_one(method):
    def u_of_first(r):
        eq = gne.solve(gne.Game.from_edges([0, 0], [1, 2], 1.0, 1.0, r), 4.0, method=method)
        assert_close(eq.m, [0.5, 0], atol=1e-9)
        return eq.u[0]

    assert_close(gradients(u_of_first, [1.0, 2.0, 1.0])[0], [1, 2, 1], rtol=1e-6)


@pytest.mark.parametrize(("name", "temperature"), MODES)
def test_a_warm_start_at_the_solution_has_the_full_gradient(name, temperature, layout, method):
    inputs = inputs_for(name, temperature, size=5)
    start = gne.solve(gne.Game(*inputs[:2]), **{name: inputs[2]}, temperature=temperature)
    warm = gradients(loss_of(layout, name, method=method, init=start), *inputs)
    assert_all_close(warm, gradients(loss_of("dense", name), *inputs), 1e-5)


@pytest.mark.parametrize(("name", "temperature"), MODES)
@pytest.mark.parametrize("level", [0.0, 0.7, 50.0])
def test_gradients_are_finite_at_every_kink(name, temperature, level, layout, method):
    R, r, _ = random_game(0, 7, density=0.5, tied=True)
    R[0, 1:] = R[1:, 0] = r[2] = r[3] = 0
    R[3, :3] = R[3, 4:] = 0
    inputs = [R, r, level] + ([temperature] if temperature else [])
    grads = gradients(loss_of(layout, name, method=method), *inputs)
    assert all(grad.isfinite().all() for grad in grads)
    assert_close(grads[1][0], probe_weights(7)[0][0] / R[0, 0], rtol=1e-6)


def test_at_alpha_zero_the_gradient_is_that_of_the_linear_system(method):
    R, r, _ = random_game(1, 6, density=0.5)
    ours = gradients(lambda R, r: gne.solve(gne.Game(R, r), 0, method=method).u @ noise(6), R, r)

    def linear(R, r):
        return torch.linalg.solve(2 * R.diag().diag() - R, r) @ noise(6)

    assert_all_close(ours, gradients(linear, R, r), 1e-6)


@pytest.mark.parametrize("scale", [0.0, 1e-30, 1e30])
@pytest.mark.parametrize("size", [6, 140])
def test_gradients_scale_with_the_loss(scale, size, layout):
    inputs, loss = random_game(0, size, density=0.3), loss_of(layout, "alpha")
    scaled = gradients(lambda *x: scale * loss(*x), *inputs)
    for ours, plain in zip(scaled, gradients(loss, *inputs), strict=True):
        assert_close(ours, scale * plain, rtol=0, atol=1e-8 * scale * float(plain.abs().max()))


@pytest.mark.parametrize("which", range(3))
def test_any_one_input_may_require_grad(which, layout, method):
    inputs, loss = list(random_game(0, 5)), loss_of(layout, "alpha", method=method)
    (alone,) = gradients(lambda x: loss(*inputs[:which], x, *inputs[which + 1 :]), inputs[which])
    assert_close(alone, gradients(loss, *inputs)[which], atol=1e-12)


def test_a_temperature_parameter_is_trained_with_the_layer():
    R, r, alpha = random_game(0)
    layer = gne.GNELayer(temperature=torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64)))
    layer(gne.Game(R, r), alpha).u.sum().backward()
    up, down = (reference.equilibrium(R, r, alpha, temperature=t)[0] for t in (0.50001, 0.49999))
    assert_close(next(layer.parameters()).grad, (up - down).sum() / 2e-5, rtol=1e-6)


def test_a_large_sparse_gradient_matches_the_dense_one_near_instability():
    R, r, alpha = random_game(0, 120, coupling=0.999, density=0.05)
    inputs = (R, r, alpha * 1e-3)
    sparse, dense = (gradients(loss_of(layout, "alpha"), *inputs) for layout in ("edges", "dense"))
    assert_all_close([sparse[0] * (R > 0), *sparse[1:]], [dense[0] * (R > 0), *dense[1:]], 1e-6)
