"""What every PyTorch module is expected to put up with."""

import copy
import gc
import itertools
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import reference
import torch
from games import (
    assert_all_close,
    assert_close,
    build,
    complete,
    gradients,
    probe,
    random_game,
    through_a_file,
)
from torch import nn

import torchgne as gne

R, r, ALPHA = random_game(1, 5, density=0.8)


def loss_of(layout, **options):
    def loss(R, r, alpha):
        game = build(R, r, layout)
        return probe(game, gne.solve(game, alpha, **options))

    return loss


def test_any_subset_of_the_inputs_may_require_grad(layout, method):
    loss = loss_of(layout, method=method)
    whole = gradients(loss, R, r, ALPHA)
    for wanted in itertools.product([False, True], repeat=3):
        leaves = [x.clone().requires_grad_(on) for x, on in zip((R, r, ALPHA), wanted, strict=True)]
        value = loss(*leaves)
        assert value.requires_grad == any(wanted)
        if any(wanted):
            found = torch.autograd.grad(value, list(itertools.compress(leaves, wanted)))
            assert_all_close(found, list(itertools.compress(whole, wanted)), 1e-7)


def test_a_shared_input_gets_the_sum_of_its_gradients(layout, method):
    loss, returns = loss_of(layout, method=method), torch.stack([r, r * 1.2, r.flip(0)])
    to_R, _, to_alpha = gradients(loss, R, returns, 0.7)
    each = [gradients(loss, R, row, 0.7) for row in returns]
    assert_all_close([to_R, to_alpha], [sum(g[k] for g in each) for k in (0, 2)], 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [0.0, 1e-30, 1e30])
def test_gradients_scale_with_the_loss(layout, method, scale, dtype):
    loss = loss_of(layout, method=method)
    plain, scaled = (
        gradients(lambda *x, k=k: k * loss(*(part.to(dtype) for part in x)), R, r, ALPHA)
        for k in (1.0, scale)
    )
    assert_all_close([g / (scale or 1) for g in scaled], [g * bool(scale) for g in plain], 1e-5)


@pytest.mark.parametrize("temperature", [0.0, 0.3])
@pytest.mark.parametrize("alpha", [0.0, 0.5])
def test_gradients_are_finite_at_ties_zero_stakes_and_lone_players(
    layout, method, alpha, temperature
):
    R, r = complete(6, 10.0, 12.0)
    R[4:], R[:, 5], r[4] = 0.0, 0.0, 0.0
    R[4, 4] = R[5, 5] = 10.0
    game = build(R, r, layout)

    def total(influence, r, alpha):
        changed = game.replace(influence=influence, r=r)
        return gne.solve(changed, alpha, method=method, temperature=temperature).u.sum()

    found = gradients(total, game.influence, r, alpha)
    assert all(g.isfinite().all() for g in found)
    assert_close(found[1][5], 0.1)
    tied = torch.tensor([1e-6] * 4 + [0, 0], dtype=torch.float64)
    up, down = (reference.equilibrium(R, r + h, alpha, None, temperature)[0] for h in (tied, -tied))
    assert_close(found[1][:4].sum(), (up - down).sum() / 2e-6, 1e-4)


def test_gradients_are_whole_after_a_warm_start_at_the_solution(layout, method):
    solution = gne.solve(build(R, r, layout), ALPHA)
    warm = gradients(loss_of(layout, method=method, init=solution), R, r, ALPHA)
    assert_all_close(warm, gradients(loss_of(layout), R, r, ALPHA), 1e-5)


def test_training_works_in_eval_mode_and_after_inference_mode(layout, method):
    layer, alpha = gne.GNELayer(method).eval(), ALPHA.clone().requires_grad_()
    game = build(R, r, layout)
    with torch.inference_mode():
        inferred = layer(game, ALPHA).u
        assert_close(layer(build(R, r, layout), ALPHA).u, inferred)
    probe(game, eq := layer(game, alpha)).backward()
    assert_close(eq.u, inferred)
    assert_all_close([alpha.grad], gradients(loss_of(layout), R, r, ALPHA)[2:], 1e-5)


