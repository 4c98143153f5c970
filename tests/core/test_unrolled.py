"""What only the unrolled method offers."""

import numpy as np
import pytest
import reference
import torch
from games import (
    OperatorCounter,
    as_matrix,
    assert_all_close,
    assert_close,
    build,
    gradients,
    noise,
    probe,
    random_game,
    tipping_game,
    with_effort,
)
from scipy.optimize import brentq

import torchgne as gne
from torchgne._core.solvers.unrolled import checkpointing


def test_the_iterates_climb_from_no_attention_to_the_result(layout):
    R, r, alpha = random_game(0)
    eq = gne.solve(build(R, r, layout), alpha, method="unrolled", history=True)
    assert len(eq.u_history) == len(eq.m_history) == eq.iterations + 1
    assert_close(eq.u_history[0], r / R.diagonal())
    assert not eq.m_history[0].any()
    assert (eq.u_history[:5].diff(dim=0) > 0).all()
    assert torch.equal(eq.u_history[-1], eq.u)
    assert torch.equal(eq.m_history[-1], eq.m)


def test_a_fixed_depth_reports_its_true_error_and_does_not_raise(layout):
    R, r, alpha = random_game(0)
    game = build(R, r, layout)
    exact = gne.solve(game, alpha, tol=1e-12).u
    shallow = gne.solve(game, alpha, method="unrolled", depth=2)
    assert not shallow.converged
    assert shallow.iterations == 2
    assert_close(shallow.residual, (shallow.u / exact - 1).abs().max(), rtol=1e-6)
    assert gne.solve(game, alpha, method="unrolled", depth=60, proximal_steps=30).converged


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"temperature": 0.5},
        {"beta": 1.5},
        {"proximal": "point"},
        {"beta": 1.5, "proximal": "point"},
    ],
)
def test_at_a_fixed_depth_the_gradient_is_that_of_the_truncated_program(options, layout):
    R, r, alpha = random_game(2, 4)
    options = options if "beta" in options else {"alpha": alpha, **options}

    def block(R, r):
        game = build(R, r, layout)
        eq = gne.solve(game, method="unrolled", depth=2, proximal_steps=3, **options)
        return eq.u, eq.m

    assert torch.autograd.gradcheck(block, (R.requires_grad_(), r.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize(("proximal", "saving"), [("gradient", 20), ("point", 5)])
def test_checkpointing_saves_less_and_changes_no_gradient(monkeypatch, layout, proximal, saving):
    inputs, outcomes = random_game(0, 70), []
    for threshold in (0, 10**9):
        monkeypatch.setattr(checkpointing, "_CHECKPOINT_FROM_SLOTS", threshold)
        saved = []

        def loss(R, r, alpha, saved=saved):
            game = build(R, r, layout)
            with torch.autograd.graph.saved_tensors_hooks(
                lambda tensor: saved.append(tensor.numel()) or tensor, lambda tensor: tensor
            ):
                return probe(
                    game, gne.GNELayer("unrolled", depth=6, proximal=proximal)(game, alpha)
                )

        outcomes.append((gradients(loss, *inputs), sum(saved)))
    assert_all_close(outcomes[0][0], outcomes[1][0], 1e-12)
    assert outcomes[0][1] < outcomes[1][1] / saving


def test_too_few_rounds_raise():
    R, r, alpha = random_game(0)
    with pytest.raises(gne.ConvergenceError, match="3 unrolled rounds"):
        gne.solve(gne.Game(R, r), alpha, method="unrolled", max_iter=3)


# Plain loops, a player at a time, with the paper's matrix Lambda = c c^T / cost written out.


def projected(point, effort, beta):
    if beta >= effort.sum():
        return np.ones_like(point)
    ends = point.min() - 1, point.max()
    shift = brentq(lambda x: np.clip(point - x, 0, 1) @ effort - beta, *ends, xtol=1e-15)
    return np.clip(point - shift, 0, 1)


def accelerated_steps(x, c, effort, cost, alpha, _):
    Lambda, y, t = np.outer(c, c) / cost, x, 1.0
    for _ in range(3):
        gradient = Lambda @ (y - 1) + alpha * effort
        movable = np.where(gradient < 0, y < 1, y > 0) | ((y > 0) & (y < 1))
        lipschitz = np.linalg.norm(Lambda * np.outer(movable, movable), 2)
        z = np.clip(y - gradient / lipschitz, 0, 1) if lipschitz else y
        t = 1.0 if (y - z) @ (z - x) >= 0 else t
        t_next = (1 + np.sqrt(1 + 4 * t * t)) / 2
        x, y, t = z, np.clip(z + (t - 1) / t_next * (z - x), 0, 1), t_next
    return x


def projected_steps(x, c, effort, cost, beta, _):
    for length in (1, 2, 4):
        x = projected(x + length * (c / effort) / (c / effort).max(), effort, beta)
    return x


def price_point_step(x, c, effort, cost, alpha, count):
    eta = 4.0**count / (alpha * effort.mean())

    def moved(s):
        return np.clip(x + eta * (c * s / cost - alpha * effort), 0, 1)

    return moved(brentq(lambda s: (1 - moved(s)) @ c - s, 0, 2 * c.sum(), xtol=1e-15))


def budget_point_step(x, c, effort, cost, beta, count):
    return projected(x + 4.0**count * (c / effort) / (c / effort).max(), effort, beta)


def smooth_step(x, c, effort, cost, alpha, _):
    return reference.smooth_row(c, effort, 0.3, price=alpha * cost)


STEPS = {
    accelerated_steps: ("alpha", {}),
    projected_steps: ("beta", {}),
    price_point_step: ("alpha", {"proximal": "point"}),
    budget_point_step: ("beta", {"proximal": "point"}),
    smooth_step: ("alpha", {"temperature": 0.3}),
}


@pytest.mark.parametrize("spread", [0.0, 0.5])
@pytest.mark.parametrize("step", STEPS)
def test_every_iterate_at_a_fixed_depth_is_that_of_a_plain_loop(step, spread, layout):
    (R, r, alpha), (name, options) = random_game(4, 7, density=0.8), STEPS[step]
    K, level = (spread * noise(R.shape)).exp(), alpha if name == "alpha" else 2.5 * alpha.sqrt()
    game = with_effort(build(R, r, layout), K) if spread else build(R, r, layout)
    counts = {"depth": 5, "proximal_steps": 3, "response_steps": 2}
    eq = gne.GNELayer("unrolled", history=True, **counts, **options)(game, **{name: level})

    cost, W, K = R.diagonal().numpy(), (R - R.diag().diag()).numpy(), K.numpy()
    u, m = r.numpy() / cost, np.zeros_like(W)
    for count in range(5):
        for i, row in enumerate(W > 0):
            m[i, row] = step(m[i, row], (W[i] * u)[row], K[i, row], cost[i], level[i].item(), count)
        for _ in range(2):
            u = (r.numpy() + (m * W) @ u) / cost
        assert_close(eq.u_history[count + 1], u, 1e-11)
        assert_close(as_matrix(game, eq.m_history[count + 1]), m, 0, 1e-10)
    assert ((m > 0.01) & (m < 0.99)).any()


@pytest.mark.parametrize(
    ("options", "default"),
    [({}, "point"), ({"depth": 3}, "gradient"), ({"history": True}, "gradient")],
)
def test_the_papers_steps_are_the_default_where_the_iterates_are_the_result(options, default):
    R, r, alpha = random_game(0, 5)
    # Both kinds of step can end at the same attention to the last bit, but not with the same work.
    calls = {}
    for step in (None, "point", "gradient"):
        with OperatorCounter() as counter:
            gne.solve(gne.Game(R, r), alpha, method="unrolled", proximal=step, **options)
        calls[step] = counter.calls
    assert calls[None] == calls[default]
    assert calls["point"] != calls["gradient"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "unrolled", "proximal": "newton"}, "one of"), ({"proximal": "point"}, "needs")],
)
def test_a_wrong_proximal_step_is_refused(options, message):
    with pytest.raises(gne.GameError, match=f"proximal.*{message}"):
        gne.GNELayer(**options)


