"""The implicit method under ``torch.compile`` and ``torch.export``, held against eager mode."""

import io
import subprocess
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from games import assert_close, build, noise, random_game, tipping_game
from general_games import as_game, general_games
from torch import func, nn
from torch.autograd import forward_ad
from torch.export import Dim
from torch.utils._python_dispatch import TorchDispatchMode

import torchgne as gne
from torchgne._core import tensors_of
from torchgne._core.solvers import dispatch, kernels

pytestmark = pytest.mark.filterwarnings("ignore:::torch")
FIELDS = ("u", "m", "converged", "residual", "iterations", "runaway")


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()
    # GNEConv needs this in PyTorch 2.6. In 2.13, fullgraph=True implies it.
    with torch._dynamo.config.patch(capture_dynamic_output_shape_ops=torch.__version__ < "2.13"):
        yield


def whole(function, backend="aot_eager", **options):
    return torch.compile(function, fullgraph=True, backend=backend, **options)


def leaves(*tensors):
    return [x.detach().clone().requires_grad_(x.is_floating_point()) for x in tensors]


def outcome(function, *inputs, weights=()):
    """The results, and the gradient of a mix of them in each input."""
    inputs = leaves(*inputs)
    results = function(*inputs)
    results = [results] if torch.is_tensor(results) else results
    results = [getattr(results, f) for f in FIELDS] if hasattr(results, "u") else list(results)
    loss = sum((x * noise(x.shape)).sum() for x in results if x.requires_grad)
    wanted = [*(x for x in inputs if x.requires_grad), *weights]
    return results + list(torch.autograd.grad(loss, wanted, materialize_grads=True))


def assert_same(program, function, *inputs, **more):
    found, expected = (outcome(f, *inputs, **more) for f in (program, function))
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-9, atol=1e-12)


def graph(size, count, seed=0):
    """Features, distinct edges between different nodes, and their weights."""
    pairs = (~torch.eye(size, dtype=torch.bool)).nonzero().T
    chosen = noise((pairs.shape[1],), seed).argsort()[:count]
    return noise((size, 3), seed), pairs[:, chosen], noise((count,), seed + 1).exp()


def untidy_graph(size, count):
    x, edge_index, weights = graph(size, count)
    edge_index[:, :3] = torch.tensor([[0, 0, 2], [1, 1, 2]])
    return x, edge_index, weights


class Model(nn.Module):
    """It builds its game in ``forward``, with an assumed cost."""

    def __init__(self):
        super().__init__()
        self.weight, self.layer = nn.Parameter(noise((3,))), gne.GNELayer(temperature=0.3)

    def forward(self, x, edge_index, weights):
        r = (x @ self.weight).exp()
        game = gne.Game.from_edges(edge_index[1], edge_index[0], weights, r=r, scale="row")
        return self.layer(game, 0.05).u


