"""Higher derivatives, forward mode, torch.func, compilation and low precision."""

import pytest
import torch
from games import assert_all_close, assert_close, build, gradients, probe, random_game
from torch import func, nn
from torch.autograd import gradcheck, gradgradcheck

import torchgne as gne

R, r, ALPHA = random_game(1, 4, density=0.8)
DEPTH = {"method": "unrolled", "depth": 2, "proximal_steps": 3, "response_steps": 2}
SOLVERS = {
    "exact": {"tol": 1e-13},
    "smooth": {"tol": 1e-13, "temperature": 0.3},
    "fixed depth": DEPTH,
    "smooth fixed depth": DEPTH | {"temperature": 0.3},
}


@pytest.fixture(params=SOLVERS)
def options(request):
    return SOLVERS[request.param]


@pytest.fixture(params=["alpha", "beta"])
def loss(request, layout, options):
    """A scalar function of one vector that scales every kind of input."""
    base = build(R, r, layout)

    def loss(x):
        weights = base.influence * (x[0] + x[1] * base.influence)
        game = base.replace(influence=weights, cost=base.cost * x[2], r=r + x[3] * r.flip(0))
        level = {"alpha": ALPHA * x[4]} if request.param == "alpha" else {"beta": 1.4 * x[4]}
        heat = {"temperature": 0.3 * x[5]} if "temperature" in options else {}
        return probe(game, gne.solve(game, **level, **options | heat)).sin()

    return loss


X = torch.tensor([1.0, 0.05, 1.1, 0.1, 1.0, 1.0], dtype=torch.float64)


def differences(function, x, step=1e-6):
    shifts = step * torch.eye(len(x), dtype=x.dtype)
    return torch.stack([(function(x + h) - function(x - h)) / (2 * step) for h in shifts])


def test_first_and_second_derivatives_pass_pytorchs_checks(loss):
    x = X.clone().requires_grad_()
    assert gradcheck(loss, x, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(loss, x, check_fwd_over_rev=True, fast_mode=True)


def test_torch_func_agrees_with_finite_differences(loss):
    slope = differences(loss, X)
    assert_all_close(
        [way(loss)(X) for way in (func.grad, func.jacrev, func.jacfwd)], [slope] * 3, 1e-6
    )
    bend = differences(lambda x: gradients(loss, x)[0], X)
    assert_all_close([func.hessian(loss)(X), func.jacfwd(func.jacfwd(loss))(X)], [bend] * 2, 1e-5)


def test_vmap_and_vmap_of_grad_agree_with_a_loop(loss):
    points = torch.stack([X, X * 1.1, X.sqrt()])
    assert_close(func.vmap(loss)(points), torch.stack([loss(x) for x in points]))
    looped = torch.stack([gradients(loss, x)[0] for x in points])
    assert_all_close([func.vmap(func.grad(loss))(points)], [looped], 1e-8)


def test_unrolling_to_a_tolerance_has_second_derivatives_and_explains_vmap(layout):
    game = build(R, r, layout)

    def total(method):
        return lambda alpha: probe(game, gne.solve(game, alpha, method=method))

    exact = func.hessian(total("implicit"))(ALPHA)
    ours = torch.autograd.functional.hessian(total("unrolled"), ALPHA)
    assert_all_close([ours, func.hessian(total("unrolled"))(ALPHA)], [exact] * 2, 1e-4)
    with pytest.raises(gne.GameError, match="depth"):
        func.vmap(total("unrolled"))(torch.stack([ALPHA, ALPHA * 2]))


class Model(nn.Module):
    def __init__(self, layout, temperature=None, **options):
        super().__init__()
        torch.manual_seed(0)
        self.layout, self.head = layout, nn.Linear(3, 2)
        temperature = nn.Parameter(torch.tensor(0.3)) if temperature is None else temperature
        self.layer = gne.GNELayer(temperature=temperature, **options)

    def forward(self, features):
        returns, price = self.head(features).exp().unbind(-1)
        eq = self.layer(build(R.float(), 4 * returns, self.layout), price / 4)
        return eq.u.square().sum() + eq.m.sum()


FEATURES = torch.linspace(-1, 1, 12).view(4, 3)


def value_and_gradients(model, call, features=FEATURES):
    value = call(features)
    return [value, *torch.autograd.grad(value, list(model.parameters()))]


def test_functional_call_reaches_the_layers_own_parameter(layout):
    model = Model(layout)
    slopes = func.grad(lambda p: func.functional_call(model, p, FEATURES))(
        dict(model.named_parameters())
    )
    assert slopes["layer.temperature"] != 0
    assert_all_close(slopes.values(), value_and_gradients(model, model)[1:], 1e-6)


# A fixed depth is traced step by step, so this one is short.
@pytest.mark.parametrize("solver", [{}, DEPTH | {"depth": 1, "temperature": 0.3}])
def test_a_compiled_model_gives_the_same_values(layout, solver):
    model = Model(layout, **solver)
    compiled = torch.compile(model, backend="aot_eager")
    for features in (FEATURES, FEATURES.flip(0)):
        ours, plain = (value_and_gradients(model, call, features) for call in (compiled, model))
        assert_all_close(ours, plain, 1e-5)


def test_autocast_does_not_lower_the_precision(layout, method):
    def run():
        leaf = r.float().requires_grad_()
        u = gne.solve(build(R.float(), leaf, layout), ALPHA, method=method).u
        return u, torch.autograd.grad(u.sum(), leaf)[0]

    with torch.autocast("cpu", torch.bfloat16):
        cast = run()
    assert cast[0].dtype == torch.float32
    assert_all_close(cast, run(), 1e-7)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_inputs_are_solved_in_full(layout, method, half):
    inputs = [x.to(half) for x in (R, r, ALPHA)]
    leaf = inputs[1].clone().requires_grad_()
    u = gne.solve(build(inputs[0], leaf, layout), inputs[2], method=method).u
    wide_leaf = inputs[1].double().requires_grad_()
    wide = gne.Game(inputs[0].double(), wide_leaf)
    exact = gne.solve(wide, inputs[2].double()).u
    assert u.dtype == torch.float32
    assert_close(u, exact, 1e-5)
    assert_close(
        torch.autograd.grad(u.sum(), leaf)[0],
        torch.autograd.grad(exact.sum(), wide_leaf)[0],
        0.01,
    )
