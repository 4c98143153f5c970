"""A default, bounds and signs: the equilibrium, against a plain reference and a QP solver."""

import networkx as nx
import numpy as np
import pytest
import torch
from games import as_matrix, assert_close, build, complete, through_a_file
from general_games import KINDS, as_game, expected, general_games
from reference import general_iteration, signed_row
from scipy.optimize import minimize

import torchgne as gne

MODES = [("alpha", "least"), ("alpha", "greatest"), ("beta", "least")]


def assert_matches(eq, u, settled, tol=1e-8):
    assert settled.mean() > 0.95
    assert eq.converged.numpy()[settled].all()
    error = np.abs(eq.u.detach().numpy() - u).max(-1) / np.abs(u).max(-1).clip(1.0)
    assert (error[settled] <= tol).all(), np.flatnonzero((error > tol) & settled)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("level", "select"), MODES)
@pytest.mark.parametrize("kind", KINDS)
def test_both_solvers_reach_what_plain_sweeps_reach(kind, level, select, tied):
    if (kind, select) == ("free riding", "greatest"):
        with pytest.raises(gne.GameError, match="no equilibrium is above all"):
            gne.solve(as_game(general_games(kind, 2)), 0.1, select=select)
        return
    arrays = general_games(kind, 1000, tied=tied, coupling=0.9)
    game = as_game(arrays, "edges" if tied else "dense")
    u, settled = expected(arrays, level, select=select)
    for backend in ("numba", "torch"):
        options = {level: arrays[level], "select": select, "throw": False, "backend": backend}
        eq = gne.solve(game, **options)
        assert_matches(eq, u, settled)
        assert ((game.lower <= eq.u) & (eq.u <= game.upper)).all()


