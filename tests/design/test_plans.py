"""What a plan reports: its net gain, its baselines, and plans of one's own."""

import dataclasses
import math
import sys

import networkx as nx
import numpy as np
import pytest
import torch
from games import assert_close, build, noise, random_game
from test_subsidy import reference_value

import torchgne as gne
from torchgne.design._internal import against_baselines
from torchgne.design._search import quadratic

R, r, ALPHA = random_game(0, 5)
GAME, Y = gne.Game(R, r), torch.tensor([0.3, 0.0, 0.1, 0.2, 0.0], dtype=torch.float64)


def test_a_plan_of_ones_own_is_set_against_baselines_that_spend_as_much(layout):
    plan = gne.design.evaluate(build(R, r, layout), ALPHA, subsidy=Y)
    (before, _), (after, u) = (reference_value(R, r + y, alpha=ALPHA) for y in (0, Y))
    assert torch.equal(plan.subsidy, Y)
    assert plan.gain == pytest.approx(after - before, rel=1e-6)
    assert plan.payout == pytest.approx(Y.numpy() @ u, rel=1e-7)
    assert plan.net_gain == pytest.approx(after - before - Y.numpy() @ u, rel=1e-6)
    for name in ("uniform", "degree", "attentive"):
        assert plan.accounts[name].spent == pytest.approx(float(Y @ Y))
    assert "baseline gains more" in plan.verdict()
    assert f"pays out {plan.payout:.4g}" in plan.verdict()


@pytest.mark.parametrize("lever", ["r", "attention"])
def test_the_net_gain_is_the_change_in_the_true_costs_of_the_original_game(lever):
    game = GAME.replace(effort=noise((5, 5)).exp())
    plan = gne.design.evaluate(game, ALPHA, subsidy=Y * ALPHA, lever=lever)

    def welfare(eq):
        watching = ALPHA * (game.effort * eq.m).sum(-1)
        return -float((gne.analysis.true_cost(game, eq.u) + watching).sum())

    assert plan.payout > 0
    assert plan.net_gain == pytest.approx(welfare(plan.equilibrium) - welfare(plan.before))


def test_the_uniform_plan_is_the_advice_only_when_it_is_within_one_percent():
    ring, star = (gne.Game.from_networkx(g) for g in (nx.cycle_graph(5), nx.star_graph(5)))
    assert "give everyone the same" in gne.design_subsidy(ring, beta=2).verdict()
    assert "give everyone the same" not in gne.design_subsidy(star, beta=2).verdict()


@pytest.mark.parametrize(
    "options",
    [
        {"lever": "attention", "spend": "linear", "budget": float(ALPHA.sum()) * 0.7},
        {"lever": "attention", "spend": "payout", "budget": 1.0},
        {"objective": lambda eq: -(eq.u - 3).square().sum(), "budget": 400.0},
    ],
)
def test_every_baseline_spends_the_whole_budget(options):
    plan = gne.design_subsidy(GAME, ALPHA, starts=1, **options)
    for name in ("uniform", "degree", "attentive"):
        assert plan.accounts[name].spent == pytest.approx(options["budget"], rel=1e-6)


def test_a_budget_of_attention_is_of_use_up_to_the_effort_of_watching_everyone(layout):
    game = build(R, r, layout).replace(effort=3.0)
    plan = gne.design_subsidy(game, None, 100.0, "investment", "linear", beta=0, lever="attention")
    assert_close(plan.subsidy, 12.0)
    assert_close(plan.equilibrium.u, gne.nash(game), 1e-7)
    assert plan.payout == 0


@pytest.mark.parametrize(
    "design",
    [
        lambda game, alpha: gne.design_subsidy(game, alpha, starts=1, margin=0.1).worst_gain,
        lambda game, alpha: gne.design.budget_curve(game, alpha, [1.0], starts=1).gains[0],
        lambda game, alpha: gne.design_insurance(game, alpha, loss_std=1.0, starts=1).welfare_gain,
        lambda game, alpha: gne.design.key_players(game, alpha).harm[0],
        lambda game, alpha: gne.design.marginal_effects(game, alpha)[0],
    ],
)
def test_twice_the_effort_is_twice_the_price(design):
    game = gne.Game(R[:3, :3], r[:3])
    slow, dear, plain = (
        float(design(game.replace(effort=k), a * ALPHA[:3] / 4))
        for k, a in ((2, 1), (1, 2), (1, 1))
    )
    assert slow == pytest.approx(dear, rel=1e-4)
    assert slow != pytest.approx(plain, rel=1e-3)


def test_the_gain_over_draws_from_a_fit_has_an_interval_and_can_be_designed_for():
    seen = gne.fitting.simulate(GAME, ALPHA, temperature=0.3, trials=20)
    fit = gne.fit_alpha(GAME, seen.m, trials=20)
    draws, options = fit.sample(12), {"starts": 1, "lever": "attention", "spend": "linear"}
    plain = gne.design_subsidy(fit.game, fit.alpha, temperature=fit.temperature, **options)
    options["temperature"] = draws.temperature
    tried = gne.design.evaluate(draws.game, draws.alpha, subsidy=plain.subsidy, **options)
    lower = (draws.alpha[3] - plain.subsidy).clamp_min(0)
    before, after = (
        gne.design.evaluate(fit.game, a, subsidy=0, temperature=draws.temperature[3]).value
        for a in (draws.alpha[3], lower)
    )
    assert tried.scenario_gains[3] == pytest.approx(after - before, rel=1e-6)
    assert tried.interval(0.8) == pytest.approx(np.quantile(tried.scenario_gains, [0.1, 0.9]))
    assert "In 90% of the 12 scenarios" in repr(tried)
    assert gne.design_subsidy(draws.game, draws.alpha, **options).gain >= tried.gain * (1 - 1e-6)