def test_changes_between_calls_are_never_missed(method):
    layer, matrix = gne.GNELayer(method), nn.Parameter(R + 0.1)
    dense, optimizer = gne.Game(matrix, r), torch.optim.SGD([matrix], lr=0.01)
    for batch in (1, 3, 2):
        u = layer(dense, ALPHA.expand(batch, 5)).u
        assert_close(u, reference.equilibrium(matrix.detach(), r, ALPHA)[0], 1e-7)
        optimizer.zero_grad()
        (-u.sum() / 10).backward()
        optimizer.step()
    player, neighbor, weight = torch.tensor([0]), torch.tensor([1]), torch.ones(1).double()
    edges = gne.Game.from_edges(player, neighbor, weight, 2.0, [2.0, 4.0, 8.0])
    for change, first in [
        (lambda: None, 2),
        (lambda: weight.mul_(2), 3),
        (lambda: neighbor.add_(1), 5),
    ]:
        change()
        assert_close(layer(edges, 0.0).u[0], first, 1e-7)


@pytest.mark.parametrize("called", [False, True])
def test_games_and_layers_survive_copying_saving_and_casting(layout, called):
    game, layer = build(R, r, layout), gne.GNELayer(temperature=torch.tensor(0.25).double())
    if called:
        layer(game, ALPHA)
    restored = gne.GNELayer(temperature=torch.tensor(9.0).double())
    restored.load_state_dict(through_a_file(layer.state_dict()))
    copies = [
        copy.deepcopy((layer, game)),
        pickle.loads(pickle.dumps((layer, game))),
        (restored, gne.Game.from_state_dict(through_a_file(game.state_dict()))),
        (copy.deepcopy(layer).to(torch.float32), game.to("cpu", torch.float32)),
    ]
    expected = reference.equilibrium(R, r, ALPHA, temperature=0.25)[0]
    for other_layer, other_game in copies:
        eq = other_layer(other_game, ALPHA)
        assert eq.u.dtype == other_game.dtype
        assert_close(pickle.loads(pickle.dumps(eq)).u, expected, 1e-6)


@pytest.mark.parametrize(
    ("options", "calls"), [({}, 1000), ({"method": "unrolled", "depth": 2}, 50)]
)
def test_calls_leak_nothing_with_the_collector_off(layout, options, calls):
    layer, game = gne.GNELayer(**options), build(*random_game(0, 3)[:2], layout)

    def call():
        alpha = torch.tensor(0.5, requires_grad=True)
        eq = layer(game, alpha)
        (eq.u.sum() + eq.m.sum()).backward()
        return weakref.ref(alpha)

    def tensors():
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    call()
    gc.collect()
    gc.disable()
    try:
        before = tensors()
        assert not any(call()() is not None for _ in range(calls))
        assert tensors() == before
    finally:
        gc.enable()


def test_two_threads_share_a_layer_and_a_game(layout, method):
    layer, game = gne.GNELayer(method), build(R, r, layout)

    def slope(price):
        return gradients(lambda alpha: probe(game, layer(game, alpha)), ALPHA * price)[0]

    prices = [0.5, 0.7, 0.9, 1.1, 1.3, 1.5]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(slope, prices))
    assert_all_close(together, list(map(slope, prices)), 1e-12)


@pytest.mark.parametrize(
    "options", [{"beta": 1.5}, {"alpha": 0.7}, {"alpha": 0.7, "temperature": 0.3}]
)
def test_every_tensor_follows_the_games_device(layout, method, options):
    """With another default device, a tensor made without naming one cannot meet the game's."""

    def run(game):
        leaf = r.clone().requires_grad_()
        eq = gne.solve(game.replace(r=leaf), method=method, **options)
        return eq.u, torch.autograd.grad(eq.u.sum() + eq.m.square().sum(), leaf)[0]

    first, second = build(R, r, layout), build(R, r, layout)
    with torch.device("meta"):
        found = run(first)
    assert_all_close(found, run(second), 0.0)


def test_fitting_and_design_follow_the_games_device(layout):
    game = build(R, r, layout)
    m = gne.solve(game, ALPHA, temperature=0.3).m

    def run():
        plan = gne.design_subsidy(game, ALPHA, starts=1, steps=2)
        deal = gne.design_insurance(game, ALPHA, steps=2)
        return gne.fit_alpha(game, m).low, plan.subsidy, deal.premium

    with torch.device("meta"), torch.inference_mode():
        found = run()
    assert_all_close(found, run(), 0.0)
