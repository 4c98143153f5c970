"""Every public function of design handles a default, bounds and signs, or refuses them by name."""

import inspect

import numpy as np
import pytest
import scipy.optimize
import torch
from games import assert_close, random_game
from plain import Plain

import torchgne as gne

R, r, ALPHA = random_game(5, 4, coupling=0.4)
ALPHA, Y = ALPHA / 4, np.array([0.5, 0.0, 1.0, 0.3])
LEAST = Plain.of(R, r, ALPHA).u
FEATURES = {
    "default": {"default": LEAST * [1.6, 0.5, 1.4, 1.2]},
    "lower": {"lower": LEAST * [1.3, 0, 0, 1.02]},
    "upper": {"upper": LEAST * [np.inf, 0.6, 1.05, np.inf]},
    "signed": {},
}
FLIPPED = R * torch.tensor([[1, -1, 1, 1], [1, 1, -1, 1], [-1, 1, 1, 1], [1, 1, 1, 1]])


def gain(plain, y):
    return plain.but(r=plain.r + y).welfare.sum() - plain.welfare.sum()


def design_subsidy(game, plain):
    plan = gne.design_subsidy(game, ALPHA, 1.0, starts=1)
    assert plan.gain == pytest.approx(gain(plain, plan.subsidy.numpy()), rel=1e-6)


def evaluate(game, plain):
    paid = plain.but(r=plain.r + Y)
    values = {"rbp": paid.rbp.sum(), "net": paid.welfare.sum() - Y @ paid.u}
    for objective, value in values.items():
        plan = gne.design.evaluate(game, ALPHA, objective=objective, subsidy=Y, starts=1)
        assert plan.value == pytest.approx(value, rel=1e-6)
        assert plan.net_gain == pytest.approx(gain(plain, Y) - Y @ paid.u, rel=1e-6)


def budget_curve(game, plain):
    curve = gne.design.budget_curve(game, ALPHA, [1.0], starts=1)
    assert_close(curve.gains, gain(plain, curve.subsidies[0].numpy()), 1e-6)


def assert_fair_premiums(deal, plain):
    k, q = deal.coverage.numpy(), deal.discount.numpy()
    insured = plain.but(W=(1 - k)[:, None] * plain.W, r=(1 - k) * plain.r + q)
    relief = (4 - (2 * (1 - k)) ** 2 - q**2) / 2
    assert_close(deal.equilibrium.u, insured.u, 1e-7)
    worth = insured.welfare - plain.welfare + relief + k * deal.base_loss.numpy()
    assert_close(deal.premium, worth, 1e-6, 1e-7)


def design_insurance(game, plain):
    assert_fair_premiums(gne.design_insurance(game, ALPHA, outside="nobody", starts=1), plain)


def evaluate_insurance(game, plain):
    deal = gne.design.evaluate_insurance(game, ALPHA, coverage=0.3, discount=Y, outside="nobody")
    assert_fair_premiums(deal, plain)


def marginal_effects(game, plain):
    slopes = [(gain(plain, step) - gain(plain, -step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert_close(gne.design.marginal_effects(game, ALPHA), slopes, 1e-5)


def compromise_loss(game, plain):
    loss = (plain.welfare - plain.without([0]).welfare).sum()
    assert_close(gne.design.compromise_loss(game, ALPHA, players=[0]).loss, loss, 1e-7)
    drawn = gne.design.compromise_loss(game, ALPHA, likelihood={0: 1.0}, draws=2)
    assert_close(drawn.loss, loss, 1e-7)


def key_players(game, plain):
    harm = [np.delete(plain.welfare - plain.without([k]).welfare, k).sum() for k in range(4)]
    ranking = gne.design.key_players(game, ALPHA)
    assert_close(ranking.harm, sorted(harm, reverse=True), 1e-6)
    assert ranking.dependents.tolist() == [3] * 4
    assert gne.design.key_players(game, ALPHA, count=2).labels[0] == np.argmax(harm)


def what_if(game, plain):
    change = gne.design.what_if(game, ALPHA, "rbp", compromised=[0], effort_factor=2.0)
    assert_close(change.gains, plain.rbp - plain.but(effort=2.0).without([0]).rbp, 1e-6, 1e-9)
    assert (change.after.unique is not None) == game.signed


def tipping_subsidy(game, plain):
    """On a game with a trap, which is given the same kind of feature."""
    trapped, alpha, _ = gne.cases.two_players()
    features = {"default": [0.05, 0.02], "lower": [1.05, 0.0], "upper": [3.0, np.inf]}
    given = {k: np.array(v) for k, v in features.items() if np.ndim(getattr(plain, k))}
    tip = gne.design.tipping_subsidy(trapped.replace(**given, signed=game.signed), alpha, trials=0)
    plain = Plain.of(trapped.R, trapped.r, alpha, **given)
    ends = [plain.settled(plain.but(r=plain.r + s * tip.subsidy.numpy()).u) for s in (1, 0.99)]
    assert_close(tip.after.u, plain.settled(np.full(2, 100.0)), 1e-6)
    assert_close(tip.after.u, ends[0], 1e-6)
    assert_close(tip.before.u, ends[1], 1e-6)


PUBLIC = [name for name in gne.design.__all__ if inspect.isfunction(getattr(gne.design, name))]
HANDLE_SIGNS = {"marginal_effects", "compromise_loss", "key_players", "what_if"}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("name", ["design_subsidy", "design_insurance", *PUBLIC])
def test_each_function_handles_each_feature_or_refuses_it_by_name(name, feature):
    matrix, given = FLIPPED if feature == "signed" else R, FEATURES[feature]
    game = gne.Game(matrix, r, **given, signed=feature == "signed")
    plain = Plain.of(matrix, r, ALPHA, **given)
    assert not np.allclose(plain.u, LEAST, rtol=0.01)
    if feature == "signed" and name not in HANDLE_SIGNS:
        with pytest.raises(gne.GameError, match="cannot handle a game with signed=True"):
            globals()[name](game, plain)
    else:
        globals()[name](game, plain)


def test_a_net_plan_gets_players_off_their_lower_bounds_where_no_slope_leads():
    W = 0.4 * (1 - np.eye(3))
    plain = Plain(W, np.ones(3), np.ones(3), np.zeros(3), lower=np.full(3, 2.5) * [2.2, 1.7, 1.7])

    def net(y):
        paid = plain.but(r=plain.r + y)
        return gain(plain, y) - y @ paid.u

    game = gne.Game(W + np.eye(3), 1.0, lower=plain.lower, upper=8.0)
    plain = plain.but(upper=8.0)
    plan = gne.design_subsidy(game, 0.0, 0.6, "net", "linear")
    rival = scipy.optimize.direct(
        lambda y: -net(y * min(1, 0.6 / y.sum())), [(0, 0.6)] * 3, maxfun=60
    )
    assert plan.gain == pytest.approx(net(plan.subsidy.numpy()), rel=1e-6)
    assert plan.gain >= -rival.fun * (1 - 1e-6) > 0
