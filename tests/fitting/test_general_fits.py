"""Fits of attention recover the truth in games with a default and bounds."""

import numpy as np
import pytest
import torch

import torchgne as gne
from torchgne.fitting import cross_validate, fit_beta, simulate

KINDS = ["trust", "mixed", "bounds", "all"]


def general(kind, size=30, seed=0):
    """Under "trust" all stakes are negative, and under "mixed" they have both signs."""
    random = np.random.default_rng(seed)
    pairs = (random.random((size, size)) < 6 / size) & ~np.eye(size, dtype=bool)
    weights = random.lognormal(0, 0.6, pairs.sum())
    game = gne.Game.from_edges(*pairs.nonzero(), weights, scale="row")
    game = game.replace(r=game.cost * torch.tensor(random.lognormal(0, 0.5, size)))
    third = np.arange(size) % 6
    bounds = {"lower": np.where(third == 0, 3.0, 0), "upper": np.where(third == 1, 1.0, np.inf)}
    bounds["upper"][1] = 0.0
    features = {"trust": {"default": 7.0}, "mixed": {"default": 2.2}, "bounds": bounds}
    return game.replace(**features.get(kind, {"default": 2.2, **bounds}))


def price(kind):
    return {"trust": 2.0, "bounds": 1.0}.get(kind, 0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_counts_give_the_price_and_the_temperature(kind):
    game = general(kind)
    m = simulate(game, price(kind), temperature=0.5, trials=100, missing=0.1).m
    fit = gne.fit_alpha(game, m, trials=100, shared=True)
    assert fit.low[0] < price(kind) < fit.high[0] < 2 * fit.low[0]
    assert float(fit.temperature) == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("kind", ["trust", "all"])
@pytest.mark.parametrize("learn", [(), "effort", "r"])
def test_each_players_price_is_covered(kind, learn):
    covered, errors = [], []
    for seed in range(2):
        game = general(kind, seed=seed)
        alpha = price(kind) * torch.tensor(np.random.default_rng(seed + 1).lognormal(0, 0.7, 30))
        noise = {"trials": 50, "investment_noise": 0.02, "seed": seed}
        m, u, _ = simulate(game, alpha, temperature=0.5, **noise)
        fit = gne.fit_alpha(game, m, trials=50, u=u, learn=learn)
        covered += ((fit.low <= alpha) & (alpha <= fit.high)).tolist()
        errors += (fit.alpha / alpha).log().abs().tolist()
    assert np.mean(covered) >= 0.85 and np.median(errors) < 0.25


@pytest.mark.parametrize(
    ("kind", "beta"), [*((kind, 1.5) for kind in KINDS), ("trust", 4.5), ("bounds", 4.5)]
)
def test_counts_give_the_budget(kind, beta):
    game = general(kind)
    m = simulate(game, beta=beta, temperature=0.5, trials=20).m
    fit = fit_beta(game, m, trials=20, shared=True)
    assert float(fit.beta[0]) == pytest.approx(beta, rel=0.06)
    assert float(fit.temperature) == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("kind", ["mixed", "all"])
def test_a_budget_that_is_mostly_unspent_gets_a_wide_interval_and_a_warning(kind):
    game = general(kind)
    m = simulate(game, beta=4.5, temperature=0.5, trials=20).m
    with pytest.warns(UserWarning, match="other side of that jump"):
        fit = fit_beta(game, m, trials=20, shared=True)
    assert fit.low[0] < 4.5 < fit.high[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mode", ["alpha", "beta"])
def test_exact_attention_is_inverted(kind, mode):
    game = general(kind)
    level = torch.tensor(np.random.default_rng(1).lognormal(0, 0.7, 30))
    level = level * (price(kind) if mode == "alpha" else 2.0)
    eq = gne.solve(game, **{mode: level})
    fit = (gne.fit_alpha if mode == "alpha" else fit_beta)(game, eq.m)
    assert ((fit.low <= level * (1 + 1e-6)) & (level <= fit.high * (1 + 1e-6))).all()
    assert fit.status.count("exact") >= 5 and torch.allclose(fit.m, eq.m, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_bounds_from_attention_with_gaps_hold_the_truth(kind):
    informative = 0
    for seed in range(8):
        game = general(kind, 15, seed)
        m = simulate(game, price(kind), missing=0.15, seed=seed).m
        low, high = gne.implied_alpha(game, m)
        assert ((low <= price(kind) * (1 + 1e-6)) & (price(kind) <= high * (1 + 1e-6))).all()
        informative += int(((low > 0) & high.isfinite()).sum())
    assert informative > 20


def test_no_price_explains_watching_an_opposed_stake_or_overshooting():
    game = gne.Game.from_edges([0, 0, 0], [1, 2, 3], cost=1.0, r=[1, 7, 0, 4], default=[0, 3, 3, 3])
    # The stakes are 4, -3 and 1.
    assert [end[0].item() for end in gne.implied_alpha(game, [0.4375, 0, 0])] == pytest.approx(
        [1, 1]
    )
    for m in ([0.4, 0.5, 0], [0.75, 0, 0]):
        assert not gne.implied_alpha(game, m).explained[0]
    assert [end[0].item() for end in gne.implied_alpha(game, 1.0)] == [0, 0]


def test_investment_alone_gives_the_price_under_trust():
    game = general("trust")
    fit = gne.fit_alpha(game, u=gne.solve(game, 2.0).u)
    assert float(fit.alpha.median()) == pytest.approx(2.0, rel=1e-4)
    assert torch.allclose(fit.m, gne.solve(game, 2.0).m, atol=1e-3)


def test_investment_at_a_bound_claims_no_exact_price():
    game = general("bounds")
    u = gne.solve(game, 1.0).u
    fit = gne.fit_alpha(game, u=u)
    held = (u == game.lower) | (u == game.upper)
    assert held.sum() > 5 and ((fit.low < 1) & (fit.high > 1))[held].all()
    assert "exact" not in fit.status


def test_defaults_may_differ_between_snapshots():
    game = general("trust").replace(default=torch.tensor([[0.0], [7.0]]).expand(2, 30))
    m = simulate(game, 1.0, temperature=0.5, trials=20).m
    fit = gne.fit_alpha(game, m, trials=20, learn="effort")
    assert float(fit.alpha.median()) == pytest.approx(1.0, rel=0.15)


def test_held_out_answers_tell_trust_from_the_papers_rule():
    game = general("trust")
    m = simulate(game, 2.0, temperature=0.3, trials=20).m
    options = {"trials": 20, "folds": 2, "shared": True}
    right = cross_validate(game, m, **options)
    wrong = cross_validate(game.replace(default=0.0), m, checks=False, **options)
    assert right.model < wrong.model and right.leads["game_off"] > 0