def test_an_error_that_leaves_no_equilibrium_is_nan_or_refused():
    game = gne.Game([[1.0, 0.9], [0.9, 1.0]], 1.0)
    plan = gne.design_subsidy(game, beta=1)
    assert math.isnan(plan.sensitivity.gains["influence"][0.2])
    with pytest.raises(gne.ConvergenceError, match=r"influence by \+20.0%. Lower the margin"):
        gne.design_subsidy(game, beta=1, margin=0.2, margin_of="influence")


def test_a_large_game_takes_few_solves_and_the_plain_game_one():
    player = torch.arange(120_000).repeat(2)
    neighbor = (player + torch.tensor([1, 7]).repeat_interleave(120_000)) % 120_000
    game = gne.Game.from_edges(player, neighbor, noise(240_000).exp(), scale="row")
    solves, plain = [], []

    def count_solves(frame, event, eq):
        if event == "return" and frame.f_code is gne.solve.__code__:
            given = frame.f_locals
            same = [
                given["game"].r == game.r,
                given["game"].influence == game.influence,
                given["beta"] == 1,
                given["temperature"] == 0,
            ]
            solves.append(eq.converged.numel())
            plain.append(all(torch.as_tensor(each).all() for each in same))

    sys.setprofile(count_solves)
    try:
        plan = gne.design_subsidy(game, beta=1, budget=100.0, steps=2)
    finally:
        sys.setprofile(None)
    assert plan.gain >= max(plan.gains.values()) > 0
    assert not any(map(math.isnan, plan.baselines.values()))
    assert sum(solves) < 100
    assert sum(plain) == 1


@pytest.mark.parametrize("curvature", [np.eye(6) * 2.0, np.array(2.0)])
def test_both_quadratic_programs_agree_with_scipy(curvature):
    from scipy.optimize import LinearConstraint, minimize

    g, A, b, box = 3 * noise(6).numpy(), noise((2, 6), 1).numpy(), -np.ones(2) / 3, np.ones(6)
    limits = {"bounds": [(-1, 1)] * 6, "constraints": LinearConstraint(A, ub=b), "tol": 1e-12}
    expected = minimize(lambda d: d @ d - g @ d, 0 * g, **limits).x
    assert quadratic.best_step(g, curvature, A, b, -box, box).d == pytest.approx(expected, abs=1e-3)
    assert quadratic.best_step(g, curvature, A, 100 * b, -box, box) is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"subsidy": -Y}, "subsidy must be zero or more"),
        ({"subsidy": Y[:3]}, r"shape \[..., 5\]"),
        ({"subsidy": Y, "budget": 0.1}, "spends 0.14, over the budget"),
        ({"subsidy": Y, "cap": 0.25}, "above the cap: 0.3 for player 0"),
        ({"subsidy": Y, "eligible": [0, 2]}, "not eligible: 0.2 for player 3"),
        ({"subsidy": Y, "groups": [0, 0, 1, 2, 3]}, "differs within a group"),
        ({"subsidy": 99.0, "lever": "attention"}, "more than the price"),
        ({"subsidy": Y, "margin": 5}, "margin is a relative error"),
        ({"subsidy": Y, "margin_of": "alpha"}, "margin_of must be one of"),
        ({"subsidy": Y, "seed": 2**70}, "seed must be at most"),
    ],
)
def test_a_plan_that_cannot_be_meant_is_refused(arguments, message):
    with pytest.raises(gne.GameError, match=message):
        gne.design.evaluate(GAME, ALPHA, **arguments)


@pytest.mark.parametrize("budgets", [None, [], 3.0, [1.0, -1.0], [float("nan")]])
def test_bad_budgets_are_refused(budgets):
    with pytest.raises(gne.GameError, match="budgets must be"):
        gne.design.budget_curve(GAME, ALPHA, budgets)


@pytest.mark.parametrize(
    ("ours", "uniform", "degree", "kind", "words"),
    [
        (10, 4, 8, "ahead of the baselines", "(degree) gains 8, by favoring the well connected; "),
        (10, 4, 8, "ahead of the baselines", "this plan gains 25.0% more"),
        (10, 9.95, 8, "uniform is as good", "give everyone the same"),
        (10, 4, 10, "level with a baseline", "The degree baseline does as well"),
        (10, 12, 8, "behind a baseline", "The uniform baseline gains more"),
        (10, -1, 0, "baselines gain nothing", "No baseline improves welfare"),
        (10, np.nan, np.nan, "baselines unsolved", "no equilibrium"),
    ],
)
def test_the_verdict_on_the_baselines_has_a_kind(ours, uniform, degree, kind, words):
    plan = gne.design.evaluate(GAME, ALPHA, subsidy=0.1)
    values = {"nothing": 0.0, "uniform": uniform, "degree": degree, "attentive": np.nan}
    plan = dataclasses.replace(plan, value=ours, baselines=values)
    note = against_baselines(plan)
    assert note.kind == kind and words in note and plan.verdict().endswith(note)