@pytest.mark.parametrize("temperature", [0.1, 1.5])
@pytest.mark.parametrize("level", ["alpha", "beta"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_same_with_smooth_attention(kind, level, temperature):
    arrays = general_games(kind, 60, tied=temperature > 1)
    u, settled = expected(arrays, level, temperature)
    for backend in ("numba", "torch"):
        options = {level: arrays[level], "throw": False, "backend": backend}
        assert_matches(gne.solve(as_game(arrays), temperature=temperature, **options), u, settled)


@pytest.mark.parametrize("options", [{}, {"temperature": 0.4}, {"proximal": "gradient"}])
@pytest.mark.parametrize("level", ["alpha", "beta"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_unrolled_method_reaches_it_too(kind, level, options):
    arrays = general_games(kind, 2 if "proximal" in options else 20, size=4, coupling=0.6)
    game, options = as_game(arrays, "edges"), options | {level: arrays[level]}
    eq = gne.solve(game, method="unrolled", **options)
    assert_matches(eq, *expected(arrays, level, options.get("temperature", 0.0)), tol=1e-7)
    implicit = gne.solve(game, **{k: v for k, v in options.items() if k != "proximal"})
    assert_close(eq.m, implicit.m, atol=1e-5)


@pytest.mark.parametrize("temperature", [0.0, 0.3])
@pytest.mark.parametrize("level", ["alpha", "beta"])
@pytest.mark.parametrize("tied", [False, True])
def test_attention_to_signed_stakes_is_the_plain_rule(tied, level, temperature, backend):
    # The first player watches eight others, each of whom invests 1.
    rng, count = np.random.default_rng(0), 400
    stakes, effort = rng.uniform(-3, 3, (count, 8)), rng.uniform(0.6, 2.4, (count, 8))
    levels = rng.uniform(0, 3, count) ** 2 * (rng.random(count) < 0.9)
    if tied:
        stakes, effort, levels = stakes.round(), effort.round(), levels.round()
    game = gne.Game.from_edges([0] * 8, range(1, 9), stakes, 1.0, 1.0, effort=effort, signed=True)
    eq = gne.solve(game, **{level: levels[:, None]}, temperature=temperature, backend=backend)
    name = "price" if level == "alpha" else "budget"
    rows = zip(stakes, effort, levels, strict=True)
    m = np.array([signed_row(c, k, temperature, **{name: x}) for c, k, x in rows])
    assert_close(eq.m, m, atol=1e-9)
    assert_close(eq.u[:, 0], 1 + (m * stakes).sum(-1), atol=1e-9)


@pytest.mark.parametrize("level", ["alpha", "beta"])
def test_no_qp_solver_finds_better_attention(level):
    rng = np.random.default_rng(1)
    for _ in range(60):
        c, k, x = rng.uniform(-3, 3, 6), rng.uniform(0.5, 2, 6), rng.uniform(0, 4)
        game = gne.Game.from_edges([0] * 6, range(1, 7), c, 1.0, 1.0, effort=k, signed=True)
        ours = gne.solve(game, **{level: x}).m.numpy()

        def objective(m, c=c, k=k, price=x * (level == "alpha")):
            s = (1 - m) @ c
            return s**2 / 2 + price * (k @ m), price * k - s * c

        within = {"type": "ineq", "fun": lambda m, k=k, x=x: x - k @ m}
        limits = {"bounds": [(0, 1)] * 6, "constraints": [within] if level == "beta" else []}
        best = minimize(objective, np.zeros(6), jac=True, method="SLSQP", tol=1e-13, **limits)
        assert objective(ours)[0] == pytest.approx(best.fun, abs=1e-7)
        assert level == "alpha" or k @ ours <= x + 1e-12


def path(influence, **more):
    return gne.Game.from_edges([0, 1, 1, 2], [1, 0, 2, 1], influence, 1.0, 1.0, signed=True, **more)


def test_reference_values(method):
    def solve(game, **options):
        return gne.solve(game, method=method, **options)

    row = gne.Game.from_edges([0] * 3, [1, 2, 3], [4.0, -3.0, 1.0], 1.0, 1.0, signed=True)
    assert_close(solve(row, alpha=1.0).m, [0.4375, 0, 0], 1e-7)
    assert_close(solve(row, beta=1.0).m, [0.5, 0, 0], 1e-7)
    trust = solve(gne.cases.partisanship().game.replace(default=6.0), beta=3)
    assert_close(trust.u[[0, 5]], [6.102941, 5.352941], 1e-6)
    assert_close(trust.m[[0, 0, 5, 5], [1, 5, 0, 6]], [0, 0.3, 0, 1 / 3], atol=1e-7)
    mandate = solve(gne.cases.homogeneous().game.replace(lower={1: 3, 2: 3}), beta=3)
    assert_close(mandate.u[[0, 2]], [3, 1.631579], 1e-6)
    assert_close(mandate.m[2, [0, 3]], [1, 1 / 7], 1e-7)
    assert_close(solve(path(-0.4, lower=0), alpha=0).u, [0.882353, 0.294118, 0.882353], 2e-6)
    assert_close(solve(path(-0.8, lower=0), alpha=0).u, [1, 0, 1], 1e-7)
    priced = solve(path(-0.4, lower=0), alpha=0.05)
    assert_close(priced.u, [1, 0.325, 1], 1e-7)
    assert_close(priced.m, [0, 0.84375, 0.84375, 0], atol=1e-7)


@pytest.mark.parametrize(
    "options", [{"alpha": 0.8}, {"beta": 0.5}, {"alpha": 0.8, "select": "greatest"}]
)
def test_features_that_change_nothing_give_the_papers_game(options, backend):
    game = gne.cases.two_players().game
    same = game.replace(lower=0.0, upper=np.inf, default=0.0, signed=True)
    assert_close(gne.solve(same, **options, backend=backend).u, gne.solve(game, **options).u)
    assert gne.solve(same, **options, backend=backend).unique is None


def test_a_neighbor_who_invests_just_the_default_is_not_watched(backend):
    game = gne.Game.from_edges([0, 0], [1, 2], 1.0, 0.3, [0.3, 0.1, 0.2], default=0.1 / 0.3)
    assert gne.solve(game, beta=2, backend=backend).m.tolist() == [0, 1]


def test_a_default_far_above_investment_costs_no_accuracy(backend):
    game = gne.Game(*complete(5, 5.0, 1.0), default=500.0)
    assert_close(gne.solve(game, 0.0, tol=1e-6, backend=backend).u, 1.0, rtol=1e-6)


def test_investment_that_cancels_to_zero_is_solved_along_a_chain(backend):
    # The third player's terms cancel, and everyone after depends on nothing else.
    ends = [2, 2, 3, 4, 5], [0, 1, 2, 3, 4]
    r = [0.3, 0.1, 0, 0, 0, 0]
    game = gne.Game.from_edges(*ends, [0.1, -0.3, 0.9, 0.9, 0.9], 1.0, r, signed=True)
    assert_close(gne.solve(game, 0.0, backend=backend).u, r, atol=1e-16)


def test_free_riding_too_strong_for_half_steps_is_solved(backend, method):
    game = gne.Game(*complete(12, 1.0, 1.0, influence=-0.5), signed=True)
    r = game.r.clone().requires_grad_()
    u = gne.solve(game.replace(r=r), 0.0, backend=backend, method=method, throw=False).u
    assert_close(u, 1 / 6.5, rtol=1e-7)
    if method == "implicit":
        inverse = torch.linalg.inv(2 * torch.eye(12) - game.R)
        assert_close(torch.autograd.grad(u[0], r)[0], inverse[0], rtol=1e-7)


def test_uniqueness_is_claimed_only_where_every_start_ends_alike():
    arrays = general_games("free riding", 300, coupling=1.6)
    arrays["lower"], arrays["upper"] = np.full((300, 6), -9.0), np.full((300, 6), 9.0)
    eq = gne.solve(as_game(arrays), arrays["alpha"], max_iter=500, throw=False)
    several, rng = np.zeros(300, bool), np.random.default_rng(0)
    for _ in range(4):
        start = rng.normal(0, 10, (300, 6))
        u, settled = general_iteration(arrays, start, 0.5, alpha=arrays["alpha"], sweeps=300)
        several |= settled & eq.converged.numpy() & (np.abs(u - eq.u.numpy()).max(-1) > 1e-6)
    assert several.any() and not eq.unique[several].any()
    weak = general_games("free riding", 300, coupling=0.5)
    assert gne.solve(as_game(weak), weak["alpha"]).unique.all()


def test_uniqueness_is_known_for_each_collated_game_and_is_stored():
    rivals = gne.Game([[1.0, -1.5], [-1.5, 1.0]], [1.0, 0.9], lower=0.0, signed=True)
    game = gne.collate([path(-0.4, lower=0), rivals])
    for options in ({"alpha": 0.0}, {"beta": 2.0}):
        eq = gne.solve(game, **options)
        assert_close(eq.u[3:], [1, 0])
        assert through_a_file(eq.detach().cpu()).unique.tolist() == [True, False]


@pytest.mark.parametrize("sign", [1, -1])
def test_runaway_in_either_direction_is_reported_unless_a_bound_stops_it(sign, backend):
    game = gne.Game(*complete(2, 1.0, sign, influence=1.001), signed=True)
    for options in ({"beta": 1}, {"alpha": 0.0}):
        assert gne.solve(game, **options, max_iter=200, throw=False, backend=backend).runaway
        stopped = game.replace(**{"upper" if sign > 0 else "lower": 50.0 * sign})
        assert_close(gne.solve(stopped, **options, backend=backend).u, 50 * sign)


@pytest.mark.parametrize("options", [{"beta": 1}, {"alpha": 0.0}])
def test_bounds_allow_several_equilibria_and_select_picks_one(options, backend):
    game = gne.Game(*complete(2, 1.0, 0.5, influence=2.0), lower=-3.0, upper=4.0, signed=True)
    assert_close(gne.solve(game, **options, backend=backend).u, -3.0)
    assert_close(gne.solve(game, **options, select="greatest", backend=backend).u, 4.0)


@pytest.mark.parametrize(("select", "u"), [("least", -3.0), ("greatest", 4.0)])
@pytest.mark.parametrize("r", [0.5, -0.5])
def test_a_fixed_depth_obeys_select_under_a_budget(r, select, u):
    game = gne.Game(*complete(2, 1.0, r, influence=2.0), lower=-3.0, upper=4.0, signed=True)
    eq = gne.solve(game, beta=1, select=select, method="unrolled", depth=5)
    assert eq.converged
    assert_close(eq.u, u)


def test_a_game_with_a_nan_bound_fails_alone(method):
    upper = torch.tensor([[1.0], [torch.nan]], dtype=torch.float64, requires_grad=True)
    game = gne.Game(*complete(3, 4.0, 8.0), lower=0.5, upper=upper.expand(2, 3))
    eq = gne.solve(game, 0.1, throw=False, method=method)
    assert eq.converged.tolist() == [True, False]
    assert torch.autograd.grad(eq.u.sum(), upper)[0].tolist() == [[3], [0]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"influence": -1.0}, "not negative.*signed=True"),
        ({"r": [1, -1]}, "r must .* for player 'b'.*signed=True"),
        ({"default": {"b": -1}}, "default must .* for player 'b'.*signed=True"),
        ({"lower": -1}, "lower must .*signed=True"),
        ({"lower": [0, 3], "upper": 2}, "lower must not be above upper.* 3 and 2 for player 'b'"),
        ({"upper": [np.nan, 1]}, "upper must be finite, but is nan for player 'a'"),
        ({"lower": np.inf}, "lower must be finite"),
        ({"default": [1, 2, 3]}, r"default must .* shape \[..., 2\]"),
        ({"signed": "yes"}, "signed must be True or False"),
    ],
)
def test_bad_values_are_refused_by_name(changes, message):
    with pytest.raises(gne.GameError, match=message):
        gne.Game.from_edges([0], [1], labels="ab").replace(**changes)


def test_every_way_to_copy_a_game_keeps_the_new_fields():
    arrays = general_games("free riding", 1)
    game = as_game({k: v if k == "kind" else v[0] for k, v in arrays.items()})
    eq = gne.solve(game, 0.2)
    copies = [game.to_edges(), game.to_edges().to_dense(), through_a_file(game), game.to("cpu")]
    copies += [gne.Game.from_state_dict(game.state_dict()), gne.TrainableGame(game, 0.2).game]
    for copy in copies:
        assert_close(gne.solve(copy, 0.2).u, eq.u)
        assert_close(as_matrix(copy, gne.solve(copy, 0.2).m), eq.m, atol=1e-8)
    plain = build(*complete(3, 4.0, 8.0), "edges")
    joined = gne.solve(gne.collate([game, plain]), 0.2).u
    assert_close(joined, torch.cat([eq.u, gne.solve(plain, 0.2).u]))
    assert game.state_dict()["format_version"] == 3


def test_networkx_attributes_give_bounds_to_the_nodes_that_have_them():
    graph = nx.Graph([("a", "b", {"weight": -1.0})])
    graph.nodes["b"]["cap"] = 0.25
    game = gne.Game.from_networkx(graph, upper="cap", signed=True)
    assert (game.cost.tolist(), game.upper.tolist()) == ([2, 2], [np.inf, 0.25])
    assert_close(gne.nash(game), [0.875, 0.25])


def test_a_trainable_game_has_an_equilibrium_whatever_its_parameters():
    arrays = general_games("free riding", 1)
    model = gne.TrainableGame(as_game(arrays, "edges"), beta=1.5)
    generator = torch.Generator().manual_seed(0)
    for _ in range(10):
        for parameter in model.parameters():
            parameter.data.normal_(0, 2, generator=generator)
        model().u.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    assert model.log_default_factor.grad.any() and model.log_lower_factor.grad.any()


def side_by_side(*parts):
    """R of complete graphs that do not touch, from the size and the influence of each."""
    return torch.block_diag(*(complete(size, 1.0, 1.0, w)[0] for size, w in parts))


def test_a_budget_obeys_select_where_full_attention_would_run_away(backend):
    R, options = side_by_side((3, 0.6), (2, 2.0)), {"beta": 1, "backend": backend}
    game = gne.Game(R, [1, 1, 1, 0, 0], upper={3: 1, 4: 1})
    assert_close(gne.solve(game, select="greatest", **options).u, [2.5, 2.5, 2.5, 1, 1])
    game = game.replace(r=[-1, -1, -1, 0.5, 0.5], lower={3: -1, 4: -1}, signed=True)
    assert_close(gne.solve(game, **options).u, [-2.5, -2.5, -2.5, -1, -1])


def test_a_saddle_that_sweeps_only_pass_is_not_returned(backend):
    game = gne.Game(side_by_side((2, -1.2)), [1 + 1e-11, 1], lower=0, signed=True)
    assert_close(gne.solve(game, 0.0, backend=backend).u, [1, 0])


def test_a_large_player_does_not_hide_that_small_ones_have_several_equilibria():
    game = gne.Game(side_by_side((2, -2.0), (1, 0.0)), [1, 0.9, 1e12], lower=0, signed=True)
    assert not gne.solve(game, 0.0).unique


def test_a_game_that_is_nearly_singular_in_an_uneven_direction_claims_no_accuracy(backend):
    game = gne.Game(side_by_side((3, -1 + 1e-8)), [1, 1 + 2e-15, 1], lower=0, signed=True)
    eq = gne.solve(game, 0.0, max_iter=200, throw=False, backend=backend)
    assert eq.residual > 1e-8


def test_a_default_that_swamps_the_digits_of_investment_is_reported(backend):
    game = gne.Game(side_by_side((2, 0.3)), 1.0, default=1e12)
    with pytest.raises(gne.ConvergenceError, match="rounding limits"):
        gne.solve(game, 0.0, backend=backend)
