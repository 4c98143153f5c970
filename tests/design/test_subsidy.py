"""Subsidies, against a closed form and against brute force."""

import networkx as nx
import numpy as np
import pytest
import reference
import scipy.optimize
import torch
from games import assert_close, build, noise, random_game

import torchgne as gne


def reference_value(R, r, objective="welfare", **attention):
    """The objective and u, by the plain reference."""
    u, m = map(np.asarray, reference.equilibrium(R, r, **attention))
    cost = R.diagonal().numpy()
    W, price = R.numpy() - np.diag(cost), np.asarray(attention.get("alpha", 0.0))
    values = {
        "welfare": (u * (r.numpy() + W @ u - cost * u / 2) - price * m.sum(1)).sum(),
        "investment": u.sum(),
        "rbp": (((1 - m) * W @ u) ** 2 / (2 * cost)).sum(),
    }
    return values[objective], u


def spend_of(spend, y, u):
    return float({"quadratic": y * y, "linear": y, "payout": y * u}[spend].sum())


@pytest.mark.parametrize("budget", [0.1, 50.0])
def test_full_attention_gives_the_plan_of_galeotti_golub_and_goyal(budget, layout):
    W = nx.to_numpy_array(nx.krackhardt_kite_graph()) * 0.15
    r = 1 + noise(10).abs()
    w, V = np.linalg.eigh(W)
    k, b = 1 / (2 * (1 - w) ** 2), V.T @ r.numpy()
    mu = scipy.optimize.brentq(
        lambda mu: ((k / (mu - k) * b) ** 2).sum() - budget, k.max() + 1e-9, 1e6
    )
    game = build(torch.from_numpy(W + np.eye(10)), r, layout)
    assert_close(gne.design_subsidy(game, 0.0, budget).subsidy, V @ (k / (mu - k) * b), 1e-3)


@pytest.mark.parametrize(
    ("spend", "objective", "mode"),
    [
        ("quadratic", "welfare", "alpha"),
        ("linear", "investment", "alpha"),
        ("payout", "welfare", "alpha"),
        ("quadratic", "investment", "beta"),
        ("linear", "rbp", "alpha"),
    ],
)
def test_no_plan_on_a_fine_grid_is_better(spend, objective, mode):
    R, r, alpha = random_game(2, 3, coupling=0.75)
    attention = {"alpha": alpha * 1.5} if mode == "alpha" else {"beta": 1.0}
    game, budget, sign = gne.Game(R, r), 2.0, -1 if objective == "rbp" else 1
    plan = gne.design_subsidy(game, budget=budget, objective=objective, spend=spend, **attention)
    value, u = reference_value(R, r + plan.subsidy, objective, **attention)
    assert plan.value == pytest.approx(value, rel=1e-7)
    assert spend_of(spend, plan.subsidy, torch.from_numpy(u)) <= budget
    assert all(sign * plan.value >= sign * other for other in plan.baselines.values())

    steps = torch.linspace(0, 1.1 if spend == "payout" else 2, 41, dtype=torch.float64)
    y = torch.cartesian_prod(steps, steps, steps)
    y = y[(y * y if spend == "quadratic" else y).sum(-1) <= budget + 1e-12]
    changed = game.replace(r=r + y)
    eq = gne.solve(changed, **attention, tol=1e-7, throw=False)
    paid = attention.get("alpha", 0) * eq.m.sum(-1)
    grid = {
        "welfare": -(gne.analysis.true_cost(changed, eq.u) + paid),
        "investment": eq.u,
        "rbp": -gne.rbp(changed, eq.u, eq.m),
    }[objective].sum(-1)
    allowed = eq.converged & (((y * eq.u).sum(-1) <= budget) | (spend != "payout"))
    assert sign * plan.value >= grid[allowed].max() - 1e-6


@pytest.mark.parametrize("mode", ["alpha", "beta"])
def test_a_campaign_is_as_good_as_any_split_between_two_players(mode):
    R, r, alpha = random_game(1, 3)
    level, sign = (alpha, -1) if mode == "alpha" else (torch.full((3,), 0.5).double(), 1)
    plan = gne.design_subsidy(
        gne.Game(R, r),
        budget=0.2,
        spend="linear",
        lever="attention",
        eligible=[0, 2],
        **{mode: level},
    )

    def value(y):
        return reference_value(R, r, **{mode: level + sign * torch.as_tensor(y)})[0]

    assert plan.subsidy[1] == 0
    assert plan.value == pytest.approx(value(plan.subsidy), rel=1e-7)
    assert plan.value >= max(value([y, 0, 0.2 - y]) for y in np.linspace(0, 0.2, 21)) - 1e-7


