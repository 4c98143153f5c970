"""Investment, gradients and units that span many orders of magnitude."""

import numpy as np
import pytest
import torch
from games import assert_close, build, noise, random_game, with_effort

import torchgne as gne

pytestmark = pytest.mark.filterwarnings("ignore:::torch")


def fading_game(seed, size=40):
    """A path with a few short chords, along which u falls by 30 orders; and a loss's gradient."""
    rng = np.random.default_rng(seed)
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    linked = (apart == 1) | ((apart == 2) & (rng.random((size, size)) < 0.1))
    W = linked * rng.uniform(0.05, 0.2, (size, size)) ** apart
    r, order = np.eye(size)[0], rng.permutation(size)
    W, r = W[order][:, order], r[order]
    return torch.tensor(W + np.eye(size)), torch.tensor(r), 10 ** rng.uniform(-15, 15, size)


def series(W, b):
    """``(I - W)^-1 b`` for W, b >= 0. Nothing is subtracted, so every entry is accurate."""
    total = b
    for _ in range(12):
        total, W = total + W @ total, W @ W
    return total


@pytest.mark.parametrize("seed", range(6))
def test_every_entry_of_a_gradient_is_right(seed, layout, backend):
    R, r, g = fading_game(seed)
    W, leaves = R - torch.eye(40), [R.clone().requires_grad_(), r.clone().requires_grad_()]
    u = series(W, r)
    assert u.max() / u.min() > 1e30
    for weights in (torch.tensor(g), 1 / u, (u == u.min()).double()):
        found = gne.solve(build(*leaves, layout), 0.0, backend=backend).u
        grad_R, grad_r = torch.autograd.grad(found @ weights, leaves)
        v = series(W.T, weights)
        assert_close(grad_r, v, rtol=1e-6)
        assert_close(grad_R[W > 0], v.outer(u)[W > 0], rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_every_entry_of_a_forward_and_a_second_derivative_is_right(seed, layout, backend):
    R, r, _ = fading_game(seed)
    W = R - torch.eye(40)
    u, more = series(W, r), W * noise(W.shape).abs()

    def investment(step, **options):
        return gne.solve(build(R + step * more, r, layout), 0.0, **options).u

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    first = series(W, more @ u)
    assert_close(torch.func.jvp(investment, (zero,), (zero + 1,))[1], first, rtol=1e-6)
    loss = investment(zero, backend=backend).log().sum()
    (slope,) = torch.autograd.grad(loss, zero, create_graph=True)
    second = 2 * series(W, more @ first)
    assert_close(torch.autograd.grad(slope, zero)[0], (second / u - (first / u) ** 2).sum(), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_gradient_of_smooth_attention_where_investment_fades(dtype, backend):
    links = torch.arange(19)
    ends = torch.cat([links, links + 1]), torch.cat([links + 1, links])

    def loss(influence, **options):
        game = gne.Game.from_edges(*ends, influence, 4.0, [1.0] + [0.0] * 19)
        return gne.solve(game, beta=1.0, temperature=1.0, **options).m.log().sum()

    ones = torch.ones(38, dtype=torch.float64)
    slope = (loss(ones * (1 + 1e-5), tol=1e-13) - loss(ones * (1 - 1e-5), tol=1e-13)) / 2e-5
    leaf = ones.to(dtype).requires_grad_()
    assert_close(torch.autograd.grad(loss(leaf, backend=backend), leaf)[0].sum(), slope, 1e-4)


@pytest.mark.parametrize("options", [{"temperature": 0.3}, {"select": "greatest"}])
@pytest.mark.parametrize(
    ("unit", "row", "effort"), [(1e-90, 1, 1), (1e150, 1, 1), (1e-45, 1, 1), (1, 1e-200, 1e90)]
)
@pytest.mark.parametrize(
    "how", [{"backend": "numba"}, {"backend": "torch"}, {"method": "unrolled"}]
)
def test_units_change_neither_the_result_nor_its_elasticities(how, unit, row, effort, options):
    R, r, alpha = random_game(0, 4, coupling=0.4)

    def outcome(unit, row, effort, **how):
        leaves = [
            x.requires_grad_() for x in (R * row, r * row * unit, alpha * row * unit**2 / effort)
        ]
        game = with_effort(build(*leaves[:2], "edges"), torch.full_like(R, effort))
        eq = gne.solve(game, leaves[2], **options, **how)
        grads = torch.autograd.grad((eq.u / unit).sum() + eq.m.sum(), leaves)
        return eq.u / unit, eq.m, *map(torch.mul, grads, leaves)

    for ours, theirs in zip(outcome(unit, row, effort, **how), outcome(1, 1, 1), strict=True):
        assert_close(ours, theirs, rtol=1e-5, atol=1e-6)


def test_each_game_and_each_part_of_one_may_have_its_own_units(backend):
    pair = gne.Game.from_edges([0, 1, 2, 3], [1, 0, 3, 2], 1.0, 4.0)
    units = torch.tensor([[1e-100] * 2 + [1] * 2, [1e200] * 4, [1e-200] * 4], dtype=torch.float64)
    assert_close(gne.solve(pair.replace(r=3 * units), 0.0, backend=backend).u, units)


@pytest.mark.parametrize(
    "game",
    [
        gne.Game([[1e-200]], 1e200),
        gne.Game(np.eye(2), [1e-150, 1.0]),
        gne.Game(torch.tensor([[1e30]]), torch.tensor([1e-30])),
    ],
)
def test_what_no_unit_can_hold_is_refused_with_the_range(game, backend):
    with pytest.raises(gne.GameError, match=r"out of range.*e[+-]"):
        gne.solve(game, 0.0, backend=backend)


def test_a_tiny_price_has_a_gradient_where_a_high_temperature_makes_it_matter(backend):
    game = gne.Game([[4.0, 1.0], [1.0, 4.0]], 4.0)

    def total(log_alpha):
        return gne.solve(game, log_alpha.exp(), temperature=100.0, backend=backend).u.sum()

    x = torch.tensor(-230.0, dtype=torch.float64, requires_grad=True)
    assert_close(
        torch.autograd.grad(total(x), x)[0], (total(x + 0.01) - total(x - 0.01)) / 0.02, 1e-4
    )
