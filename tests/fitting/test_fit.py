"""Fitting alpha, on data simulated from known prices."""

import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.stats
import torch
from games import assert_close, noise, random_game, tipping_game
from studies import estimate, study
from torch import nn

import torchgne as gne
from torchgne.fitting import simulate
from torchgne.fitting._attention import laplace


def error(fit, alpha):
    return float((fit.alpha / alpha - 1).abs().median())


@pytest.mark.parametrize("factor", [None, 100, 0.01])
def test_exact_attention_with_gaps_is_recovered_from_any_start(factor):
    R, r, alpha = random_game(1, 30)
    game = gne.Game(R, r)
    seen = simulate(game, alpha, missing=0.3)
    fit = gne.fit_alpha(game, seen.m, init=factor and alpha * factor)
    assert error(fit, alpha) < 0.05
    assert fit.temperature == 0
    assert fit.converged
    assert ((fit.low <= alpha) & (alpha <= fit.high)).all()
    guesses = (fit.m, seen.m.nanmean(-1, keepdim=True))
    ours, row_means = ((m - seen.equilibrium.m)[seen.m.isnan()].abs().mean() for m in guesses)
    assert ours < row_means / 5


@pytest.mark.parametrize("observed", ["m", "u"])
def test_complete_exact_data_are_inverted_in_closed_form(observed, layout):
    game, _, alpha = study(layout=layout)
    eq = gne.solve(game, alpha)
    fit = gne.fit_alpha(game, **{observed: getattr(eq, observed)})
    assert fit.steps == 0
    assert_close(fit.m, eq.m, 0, 1e-5)
    open_ended = torch.tensor([status == "bounded" for status in fit.status])
    assert 0 < open_ended.sum() < 20
    assert_close(fit.alpha[~open_ended], alpha[~open_ended], 1e-6)
    assert fit.table().estimate.isna().tolist() == open_ended.tolist()


@pytest.mark.parametrize(("layout", "method"), [("edges", "implicit"), ("dense", "unrolled")])
def test_smooth_attention_gives_back_its_prices_and_temperature(layout, method):
    game, _, alpha = study(size=8, layout=layout)
    fit = gne.fit_alpha(game, gne.solve(game, alpha, temperature=0.4).m, method=method)
    assert_close(fit.alpha, alpha, 1e-3)
    assert_close(fit.temperature, 0.4, 1e-3)


