"""A device without float64, imitated on the CPU."""

import pytest
import reference
import torch
from games import as_matrix, assert_all_close, assert_close, build, noise, random_game, with_effort
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgne as gne
from torchgne._core import precision


class NoFloat64(TorchDispatchMode):
    """As on such a device, no operation may give a float64 tensor."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        assert all(getattr(x, "dtype", None) != torch.float64 for x in tree_leaves(result)), (
            function
        )
        return result


@pytest.fixture
def narrow(monkeypatch):
    """Call it to make float32 the working precision."""

    return lambda: monkeypatch.setattr(precision, "WITHOUT_FLOAT64", {"cpu"})


MODES = [{}, {"select": "greatest"}, {"beta": 2.5}, {"temperature": 0.1}]
MODES += [{"beta": 2, "temperature": 0.3}]


@pytest.mark.parametrize("options", MODES)
def test_32_small_games_converge_within_their_bound_and_keep_their_gradient(
    options, layout, method, narrow
):
    R, r, alpha = (x.float() for x in random_game(0, 6, batch=(32,), density=0.8))
    K = (0.4 * noise((6, 6))).exp().float()

    def run(dtype, **more):
        leaf, price = r.to(dtype).requires_grad_(), None if "beta" in options else alpha
        eq = gne.solve(with_effort(build(R.to(dtype), leaf, layout), K), price, **options, **more)
        return eq, torch.autograd.grad(eq.u.sum() + eq.m.square().sum(), leaf)

    exact, slope = run(torch.float64)
    narrow()
    eq, found = run(torch.float32, method=method)
    assert ((eq.u / exact.u - 1).abs().amax(-1) <= eq.residual).all()
    assert_close(eq.u, exact.u, 1e-5)
    assert_close(eq.m, exact.m, 0, 1e-4)
    assert_all_close(found, slope, 1e-3)


@pytest.mark.parametrize("name", ["homogeneous", "partisanship", "filling", "mighty"])
def test_the_papers_ties_hold(name, method, narrow):
    case = getattr(gne.cases, name)()
    u, m = reference.equilibrium(case.game.R, case.game.r, beta=case.beta)
    narrow()
    game = case.game.to(torch.float32).to_edges()
    eq = gne.solve(game, beta=case.beta, method=method)
    assert_close(eq.u, u, 1e-5)
    assert_close(as_matrix(game, eq.m), m, 0, 1e-5)


@pytest.mark.parametrize(("unit", "money"), [(1e-12, 1.0), (1e14, 1e-9), (1.0, 1e12)])
def test_units_do_not_matter(unit, money, method, narrow):
    R, r, alpha = random_game(0, 6)
    u, m = reference.equilibrium(R, r, alpha)
    narrow()
    game = gne.Game((R * money).float(), (r * money * unit).float())
    price = (alpha * money * unit**2).float()
    eq = gne.solve(game, price, method=method)
    assert_close(eq.u, u * unit, 1e-5)
    assert_close(eq.m, m, 0, 1e-4)
    assert_close(gne.analysis.best_attention(game, eq.u, price), m, 0, 1e-4)


def test_failures_are_named(method, narrow):
    narrow()
    R = torch.tensor([[[1.0, c], [c, 1.0]] for c in (0.99, 1.0, 1e4)], requires_grad=True)
    eq = gne.solve(gne.Game(R, 1.0), beta=1, method=method, throw=False)
    assert eq.converged.tolist() == (~eq.runaway).tolist() == [True, False, False]
    assert_close(eq.u[0], 100, 1e-4)
    assert torch.autograd.grad(eq.u.sum(), R)[0].flatten(1).any(1).tolist() == [True, False, False]
    with pytest.raises(gne.ConvergenceError, match="rounding limits the error"):
        gne.solve(gne.Game(R[0], 1.0), beta=1, method=method, tol=1e-9, max_iter=50)


@pytest.mark.parametrize("level", [{"alpha": 0.1}, {"beta": [1.5, 1.0, 0.5], "temperature": 0.2}])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "unrolled", "proximal": "gradient"}, {"method": "unrolled", "depth": 20}],
)
def test_lists_and_numbers_never_become_float64(level, options, narrow):
    def solved():
        game = gne.Game.from_edges([0, 0, 1, 2], [1, 2, 2, 0], [1.0, 2.0, 0.5, 1.5], r=[6, 7.0, 5])
        return gne.solve(game, **level, **options).u

    exact = solved()
    narrow()
    with NoFloat64():
        found = solved()
    assert_close(found, exact, 1e-4)


def test_analysis_fitting_and_design_work(narrow):
    R, r, alpha = (x.float() for x in random_game(0, 5))
    seen = gne.fitting.simulate(gne.Game(R, r), alpha, temperature=0.4, trials=50).m.float()

    def run():
        game = gne.Game(R, r)
        eq = gne.solve(game, alpha)
        return [
            gne.brne(game, eq.m, dynamics="jacobi"),
            gne.implied_alpha(game, eq.m).low,
            gne.analysis.alpha_range(game)[1],
            gne.fit_alpha(game, seen, trials=50, shared=True, temperature=0.4).alpha,
            torch.tensor(gne.design_subsidy(game, alpha, 1.0, starts=1, steps=5).value),
        ]

    exact = run()
    narrow()
    assert_all_close(run(), exact, 5e-3)


def test_indices_alone_on_a_device_without_float64_give_a_float32_game(monkeypatch):
    monkeypatch.setattr(precision, "WITHOUT_FLOAT64", {"meta"})
    ends = torch.tensor([[0, 1], [1, 0]], device="meta")
    with NoFloat64():
        game = gne.Game.from_edges(*ends, num_players=2)
        assert game.dtype == game.cost.dtype == torch.float32