class Convolution(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight, self.conv = nn.Parameter(noise((3, 2))), gne.nn.GNEConv(0.7)

    def forward(self, x, edge_index, weights):
        return self.conv(x @ self.weight, edge_index, weights)


MODELS = pytest.mark.parametrize(("kind", "data"), [(Model, graph), (Convolution, untidy_graph)])


def exported(model, inputs, **options):
    nodes, edges = Dim("nodes"), Dim("edges")
    shapes = ({0: nodes}, {1: edges}, {0: edges})
    return torch.export.export(model, inputs, dynamic_shapes=shapes, **options)


@MODELS
def test_a_model_compiles_to_one_graph_for_every_network(kind, data):
    model = kind()
    compiled = whole(model, dynamic=True)
    assert_same(compiled, model, *data(6, 14), weights=[model.weight])
    with torch._dynamo.config.patch(error_on_recompile=True):
        assert_same(compiled, model, *data(9, 31), weights=[model.weight])


def test_the_default_backend_too():
    model, (x, *edges) = Convolution(), untidy_graph(6, 14)
    compiled = whole(model, "inductor")
    assert_same(compiled, model, x, *edges, weights=[model.weight])
    with pytest.raises((gne.GameError, RuntimeError), match="create_graph"):
        with_penalty(lambda x: compiled(x, *leaves(*edges)).sum(), x)


@MODELS
@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_model_is_saved_loaded_and_trained(kind, data, strict):
    model, inputs = kind(), data(9, 31)
    torch.export.save(exported(model, data(6, 14), strict=strict), file := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    for module in (loaded, model):
        module(*inputs).square().mean().backward()
        torch.optim.SGD(module.parameters(), lr=0.01).step()
    assert not torch.equal(loaded.weight, kind().weight)
    assert_same(loaded, model, *inputs)
    assert_same(whole(loaded), model, *inputs)


def test_another_process_runs_a_saved_program(tmp_path):
    model, inputs = Convolution(), untidy_graph(6, 14)
    torch.export.save(exported(model, inputs), tmp_path / "model.pt2")
    torch.save((inputs, model(*inputs)), tmp_path / "data.pt")
    program = (
        "import torch, torchgne; inputs, u = torch.load('data.pt');"
        "assert torch.allclose(torch.export.load('model.pt2').module()(*inputs), u)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def general(kind, layout):
    return as_game(general_games(kind, 2, coupling=0.5), layout)


def with_failures():
    """A game that is fine, one that runs away, and one with a NaN."""
    R, r, _ = random_game(0, 6, batch=(3,))
    R[1] += 9 * (R[1] - R[1].diag().diag())
    r[2, 1] = torch.nan
    return gne.Game(R, r)


def collated():
    return gne.collate(
        [gne.Game(*random_game(k, 3, coupling=c)[:2]) for k, c in enumerate((0.5, 3))]
    )


CASES = {
    "price": (lambda: build(*random_game(0, 6)[:2], "edges"), "alpha", {"tol": 1e-5}),
    "float32": (lambda: general("bounds", "dense").to(torch.float32), "beta", {"max_iter": 99}),
    "smooth": (lambda: general("default", "edges"), "alpha", {"temperature": 0.3}),
    "greatest": (lambda: general("signed r", "dense"), "alpha", {"select": "greatest"}),
    "free riding": (lambda: general("free riding", "edges"), "beta", {"init": 1.0}),
    "sweeps": (lambda: general("signed r", "edges"), "beta", {"sweeps": 3}),
    "failures": (with_failures, "alpha", {"throw": False}),
    "collated": (collated, "alpha", {"throw": False, "select": "greatest"}),
    "huge": (lambda: gne.Game(random_game(0, 6)[0], 1e40), "beta", {}),
}


def case(name, backend):
    """A function of all of a game's tensors and a level, and those."""
    make, level, options = CASES[name]
    game = make()
    names = list(tensors_of(game))

    def solve(value, *tensors):
        changed = game.replace(**{name: tensors[k] for k, name in enumerate(names)})
        return gne.solve(changed, **{level: value}, **options, backend=backend)

    return solve, (0.7 + 0.1 * noise((6,)), *tensors_of(game).values())


@pytest.mark.parametrize("name", CASES)
def test_every_option_has_the_values_status_and_gradients_of_eager_mode(name, backend):
    solve, inputs = case(name, backend)
    assert_same(whole(solve), solve, *inputs)


class Calls(TorchDispatchMode):
    """Collects the calls of our operators."""

    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "torchgne":
            self.calls[function] = args
        return function(*args, **kwargs or {})


def test_every_operator_passes_opcheck():
    inputs = untidy_graph(6, 14)
    program = exported(Convolution(), inputs).module()
    with Calls() as seen:
        program(*inputs).sum().backward()
    assert len(seen.calls) == 5
    for operator, arguments in seen.calls.items():
        trained = operator is torch.ops.torchgne.solve.default
        arguments = [
            x.detach().requires_grad_(trained and x.is_floating_point())
            if torch.is_tensor(x)
            else x
            for x in arguments
        ]
        torch.library.opcheck(operator, arguments)


def test_the_backward_pass_does_not_solve_again(backend):
    R, r, alpha = leaves(*tipping_game(0, 6))
    u = whole(lambda: gne.solve(gne.Game(R, r), alpha, select="greatest", backend=backend).u)()
    with (
        mock.patch.object(dispatch, "find_equilibrium", side_effect=AssertionError),
        mock.patch.object(kernels.load(), "_find_equilibrium", side_effect=AssertionError),
        mock.patch.object(dispatch, "_attach", wraps=dispatch._attach) as on_tensors,
    ):
        u.sum().backward()
    assert r.grad.all() and on_tensors.called == (backend == "torch")


def test_a_trainable_game_and_a_temperature_that_is_learned(layout):
    R, r, alpha = random_game(0, 5)
    layer = gne.GNELayer(temperature=nn.Parameter(torch.tensor(0.3)))
    model = gne.TrainableGame(build(R, r, layout), alpha, layer=layer)
    compiled, program = whole(model), torch.export.export(model, ()).module()
    assert_close(program().u, model().u)
    assert_same(compiled, model, weights=list(model.parameters()))
    nn.init.zeros_(layer.temperature)
    assert_same(compiled, model, weights=list(model.parameters()))


def error_of(function, *inputs):
    with pytest.raises((gne.GameError, gne.ConvergenceError)) as caught:
        outcome(function, *inputs)
    return caught.type, str(caught.value).splitlines()[0]  # PyTorch 2.6 adds where it was.


@MODELS
def test_wrong_values_raise_the_errors_of_eager_mode(kind, data):
    model, (x, edges, weights) = kind(), data(6, 14)
    wrong = [(x * torch.nan, edges, weights), (x, edges + 1, weights), (x, edges, -weights)]
    wrong += [(x, edges * 0, weights)] * (kind is Model)
    for program in (whole(model), exported(model, (x, edges, weights)).module()):
        for inputs in wrong:
            assert error_of(program, *inputs) == error_of(model, *inputs)


def test_errors_name_the_players_and_failures_raise():
    def solve(R, r):
        return gne.solve(gne.Game(R, r, labels=["a", ("b", 1), 7]), 0.0).u

    R, r, _ = random_game(0, 3)
    compiled = whole(solve)
    for inputs in ((R, r * torch.tensor([1, -1, 1])), (torch.ones_like(R), r)):
        assert error_of(compiled, *inputs) == error_of(solve, *inputs)


def test_edges_that_change_in_place_are_seen():
    model, (x, edge_index, weights) = Model(), graph(6, 14)
    compiled = whole(model)
    for seed in range(3):
        edge_index.numpy()[:] = graph(6, 14, seed)[1].numpy()
        assert_close(compiled(x, edge_index, weights), model(x, edge_index, weights))


def test_what_cannot_be_traced_takes_a_graph_break():
    def solve(weights, edge_index):
        counted = gne.Game.from_edges(*edge_index, weights)
        from_arrays = gne.Game.from_edges(np.array([0, 1]), np.array([1, 0]), weights[:2])
        traced = gne.Game.from_edges(*edge_index, weights, num_players=6)
        return (
            gne.solve(counted, alpha).u,
            gne.solve(from_arrays, np.array([0.1, 0.2])).u,
            gne.solve(traced, 0.1, method="unrolled", depth=2).u,
            gne.nash(traced),
        )

    alpha, (_, edge_index, weights) = pd.Series(np.arange(6) / 50)[::-1], graph(6, 14)
    assert_same(torch.compile(solve, backend="aot_eager"), solve, weights, edge_index)


def test_the_graph_layer_also_compiles_in_pieces():
    model = Convolution()
    with torch._dynamo.config.patch(capture_dynamic_output_shape_ops=False):
        assert_same(torch.compile(model, backend="aot_eager"), model, *untidy_graph(6, 14))


def test_the_meta_device_gives_the_shapes():
    inputs = leaves(*(x.to("meta") for x in untidy_graph(6, 14)))
    u = Convolution().to("meta")(*inputs)
    assert u.shape == (6, 2) and torch.autograd.grad(u.sum(), inputs[0])[0].shape == (6, 3)


# No derivative is silently wrong


def by_duals(f, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(x, x.cos()))).tangent


def with_penalty(f, x):
    (x,) = leaves(x)
    (slope,) = torch.autograd.grad(value := f(x), x, create_graph=True)
    return torch.autograd.grad(value + slope.square().sum(), x)[0]


DERIVATIVES = {
    "grad": lambda f, x: func.grad(f)(x),
    "jvp": lambda f, x: func.jvp(f, (x,), (x.cos(),))[1],
    "hessian": lambda f, x: func.hessian(f)(x),
    "vmap of grad": lambda f, x: func.vmap(func.grad(f))(torch.stack([x, x / 2])),
    "duals": by_duals,
    "double backward": with_penalty,
}


class Loss(nn.Module):
    def __init__(self):
        super().__init__()
        self.game = build(*random_game(0, 4)[:2], "edges")

    def forward(self, x):
        return gne.solve(self.game.replace(r=x.exp()), 0.05, temperature=0.3).u.square().sum()


X = noise((4,)) / 4


@pytest.mark.parametrize("name", DERIVATIVES)
def test_an_exported_program_has_every_derivative(name):
    program, derivative = torch.export.export(Loss(), (X,)), DERIVATIVES[name]
    for module in (program.module(), program.run_decompositions().module()):
        assert_close(derivative(module, X), derivative(Loss(), X), 1e-7)


@pytest.mark.parametrize("name", ["grad", "jvp", "duals", "double backward"])
def test_a_derivative_taken_inside_a_compiled_function_is_right(name):
    loss, derivative = Loss(), DERIVATIVES[name]
    if name in ("duals", "double backward"):
        with pytest.raises(gne.GameError, match="only first derivatives"):
            torch.compile(derivative, backend="aot_eager")(loss, X)
    else:
        found = torch.compile(derivative, backend="aot_eager")(loss, X)
        assert_close(found, derivative(loss, X), 1e-7)


@pytest.mark.parametrize("name", DERIVATIVES)
@pytest.mark.parametrize("mix", ["of compiled", "of compiled export", "compiled, of export"])
def test_in_any_other_mix_a_derivative_is_right_or_raises(name, mix):
    derivative = DERIVATIVES[name]
    model = torch.export.export(Loss(), (X,)).module() if "export" in mix else Loss()
    if mix.startswith("of"):
        model = torch.compile(model, backend="aot_eager")
        model(X)
    else:
        derivative = torch.compile(derivative, backend="aot_eager")
    try:
        found = derivative(model, X)
    except (gne.GameError, RuntimeError) as error:
        assert "only first derivatives" in str(error)
    else:
        assert name != "duals"  # The default backend would have dropped the tangents.
        assert_close(found, DERIVATIVES[name](Loss(), X), 1e-7)
