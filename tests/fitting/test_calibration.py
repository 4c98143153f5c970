"""Games in money: today is their equilibrium, at the spending and the coupling that were given."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchgne as gne
from torchgne.fitting import calibrate

SIZE = 7
SPENDING = 1000.0 * np.arange(1, SIZE + 1)


def network(seed=0, signed=False, **more):
    random = np.random.default_rng(seed)
    weights = random.random((SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.6)
    weights[-1] = 0  # This player depends on nobody.
    if signed:
        weights *= random.choice([-1, 1], weights.shape)
    np.fill_diagonal(weights, 9.0)
    return gne.Game(weights, 3.0, labels=list("abcdefg"), signed=signed, **more)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("coupling", [0.25, 0.75])
def test_under_a_budget_the_return_is_what_the_largest_stakes_leave(seed, coupling):
    bare = network(seed)
    weights = bare.influence.numpy()
    shares = weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)
    influence = coupling * 2 * SPENDING[:, None] * shares
    seen = np.sort(influence, 1)[:, -2:].sum(1)
    game = calibrate(bare, SPENDING, beta=2, coupling=coupling)
    assert game.cost.numpy() == pytest.approx(2 * SPENDING)
    assert game.influence.numpy() == pytest.approx(influence)
    assert game.r.numpy() == pytest.approx(2 * SPENDING - seen)
    assert calibrate(bare.to_edges(), SPENDING, beta=2, coupling=coupling).r.numpy() == (
        pytest.approx(game.r.numpy())
    )


@pytest.mark.parametrize("attention", [{"beta": 1.5}, {"alpha": 40.0}, {"alpha": 0.0}])
@pytest.mark.parametrize("temperature", [0.0, 0.4])
@pytest.mark.parametrize(
    "features",
    [{}, {"effort": 2.0}, {"default": 1.5}, {"lower": 1.0, "upper": 2.0}, {"signed": True}],
)
def test_today_is_the_equilibrium(attention, temperature, features):
    bare, how = network(**features), attention | {"temperature": temperature}
    game = calibrate(bare, SPENDING, **how)
    for start in (0.5, 1.7):
        assert gne.solve(game, **how, init=start).u.numpy() == pytest.approx(1, abs=1e-6)
    assert torch.equal(game.influence.sign(), bare.influence.sign())
    for name in ("effort", "lower", "upper", "default"):
        assert torch.equal(getattr(game, name), getattr(bare, name))


def test_results_do_not_depend_on_the_currency():
    def loss(rate):
        game = calibrate(network(), rate * SPENDING, rate * 40.0)
        return float(gne.design.compromise_loss(game, rate * 40.0, players=["g"]).loss)

    assert loss(150.0) == pytest.approx(150 * loss(1.0))


def test_spending_goes_by_label_and_couplings_make_a_batch():
    shuffled = pd.Series(SPENDING, index=list("abcdefg"))[::-1]
    game = calibrate(network(), shuffled, beta=2, coupling=[[0.25], [0.5]])
    for k, coupling in enumerate([0.25, 0.5]):
        assert torch.allclose(
            game.r[k], calibrate(network(), SPENDING, beta=2, coupling=coupling).r
        )


@pytest.mark.parametrize("amount", [0.0, -5.0, float("nan"), None])
def test_spending_that_is_no_amount_names_the_player(amount):
    spending = dict(zip("abcdefg", SPENDING, strict=True)) | {"c": amount}
    if amount is None:
        del spending["c"]
    with pytest.raises(gne.GameError, match=r"spending.*'c'"):
        calibrate(network(), spending, beta=2)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ({"lower": {"b": 1.5}}, "lower is above 1.*'b'"),
        ({"upper": {"b": 0.5}}, "upper is below 1.*'b'"),
        ({"default": 9.0}, "r would be negative for player"),
    ],
)
def test_a_feature_that_rules_out_today_is_named(features, message):
    with pytest.raises(gne.GameError, match=message):
        calibrate(network(**features), SPENDING, beta=0.5)


def test_a_price_at_which_today_is_only_the_greatest_equilibrium():
    # With a cost of 2, today's stake of 1.8 is worth watching, and a stake near 0 is not.
    pair = gne.Game.from_edges([0, 1], [1, 0]).to(torch.float64)
    with pytest.raises(gne.GameError, match=r"not the least.*select the greatest"):
        calibrate(pair, 1.0, 0.05, coupling=0.9)
    game = calibrate(pair, 1.0, 0.05, coupling=0.9, select="greatest")
    assert gne.solve(game, 0.05, select="greatest").u.tolist() == pytest.approx([1, 1])
    assert gne.solve(game, 0.05).u.max() < 0.5
