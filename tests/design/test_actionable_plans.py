"""Plans that one can act on: for the net gain, for a few players, and for one's own benefit."""

import itertools

import networkx as nx
import numpy as np
import pytest
import scipy.optimize
import torch
from games import assert_close, build, random_game

import torchgne as gne
from torchgne.design._internal import against_baselines

R, r, ALPHA = random_game(2, 6, coupling=0.3, density=0.5)
GAME, EVERYONE = gne.Game(R, r), slice(None)
COST = R.diagonal().numpy()
W = R.numpy() - np.diag(COST)


def outcome(y, counted=EVERYONE):
    """The gain in welfare and the payout of a subsidy, with full attention, in closed form."""
    before, after = (np.linalg.solve(np.diag(COST) - W, r.numpy() + s) for s in (0, y))
    return (COST * (after**2 - before**2) / 2)[counted].sum(), y @ after


def best_for(players, objective, budget, counted=EVERYONE):
    """SciPy's best gain from paying out at most the budget to these players."""

    def of(x):
        y = np.zeros(len(r))
        y[list(players)] = x
        return outcome(y, counted)

    found = (
        scipy.optimize.minimize(
            lambda x: (objective == "net") * of(x)[1] - of(x)[0],
            start,
            bounds=[(0, None)] * len(players),
            constraints={"type": "ineq", "fun": lambda x: budget - of(x)[1]},
            tol=1e-10,
        )
        for start in 0.1 * np.eye(len(players))
    )
    return max(-each.fun for each in found if of(each.x)[1] <= budget * (1 + 1e-7))


@pytest.mark.parametrize("budget", [2.0, 1e9])
@pytest.mark.parametrize("counted", [None, [0, 1, 3, 4]])
def test_the_net_objective_reaches_what_scipy_does(budget, counted):
    plan = gne.design_subsidy(GAME, 0.0, budget, "net", "payout", beneficiaries=counted)
    gain, payout = outcome(plan.subsidy.numpy(), counted or EVERYONE)
    assert plan.gain == pytest.approx(gain - payout, rel=1e-7)
    assert plan.net_gain == pytest.approx(plan.gain)
    assert plan.gain == pytest.approx(best_for(range(6), "net", budget, counted or EVERYONE), 1e-4)
    assert plan.spent == pytest.approx(budget, rel=1e-4) if budget == 2 else plan.spent < 1e4


def test_the_baselines_of_a_net_plan_also_stop_when_more_would_lose():
    plan = gne.design_subsidy(GAME, 0.0, 1e6, "net", "linear")
    best = scipy.optimize.minimize_scalar(lambda y: -np.subtract(*outcome(np.full(6, y))))
    assert plan.gains["uniform"] == pytest.approx(-best.fun, rel=1e-5)


def test_nothing_is_paid_if_nobody_depends_on_anybody():
    plan = gne.design_subsidy(gne.Game(np.eye(3), 1.0), 0.1, 5.0, "net", "payout")
    assert not plan.subsidy.any()
    assert plan.verdict() == "No subsidy was found that improves welfare net of the payout."


@pytest.mark.parametrize(("objective", "most"), [("net", 1), ("net", 3), ("welfare", 2)])
def test_a_plan_for_a_few_is_as_good_as_the_best_of_every_set(objective, most, layout):
    plan = gne.design_subsidy(build(R, r, layout), 0.0, 20.0, objective, "payout", max_players=most)
    best = max(best_for(few, objective, 20.0) for few in itertools.combinations(range(6), most))
    assert plan.gain == pytest.approx(best, rel=1e-4)
    for subsidy in (plan.subsidy, *plan.baseline_subsidies.values()):
        assert (subsidy > 0).sum() <= most


def test_neither_caps_nor_groups_spread_a_plan_over_too_many():
    capped = gne.design_subsidy(GAME, ALPHA, 100.0, spend="linear", cap=0.5, max_players=2)
    assert capped.subsidy.sort().values.tolist() == [0, 0, 0, 0, 0.5, 0.5]
    groups = [0, 0, 0, 0, 1, 2]
    grouped = gne.design_subsidy(GAME, 0.0, 5.0, groups=groups, max_players=5)
    each = (
        gne.design_subsidy(GAME, 0.0, 5.0, groups=groups, eligible=few).gain
        for few in ([0, 1, 2, 3, 4], [0, 1, 2, 3, 5], [4, 5])
    )
    assert grouped.gain == pytest.approx(max(each), rel=1e-5)
    assert (grouped.subsidy > 0).sum() <= 5


