"""What a training loop hands to the layer: columns, NaN, fading rows and its last result."""

import pydoc
import warnings

import pytest
import torch
from games import assert_all_close, assert_close, build, random_game, with_effort

import torchgne as gne

R, r, ALPHA = random_game(0, 4)
SOLVERS = {
    "implicit": {},
    "tensors": {"backend": "torch"},
    "unrolled": {"method": "unrolled", "tol": 1e-4},
    "depth": {"method": "unrolled", "depth": 2, "proximal_steps": 2},
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("alpha", lambda game, x: gne.solve(game, x).u),
        ("beta", lambda game, x: gne.GNELayer()(game, beta=x).u),
        ("temperature", lambda game, x: gne.solve(game, 0.1, temperature=x).u),
        ("alpha", lambda game, x: gne.analysis.best_attention(game, r, x)[:, 0]),
        ("alpha", lambda game, x: gne.TrainableGame(game, x)().u),
    ],
)
def test_a_column_with_a_value_for_each_player_warns_and_stays_a_batch(name, call):
    with pytest.warns(UserWarning, match=rf"{name}\.squeeze") as caught:
        assert call(gne.Game(R, r), ALPHA[:, None]).shape == (4, 4)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_column_that_is_clearly_a_batch_does_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert gne.solve(gne.Game(R, r), ALPHA[:3, None]).u.shape == (3, 4)
        assert gne.solve(gne.Game(R, r.expand(4, 4)), ALPHA[:, None]).u.shape == (4, 4)
        gne.analysis.hysteresis(gne.Game(R, r), [0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize("name", ["R", "r", "effort", "alpha", "temperature", "init"])
def test_a_game_with_a_nan_or_an_infinity_fails_alone(name, solver):
    layout, poison = ("dense", torch.nan) if name in ("R", "init") else ("edges", torch.inf)
    given = {"R": R, "r": r, "effort": R + 1, "alpha": ALPHA, "temperature": r / 20, "init": r / 9}
    shared = {key: x.clone().requires_grad_() for key, x in given.items()}
    batch = torch.stack([given[name], given[name] * 1.1, given[name] * 1.2])
    batch[1].view(-1)[1] = poison if name != "alpha" else torch.nan

    def run(values, **options):
        x = shared | {name: values}
        game = with_effort(build(x.pop("R"), x.pop("r"), layout), x.pop("effort"))
        eq = gne.solve(game, **x, **solver, **options)
        leaves = list((shared | {name: values}).values())
        return eq, torch.autograd.grad(eq.u.sum() + eq.m.sum(), leaves, materialize_grads=True)

    eq, mixed = run(batch.requires_grad_(), throw=False)
    clean, expected = run(batch[::2].detach().requires_grad_())
    assert (eq.residual == torch.inf).tolist() == [False, True, False]
    assert not (eq.converged[1] or eq.runaway[1] or eq.u[1].any() or eq.m[1].any())
    assert_close(eq.u[::2], clean.u)
    mixed, place = list(mixed), list(given).index(name)
    assert not mixed[place][1].any()
    mixed[place] = mixed[place][::2]
    assert_all_close(mixed, expected, 1e-9)
    with pytest.raises(gne.GameError, match=r"must be finite.*game \[1\]"):
        run(batch)


def test_other_bad_input_is_refused_even_beside_a_nan():
    with pytest.raises(gne.GameError, match=r"not negative.*game \[1\]"):
        gne.solve(gne.Game(R, r), [[torch.nan], [-1.0]], throw=False)
    with pytest.raises(gne.GameError, match="not negative"):
        gne.Game(R, torch.stack([r * torch.nan, -r]))
    with pytest.raises(gne.GameError, match="r must be finite"):
        gne.nash(gne.Game(R, torch.stack([r * torch.nan, r])))


def test_a_nan_fails_alone_under_vmap():
    def total(returns):
        return gne.solve(gne.Game(R, returns), ALPHA, throw=False).u.sum()

    slopes = torch.func.vmap(torch.func.grad(total))(torch.stack([r, r * torch.nan]))
    assert_close(slopes, torch.stack([torch.func.grad(total)(r), 0 * r]))


def pairs(*couplings):
    return torch.tensor([[[1.0, c], [c, 1.0]] for c in couplings], dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": 15},
        {"depth": 25, "proximal_steps": 2, "history": True},
        {"depth": 25, "proximal": "point"},
        {"depth": 25, "temperature": 0.2},
    ],
)
@pytest.mark.parametrize("level", [{"alpha": 0.01}, {"beta": 1}])
def test_a_runaway_game_has_a_zero_gradient_and_spares_shared_inputs(level, options, dtype):
    def slopes(matrices):
        leaves = [x.to(dtype).requires_grad_() for x in (matrices, torch.tensor([1.0, 2.0]))]
        eq = gne.solve(gne.Game(*leaves), method="unrolled", throw=False, **level, **options)
        assert eq.u.isfinite().all()
        loss = eq.u.sum() + eq.m.sum() + (0 if eq.u_history is None else eq.u_history.sum())
        return torch.autograd.grad(loss, leaves)

    (to_R, to_r), alone = slopes(pairs(0.1, 1.5, 1e6)), slopes(pairs(0.1))
    assert not to_R[1:].any()
    assert_all_close([to_R[:1], to_r], alone, 1e-6)


def test_an_unrolled_game_that_is_too_slow_has_a_zero_gradient_even_if_all_fail():
    for couplings in ([0.999], [2.0, 3.0]):
        leaves = [x.requires_grad_() for x in (pairs(*couplings), torch.tensor(0.01))]
        game = gne.Game(leaves[0], 1.0)
        eq = gne.solve(game, leaves[1], method="unrolled", max_iter=3, throw=False)
        assert not any(slope.any() for slope in torch.autograd.grad(eq.u.sum(), leaves))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("scale", "others"), [("row", 1.0), ("row", 0.0), ("max", 0.0)])