@pytest.mark.parametrize("name", ["alpha", "beta"])
@pytest.mark.parametrize("tied", [False, True])
def test_forty_point_steps_give_the_gradient_of_the_equilibrium(name, tied, layout):
    R, r, alpha = random_game(0, 40, density=0.5, tied=tied)
    K = torch.ones_like(R) if tied else (0.5 * noise(R.shape)).exp()

    def loss(R, r, K, level, **options):
        game = with_effort(build(R, r, layout), K)
        return probe(game, gne.solve(game, **{name: level}, **options))

    inputs, point = (R, r, K, alpha), {"method": "unrolled", "depth": 40, "proximal": "point"}
    found = gradients(lambda *x: loss(*x, **point), *inputs)
    assert_all_close(found, gradients(loss, *inputs), 1e-6)


@pytest.mark.parametrize("level", [{"alpha": 1.5}, {"beta": 0.5}])
@pytest.mark.parametrize("faint", [1.0, 1e-9])
def test_point_steps_resolve_a_near_tie_even_far_below_the_largest_stake(level, faint):
    game = gne.Game.from_edges([0] * 3, [1, 2, 3], [10, faint, faint * (1 + 1e-8)], 1.0, [1.0] * 4)
    level = {"alpha": 1.5 * faint**2} if "alpha" in level else {"beta": 1.5}
    for options in ({}, {"depth": 45, "proximal": "point"}):
        assert_close(gne.solve(game, method="unrolled", **level, **options).m, [1, 0, 0.5], 0, 1e-6)