def test_a_groups_campaign_is_not_held_back_by_a_member_without_neighbors(layout):
    R, r = torch.tensor([[4.0, 1, 1], [1, 4, 1], [0, 0, 4]]), torch.full((3,), 4.0)
    options = {"beta": 0.5, "lever": "attention", "groups": [0] * 3, "spend": "linear"}
    plan = gne.design_subsidy(build(R, r, layout), None, 3.0, lambda eq: eq.u @ r, **options)
    assert_close(plan.subsidy, 1.0, 1e-4)


def test_both_methods_find_the_same_plan():
    R, r, alpha = random_game(0, 3)
    implicit, unrolled = (
        gne.design_subsidy(gne.Game(R, r), alpha, starts=1, method=method)
        for method in ("implicit", "unrolled")
    )
    assert_close(unrolled.subsidy, implicit.subsidy, 1e-3)


@pytest.mark.parametrize("spend", ["quadratic", "linear", "payout"])
def test_groups_caps_and_eligibility_hold_in_float32(spend):
    R, r, alpha = random_game(0, 6)
    plan = gne.design_subsidy(
        gne.Game(R.float(), r.float()),
        alpha,
        1.1,
        spend=spend,
        groups=list("aabbcc"),
        eligible=np.array([True] * 5 + [False]),
        cap=[0.1, 5, 5, 5, 5, 0],
        starts=1,
    )
    y = plan.subsidy
    assert y.dtype == plan.equilibrium.u.dtype == torch.float32
    assert y[0] == y[1] <= 0.1
    assert y[2] == y[3]
    assert y[5] == 0
    assert 1.099 < spend_of(spend, y.double(), plan.equilibrium.u.double()) <= 1.1


def test_the_baselines_are_what_they_say():
    game = gne.Game.from_networkx(nx.star_graph(3))
    plan = gne.design_subsidy(game, 0.05, 12.0, starts=1)
    assert_close(plan.baseline_subsidies["uniform"], 3**0.5)
    assert_close(plan.baseline_subsidies["degree"], [3, 1, 1, 1])
    attentive = gne.design_subsidy(game, 0.0, 12.0).subsidy
    assert_close(plan.baseline_subsidies["attentive"], attentive, 1e-3)
    for name, y in plan.baseline_subsidies.items():
        value, _ = reference_value(game.to_dense().R, game.r + y, alpha=0.05)
        assert plan.baselines[name] == pytest.approx(value, rel=1e-7)


def test_the_worst_tail_is_balanced_where_the_average_is_not():
    # Each of two lone players is worth a subsidy in one scenario only.
    game = gne.Game.from_edges([], [], cost=[[1.0, 1e9], [1e9, 2.0]], r=0.0)
    arguments = (game, 1.0, 3.0, "investment", "linear")
    assert_close(gne.design_subsidy(*arguments).subsidy, [3, 0])
    cautious = gne.design_subsidy(*arguments, cvar=0.5)
    assert_close(cautious.subsidy, [1, 2], 1e-3)
    assert cautious.value == pytest.approx(1, rel=1e-3)


def test_any_function_of_the_equilibrium_may_leave_budget_unspent():
    game = gne.Game.from_edges([], [], cost=[2.0, 2.0], r=2.0)
    plan = gne.design_subsidy(game, 1.0, 100.0, lambda eq: -(eq.u - 1.5).square().sum())
    assert_close(plan.subsidy, 1.0, 1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    R, r, alpha = random_game(0, 4)
    plain, scaled = (
        gne.design_subsidy(gne.Game(R, r * k), alpha * k**2, k**2, starts=1) for k in (1.0, unit)
    )
    assert_close(scaled.subsidy, plain.subsidy * unit, 1e-3)


def test_a_zero_budget_is_valid_and_a_missing_baseline_is_nan():
    game = gne.Game(*random_game(0, 5, coupling=1.2)[:2])
    plan = gne.design_subsidy(game, beta=1, budget=0)
    assert not plan.subsidy.any()
    assert plan.value == pytest.approx(reference_value(game.R, game.r, beta=1)[0])
    assert np.isnan(plan.baselines["attentive"])
    assert "No subsidy" in repr(plan)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": -1}, "budget must be zero or more"),
        ({"budget": float("inf")}, "budget must be finite"),
        ({"budget": float("nan")}, "budget must be finite"),
        ({"budget": 1e6}, "'welfare' is unbounded"),
        ({"objective": lambda eq: eq.u.sum() / 0}, "unbounded"),
        ({"objective": lambda eq: eq.u}, "one value for each scenario"),
        ({"objective": lambda eq: eq.u.detach().sum()}, "torch operations"),
        ({"objective": "profit"}, "objective must be one of"),
        ({"cap": -1}, "cap must be"),
        ({"eligible": [7]}, "names player 7"),
        ({"eligible": [1, 0, 1, 0]}, "booleans"),
        ({"cvar": 0}, "cvar"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(gne.GameError, match=message):
        gne.design_subsidy(gne.Game(*random_game(0, 4, coupling=1.2)[:2]), 50.0, **arguments)