def test_a_curve_for_the_net_gain_levels_off():
    options = {"max_players": 2, "beneficiaries": [0, 1, 3, 4], "starts": 1}
    curve = gne.design.budget_curve(GAME, 0.0, [1, 1e3, 1e5], "net", "payout", **options)
    best = (best_for(few, "net", 1e5, [0, 1, 3, 4]) for few in itertools.combinations(range(6), 2))
    assert_close(curve.gains[1:], max(best), 1e-4)
    assert (curve.subsidies > 0).sum(1).max() == 2
    assert "spending only" in curve.verdict()


def test_beneficiaries_count_in_evaluations_derivatives_and_rankings():
    game, y = gne.Game(R, r, labels=list("abcdef")), np.linspace(0, 1, 6)
    plan = gne.design.evaluate(game, 0.0, subsidy=y, beneficiaries=["a", "c"])
    gain, payout = outcome(y, [0, 2])
    assert (plan.gain, plan.net_gain) == pytest.approx((gain, gain - payout))
    assert plan.beneficiaries == ["a", "c"] and "the beneficiaries' welfare" in plan.verdict()

    steps = 1e-5 * np.eye(6)
    slopes = [np.subtract(*outcome(s, [0])) - np.subtract(*outcome(-s, [0])) for s in steps]
    effects = gne.design.marginal_effects(game, 0.0, "net", beneficiaries="a")
    assert_close(effects, np.array(slopes) / 2e-5, 1e-6)

    chain = gne.Game.from_edges([0, 2, 3], [1, 4, 4], 0.5, cost=1.0)  # 0 depends on 1 alone.
    assert gne.design.key_players(chain, 0.0).labels[0] == 4
    mine = gne.design.key_players(chain, 0.0, beneficiaries=[0])
    assert mine.labels[0] == 1
    assert_close(mine.harm, [(1.5**2 - 1) / 2, 0, 0, 0, 0])


@pytest.mark.parametrize("objective", ["welfare", "investment", lambda eq: eq.u.sum()])
def test_a_net_loss_is_never_advised_without_saying_that_nothing_is_better(objective):
    ring = gne.Game.from_networkx(nx.cycle_graph(5), coupling=0.1)
    wasteful, modest = (gne.design_subsidy(ring, 0.0, size, objective) for size in (1e4, 1.0))
    assert wasteful.net_gain < 0 < modest.net_gain
    assert "Doing nothing is better" in wasteful.verdict()
    assert against_baselines(wasteful).endswith("so doing nothing is better.")
    assert "nothing is better" not in modest.verdict()
    curve = gne.design.budget_curve(ring, 0.0, [1.0, 1e4], objective, starts=1)
    assert "Doing nothing is better at a budget of 10,000," in curve.verdict()


def test_a_plan_that_more_than_triples_an_investment_says_so():
    game = gne.Game(np.eye(2), 1.0, labels=["a", "b"])
    near, far = (gne.design.evaluate(game, 0.0, subsidy={"b": y}) for y in (1.9, 2.1))
    assert "triples" not in repr(near)
    assert "more than triples for player b, from 1 to 3.1," in " ".join(far.caveats())
    curve = gne.design.budget_curve(game, 0.0, [1.9, 2.1], spend="linear", eligible="b")
    assert "At a budget of 2.1, the plan more than triples" in curve.verdict()


def test_a_checkpoint_serves_only_its_own_limit_and_beneficiaries(tmp_path):
    options = {"checkpoint": tmp_path / "run.pt", "starts": 1, "max_players": 2}
    first, again = (gne.design_subsidy(GAME, ALPHA, **options) for _ in range(2))
    assert torch.equal(first.subsidy, again.subsidy)
    for other in ({"max_players": 3}, {"beneficiaries": [0]}):
        with pytest.raises(gne.GameError, match="other data or settings"):
            gne.design_subsidy(GAME, ALPHA, **options | other)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"max_players": 0}, "max_players must be a whole number"),
        ({"max_players": 2.5}, "max_players must be a whole number"),
        ({"max_players": 5}, "is for 6 players, and max_players is 5"),
        ({"max_players": 2, "groups": [0, 0, 0, 1, 1, 1]}, "the smallest has 3"),
        ({"beneficiaries": []}, "beneficiaries names no player"),
        ({"beneficiaries": ["app"]}, "beneficiaries.*app"),
        ({"beneficiaries": [0], "objective": lambda eq: eq.u.sum()}, "needs a named objective"),
    ],
)
def test_limits_that_cannot_be_meant_are_refused(arguments, message):
    with pytest.raises(gne.GameError, match=message):
        gne.design.evaluate(GAME, ALPHA, subsidy=0.1, **arguments)