def test_point_steps_keep_to_the_selected_equilibrium():
    R, r, alpha = tipping_game(5, 5, batch=(60,), density=0.8)
    game, layer = gne.Game(R, r), gne.GNELayer("unrolled", depth=60, proximal="point")
    least, greatest = (
        torch.tensor(reference.extremes(R.numpy(), r.numpy(), alpha.numpy(), select))
        for select in ("least", "greatest")
    )
    assert (greatest > 1.01 * least).any(-1).sum() > 30
    assert (layer(game, alpha).u <= least * (1 + 1e-9)).all()
    assert_close(layer(game, alpha, init=greatest).u, greatest)
    layer.select = "greatest"
    assert (layer(game, alpha).u >= greatest * (1 - 1e-9)).all()


@pytest.mark.parametrize("name", ["alpha", "beta"])
def test_the_papers_steps_still_run_to_a_tolerance(name, layout):
    def loss(R, r, level, **options):
        game = build(R, r, layout)
        return probe(game, gne.solve(game, **{name: level}, **options))

    inputs = random_game(0, 8)
    found = gradients(lambda *x: loss(*x, method="unrolled", proximal="gradient"), *inputs)
    assert_all_close(found, gradients(loss, *inputs), 1e-6)


@pytest.mark.parametrize("options", [{"proximal": "point"}, {"temperature": 0.4}])
def test_checkpointed_rounds_have_every_derivative(options, monkeypatch):
    monkeypatch.setattr(checkpointing, "_CHECKPOINT_FROM_SLOTS", 0)
    R, r, alpha = random_game(2, 4)

    def block(R, alpha):
        eq = gne.solve(build(R, r, "edges"), alpha, method="unrolled", depth=3, **options)
        return eq.u, eq.m

    inputs, checks = (R.requires_grad_(), alpha.requires_grad_()), {"fast_mode": True}
    assert torch.autograd.gradcheck(
        block, inputs, check_forward_ad=True, check_batched_grad=True, **checks
    )
    assert torch.autograd.gradgradcheck(block, inputs, **checks)