def test_estimates_errors_and_likelihood_match_scipy_on_the_reference_model():
    R, r, _ = random_game(3, 6)
    game, pairs = gne.Game(R, r), ~np.eye(6, dtype=bool)
    counts = simulate(game, 1.0, temperature=0.5, trials=40).m

    def attention(x):
        alpha, heat = np.exp(x)
        return np.asarray(reference.equilibrium(R, r, alpha=alpha, temperature=heat)[1])[pairs]

    def surprise(x):
        return -scipy.stats.binom.logpmf(counts.numpy()[pairs], 40, attention(x)).sum()

    fit = gne.fit_alpha(game, counts, trials=40, shared=True)
    ours = np.log([fit.alpha[0], fit.temperature])
    best = scipy.optimize.minimize(surprise, ours + 0.05, method="BFGS", options={"gtol": 0.01})
    assert ours == pytest.approx(best.x, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert fit.observations == 30
    p, slopes = attention(ours), scipy.optimize.approx_fprime(ours, attention, 1e-5)
    dispersion = ((counts.numpy()[pairs] - 40 * p) ** 2).sum() / (40 * p * (1 - p)).sum() * 30 / 29
    variance = np.linalg.inv(slopes.T * 40 / (p * (1 - p)) @ slopes) * max(dispersion, 1)
    assert float(fit.std_error[0] / fit.alpha[0]) == pytest.approx(variance[0, 0] ** 0.5, rel=0.02)


@pytest.mark.parametrize("observing", [{"trials": 5}, {"concentration": 8.0}])
def test_intervals_cover_the_truth_about_as_often_as_they_claim(observing):
    inside = []
    for seed in range(10):
        game, _, alpha = study(seed, 30)
        seen = simulate(game, alpha, temperature=0.5, seed=seed, **observing)
        fit = gne.fit_alpha(game, seen.m, trials=observing.get("trials"))
        inside.append((fit.low <= alpha) & (alpha <= fit.high))
    assert 0.91 <= torch.cat(inside).double().mean() <= 0.985


@pytest.mark.parametrize("form", [{}, {"groups": [0, 1] * 10}, {"learn": "influence"}])
def test_the_errors_of_large_fits_are_near_the_exact_ones(form, monkeypatch):
    game, _, alpha = study()
    seen = simulate(game, alpha, temperature=0.5, trials=5, investment_noise=0.1)
    whole = gne.fit_alpha(game, seen.m, u=seen.u, trials=5, **form).table().std_error
    monkeypatch.setattr(laplace, "_MOST_DENSE_UNKNOWNS", 0)
    bordered = gne.fit_alpha(game, seen.m, u=seen.u, trials=5, **form).table().std_error
    assert bordered.tolist() == pytest.approx(whole.tolist(), rel=0.05)


@pytest.mark.parametrize(("unit", "origin"), [(1e3, 0), (1e-4, 0), (1, 2000)])
def test_a_regression_finds_its_slope_in_any_units(unit, origin):
    game, feature, alpha = study()
    counts = simulate(game, alpha, temperature=0.4, trials=200).m
    model = nn.Linear(1, 1)
    before = model.weight.clone()
    fit = gne.fit_alpha(game, counts, trials=200, model=model, features=feature * unit + origin)
    assert estimate(fit, "weight").estimate == pytest.approx(0.4 / unit, rel=0.03)
    assert_close(fit.predict_alpha(feature[:5] * unit + origin), alpha[:5], 0.03)
    assert torch.equal(model.weight, before)


def test_a_perceptron_learns_a_curve():
    game, feature, alpha = study()
    prices = alpha.median() * (0.5 * (2 * feature).cos()).exp()
    counts = simulate(game, prices, temperature=0.4, trials=500).m
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
    fit = gne.fit_alpha(
        game, counts, trials=500, model=model, features=feature[:, None], steps=1000
    )
    assert error(fit, prices) < 0.02
    assert_close(fit.predict_alpha(feature[:, None]), fit.alpha, 1e-5)


def test_exact_bounds_come_with_their_doubts():
    game = gne.Game.from_edges([0, 0, 1], [1, 2, 2], [2.0, 1.0, 1.0], 10.0, 10.0)
    few = gne.fit_alpha(game, [1, 0, 1])
    assert "by chance" in few.summary()
    assert "exact" not in few.status
    assert gne.fit_alpha(game, [9, 0, 5], trials=9).temperature > 0
    eq = gne.solve(game, 0.05)
    with pytest.warns(UserWarning, match="investment is 3 times the predicted"):
        gne.fit_alpha(game, eq.m, u=3 * eq.u)


def test_gaps_that_hide_the_noise_do_not_narrow_the_intervals():
    # With one pair seen in each row, no row can contradict exact attention.
    game, _, alpha = study(size=40, spread=0.0)
    seen = simulate(game, alpha, temperature=1.0, trials=1).m
    m = torch.where(torch.eye(40).roll(1, 1) > 0, seen, torch.nan)
    assert gne.implied_alpha(game, m).explained.all()
    fit = gne.fit_alpha(game, m, shared=True)
    assert fit.low[0] < alpha[0] < fit.high[0]


def test_groups_recover_their_prices():
    game, feature, _ = study()
    prices = torch.where(feature > 0, 1.4, 0.7)
    counts = simulate(game, prices, temperature=0.4, trials=200).m
    names = ["dear" if above else "cheap" for above in feature > 0]
    table = gne.fit_alpha(game, counts, trials=200, groups=names).table().set_index("of")
    assert table.estimate[["dear", "cheap"]].tolist() == pytest.approx([1.4, 0.7], rel=0.02)


def test_r_and_the_strength_of_influence_are_fitted_on_request():
    game, feature, alpha = study()
    # With one snapshot, a higher r could stand in for stronger influence.
    game = game.replace(r=game.r * (0.3 * noise((3, 20))).exp())
    seen = simulate(game, alpha, temperature=0.4, trials=2000, investment_noise=0.002)
    wrong = game.replace(
        r=game.r * (0.3 + 0.2 * feature.flip(0)).exp(), influence=game.influence / 2
    )
    fit = gne.fit_alpha(wrong, seen.m, u=seen.u, trials=2000, learn=("r", "influence"))
    assert_close(fit.game.r, game.r, 0.05)
    assert_close(fit.game.influence, game.influence, 0.1)
    scale = estimate(fit, "influence scale")
    assert abs(scale.estimate - 2) < 3 * scale.std_error


def test_what_the_data_cannot_tell_has_no_number():
    game, _, alpha = study()
    alone = game.influence.clone()
    alone[0] = 0
    game = game.replace(influence=alone)
    m = simulate(game, alpha, temperature=0.5, trials=1).m
    m[1], m[2], m[0, 5] = torch.nan, 0.0, 1.0
    fit = gne.fit_alpha(game, m)
    assert fit.status[:4] == ["not identified", "not identified", "bounded", "estimated"]
    assert fit.std_error[:3].isnan().all()
    assert fit.high[:3].isinf().all()
    assert fit.alpha.isfinite().all()
    assert "1 pair with no influence" in fit.summary()
    # Attention is the same when r doubles and alpha quadruples.
    joint = gne.fit_alpha(game, m, learn="r")
    assert set(joint.status) == {"not identified"}
    assert estimate(joint, "temperature").status == "estimated"


def test_snapshots_with_their_own_returns_share_the_prices(layout):
    game, _, alpha = study(layout=layout)
    game = game.replace(r=game.r * (0.2 * noise((6, 20))).exp())
    seen = simulate(game, alpha, temperature=0.3, investment_noise=0.003, missing=0.2)
    fit = gne.fit_alpha(game, u=seen.u, temperature=0.3)
    assert error(fit, alpha) < 0.02
    assert fit.m.shape == seen.m.shape
    assert fit.observations == (~seen.u.isnan()).sum()


@pytest.mark.parametrize(("unit", "dtype"), [(1e-9, torch.float64), (1e9, torch.float32)])
def test_units_do_not_matter(unit, dtype):
    game, _, alpha = study()
    m = simulate(game, alpha, temperature=0.5, trials=1).m
    scaled = gne.fit_alpha(game.replace(r=game.r * unit).to(dtype), m)
    assert scaled.alpha.dtype == scaled.m.dtype == dtype
    assert_close(scaled.alpha, gne.fit_alpha(game, m).alpha * unit**2, 1e-3)


def test_exact_data_from_another_equilibrium_draw_a_warning():
    game, alpha, _ = gne.cases.tipping()
    m = gne.solve(game, alpha, select="greatest").m
    with pytest.warns(UserWarning, match="other than the least"):
        assert_close(gne.fit_alpha(game, m).alpha, 1.25, 1e-6)
    assert_close(gne.fit_alpha(game, m, select="greatest").m, m, 1e-6)


def test_noisy_data_from_another_equilibrium_draw_a_warning():
    R, r, alpha = tipping_game(0, batch=(40,))
    trap = gne.analysis.find_trap(gne.Game(R, r), alpha, temperature=0.1)
    k = (trap.greatest.u / trap.least.u).mean(-1).argmax()
    game = gne.Game(R[k], r[k])
    counts = simulate(game, alpha[k], temperature=0.1, select="greatest", trials=50).m
    with pytest.warns(UserWarning) as caught:
        gne.fit_alpha(game, counts, trials=50, steps=4, temperature=0.1, spread=0.3)
    assert "select='greatest' fits better" in str(caught[-1].message)


def test_a_start_with_runaway_investment_is_not_fatal():
    R, r, alpha = random_game(0, 12, coupling=1.3)
    game = gne.Game(R, r)
    m = gne.solve(game, alpha * 12, temperature=0.5).m
    assert not gne.solve(game, alpha / 100, temperature=0.5, throw=False).converged
    assert error(gne.fit_alpha(game, m, init=alpha / 100), alpha * 12) < 0.01


def test_the_simulator_has_the_stated_moments():
    game, _, alpha = study(size=4)
    options = {"temperature": 0.5, "snapshots": 20_000, "investment_noise": 0.2, "missing": 0.25}
    seen = simulate(game, alpha, concentration=3.0, **options)
    truth = seen.equilibrium
    assert_close(seen.m.nanmean(0), truth.m, 0, 0.01)
    assert_close((seen.m - truth.m).square().nanmean(0), truth.m * (1 - truth.m) / 4, 0, 0.005)
    assert_close((seen.u / truth.u).log().square().nanmean(), 0.04, 0.03)
    assert_close(seen.u.isnan().double().mean(), 0.25, 0.03)
    game, _, alpha = study(size=60)
    seen = simulate(game, alpha, temperature=0.5, trials=1, snapshots=2, persistence=0.6)
    first, second = seen.m - seen.equilibrium.m
    assert_close((first * second).sum() / first.square().sum(), 0.6, 0.06)


HALF = torch.full((3, 3), 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give observed"),
        ({"m": HALF * 4}, "count with trials=.*between 0 and 1.*player 0"),
        ({"m": HALF * 4, "trials": 1}, "m / trials"),
        ({"m": HALF[:2]}, "shape"),
        ({"m": HALF * torch.nan}, "nothing to fit"),
        ({"u": [1.0, 0.0, 1.0]}, "positive.*player 1"),
        ({"m": HALF, "groups": [0, 1]}, "2 labels for 3 players"),
        ({"m": HALF, "groups": [0, 1, 1], "shared": True}, "at most one"),
        ({"m": HALF, "model": nn.Linear(1, 2), "features": HALF[:, :1]}, "one number for each"),
        ({"m": HALF, "model": nn.Linear(2, 1), "features": HALF}, "fails on features"),
        ({"m": HALF, "features": HALF}, "together"),
        ({"m": HALF, "learn": "cost"}, "learn must be"),
        ({"m": HALF, "temperature": 0}, "no alpha explains"),
        ({"m": HALF, "level": 95}, "level"),
        ({"m": HALF, "pair_features": HALF[0]}, r"shape \[3, 3, F\]"),
        ({"m": HALF, "pair_features": HALF * torch.nan}, "finite.*player 0 and neighbor 1"),
        ({"m": HALF, "learn": "effort", "temperature": 0}, "temperature above 0"),
        ({"u": [1.0, 1.0, 1.0], "learn": "effort"}, "needs observed attention"),
        ({"m": HALF, "distributed": True}, "torchrun"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(gne.GameError, match=message):
        gne.fit_alpha(gne.Game(*random_game(0, 3)[:2]), **arguments)