def test_a_row_fades_to_zero_with_no_jump_and_a_finite_gradient(scale, others, dtype):
    weights = torch.cat([torch.logspace(-1, -37, 1801, dtype=dtype), torch.zeros(1, dtype=dtype)])
    influence = torch.stack([weights, weights, weights + others], -1).requires_grad_()
    game = gne.Game.from_edges([0, 0, 1], [1, 2, 2], influence, r=1.0, scale=scale)
    cost = game.cost[:, 0].detach()
    assert_close(cost[weights > 1e-8], 4 * weights[weights > 1e-8], 1e-6)
    assert cost[-1] == 1
    assert cost.diff().abs().max() < 0.05
    u = gne.solve(game, beta=1.5, temperature=0.1).u
    assert torch.autograd.grad(u.sum(), influence)[0].isfinite().all()


def test_small_units_are_not_mistaken_for_fading():
    game = gne.Game.from_edges([0, 1], [1, 0], [1e-12, 3e-12], scale="row")
    assert_close(game.cost, [2e-12, 6e-12], 1e-15)


def test_a_result_can_be_detached_and_moved(solver):
    history = {"history": True} if "method" in solver else {}
    eq = gne.solve(gne.Game(R, r), ALPHA.clone().requires_grad_(), **solver, **history)
    moved = eq.to("cpu", torch.float32, non_blocking=True)
    assert moved.u.requires_grad and not eq.detach().cpu().m.requires_grad
    assert (moved.m.dtype, moved.residual.dtype) == (torch.float32, torch.float32)
    assert (moved.converged.dtype, moved.iterations.dtype) == (torch.bool, torch.int64)
    assert moved.u_history is None if not history else moved.u_history.dtype == torch.float32
    assert eq.to("meta").converged.is_meta
    with pytest.raises(gne.GameError, match="floating-point"):
        eq.to(torch.int64)


def test_what_inference_mode_made_can_enter_a_training_step(solver, layout):
    def slope(game, start):
        alpha = ALPHA.clone().requires_grad_()
        return torch.autograd.grad(gne.solve(game, alpha, init=start, **solver).u.sum(), alpha)

    with torch.inference_mode():
        inferred = build(R.clone(), r.clone(), layout)
        earlier = gne.solve(inferred, ALPHA)
    game = build(R, r, layout)
    assert_all_close(slope(inferred, earlier), slope(game, gne.solve(game, ALPHA)), 1e-9)


@pytest.mark.parametrize("part", ["u", "m"])
def test_the_last_steps_result_starts_the_next_as_a_constant(solver, part):
    game, alpha = gne.Game(R, r), ALPHA.clone().requires_grad_()
    layer, last = gne.GNELayer(**SOLVERS["depth"]), gne.solve(game, alpha, **solver)
    getattr(last, part).sum().backward()
    starts = (last, last.u, last.detach())
    slopes = [torch.autograd.grad(layer(game, alpha, init=x).u.sum(), alpha)[0] for x in starts]
    assert_all_close(slopes[:2], slopes[2:] * 2, 0.0)


def test_blocks_in_a_chain_are_differentiated_as_one():
    game, layer = gne.Game(R, r), gne.GNELayer(**SOLVERS["depth"])

    def chain(alpha):
        first = layer(game, alpha)
        if alpha.requires_grad:
            torch.autograd.grad(first.u.sum(), alpha, retain_graph=True)
        return layer(game, alpha, init=first).u

    assert torch.autograd.gradcheck(chain, ALPHA.clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("member", [gne.solve, gne.Game, gne.GNELayer.forward, gne.fit_alpha])
def test_help_names_the_type_of_an_array_in_a_word(member):
    text = pydoc.plain(pydoc.render_doc(member))
    assert "Values" in text and "numpy._typing" not in text
