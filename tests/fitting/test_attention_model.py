"""Effort, residuals beside a regression, clustered errors and averaged predictions."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
import torch
from games import assert_close, noise
from scipy import sparse
from scipy.special import expit
from studies import covers, estimate, says, study, with_effort
from torch import nn

import torchgne as gne
from torchgne.fitting import simulate
from torchgne.fitting._attention import laplace
from torchgne.fitting._posterior import effects as random_effects
from torchgne.fitting._posterior import linear


def test_smooth_attention_gives_back_its_effort(layout):
    game, _, alpha = study(size=10, layout=layout)
    truth, feature = with_effort(game)
    m = gne.solve(truth, alpha, temperature=0.4).m
    fit = gne.fit_alpha(game, m, learn="effort", pair_features=1e3 * feature[..., None] + 7)
    assert_close(fit.game.effort, truth.effort, 2e-3)
    assert_close(fit.alpha, alpha, 2e-3)
    assert estimate(fit, "pair weight").estimate == pytest.approx(0.3e-3, rel=2e-3)
    assert estimate(fit, "pair log-odds").estimate == pytest.approx(-0.3e-3 / 0.4, rel=2e-3)
    assert_close(gne.solve(fit.game, fit.alpha, temperature=fit.temperature).m, fit.equilibrium.m)


def test_a_known_effort_is_followed_and_multiplied():
    game, _, alpha = study(size=10)
    known, _ = with_effort(game, spread=0.0)
    exact = gne.fit_alpha(known, simulate(known, alpha).m)
    assert exact.steps == 0
    assert ((exact.low <= alpha * 1.000001) & (alpha <= exact.high * 1.000001)).all()
    truth, _ = with_effort(game)
    m = simulate(truth, alpha, temperature=0.4).m
    assert_close(gne.fit_alpha(truth, m).alpha, alpha, 2e-3)
    assert_close(gne.fit_alpha(known, m, learn="effort").game.effort, truth.effort, 2e-3)


def test_yes_no_answers_give_intervals_and_better_predictions_than_the_plain_fit():
    game, _, alpha = study(size=30)
    truth, feature = with_effort(game)
    seen = simulate(truth, alpha, temperature=0.5, trials=1)
    fit = gne.fit_alpha(game, seen.m, learn="effort", pair_features=feature)
    plain = gne.fit_alpha(game, seen.m)
    assert covers(estimate(fit, "pair weight"), 0.3)
    assert ((fit.low < alpha) & (alpha < fit.high)).double().mean() >= 0.85
    errors = [(found.m - seen.equilibrium.m).square().mean() for found in (fit, plain)]
    assert errors[0] < errors[1] / 3
    assert torch.equal(plain.m, plain.equilibrium.m)
    assert (fit.m - 0.5).abs().mean() < (fit.equilibrium.m - 0.5).abs().mean()
    assert says(plain, "learn='effort'")
    assert not says(fit, "learn='effort'")
    even = simulate(game, alpha, temperature=0.5, trials=1).m
    assert not says(gne.fit_alpha(game, even), "learn='effort'")


@pytest.mark.parametrize(("logit", "deviation"), [(-3.0, 0.01), (1.0, 2.0), (40.0, 150.0)])
def test_averages_over_a_normal_logit_match_adaptive_quadrature(logit, deviation):
    def mean_of(function):
        ends, normal = logit + deviation * np.array([-9, 9]), scipy.stats.norm(logit, deviation)
        breaks = np.clip([-20, 0, 20], *ends)
        return scipy.integrate.quad(lambda x: function(x) * normal.pdf(x), *ends, points=breaks)[0]

    functions = (lambda x: np.logaddexp(0, x), expit, lambda x: expit(x) * expit(-x))
    found = random_effects.averages(np.array(logit), np.array(deviation**2))
    assert list(found) == pytest.approx(list(map(mean_of, functions)), abs=2e-8)


def test_averaged_predictions_match_quadrature_of_the_exact_posterior():
    # Three answers on one effect with a prior deviation of 2, and a pair that was not asked.
    offsets, trials, hits = np.array([-1.0, 0, 1, -2]), np.array([1.0, 1, 1, 0]), np.zeros(4)

    def log_posterior(x):
        return (hits * (offsets + x) - trials * np.logaddexp(0, offsets + x)).sum(-1) - x**2 / 8

    mode = scipy.optimize.minimize_scalar(lambda x: -log_posterior(x)).x
    grid = np.linspace(-15, 15, 3001)
    weight = np.exp([log_posterior(x) for x in grid])
    exact = weight @ expit(offsets + grid[:, None]) / weight.sum()
    design = sparse.csr_array(np.ones((4, 1)))
    _, _, mean, *_ = random_effects.variational(
        design,
        offsets + mode,
        trials,
        lambda weights: sparse.csr_array([[weights.sum() + 1 / 4]]),
        np.array([0]),
        np.array([True]),
        lambda values: values,
    )
    assert np.abs(mean - exact).max() < np.abs(expit(offsets + mode) - exact).max() / 5


def test_the_approximate_inverse_is_exact_in_the_shared_unknowns():
    random = np.random.default_rng(0)
    effects = [(np.array(k), random.normal(size=600)) for k in range(2)]
    effects += [(first + random.integers(30, size=600), np.ones(1)) for first in (2, 32)]
    precision = linear.gram(linear.design_matrix(effects, 62), np.full(600, 0.2))
    precision = sparse.csr_array(precision + sparse.eye_array(62))
    factor, rest = linear.approximate_inverse(precision, np.arange(2), np.ones(62, bool))
    exact = np.linalg.inv(precision.toarray())
    assert factor[:2] @ factor.T == pytest.approx(exact[:2], abs=1e-6)
    assert np.sqrt(np.square(factor).sum(1) + rest) == pytest.approx(exact.diagonal() ** 0.5, 0.05)


def test_the_errors_of_a_large_attention_model_are_near_the_exact_ones(monkeypatch):
    game, _, alpha = study(size=30)
    truth, feature = with_effort(game)
    m = simulate(truth, alpha, temperature=0.5, trials=1).m
    whole = gne.fit_alpha(game, m, learn="effort", pair_features=feature).table().std_error
    monkeypatch.setattr(laplace, "_MOST_DENSE_UNKNOWNS", 0)
    bordered = gne.fit_alpha(game, m, learn="effort", pair_features=feature).table().std_error
    assert bordered.tolist() == pytest.approx(whole.tolist(), rel=0.15, nan_ok=True)


def test_a_regression_on_precise_prices_has_the_errors_of_least_squares():
    game, _, alpha = study(size=30)
    features = noise((30, 2), 7)
    counts = simulate(game, alpha, temperature=0.5, trials=2000).m
    table = pd.DataFrame(features.numpy(), columns=["age", "size"])
    fit = gne.fit_alpha(game, counts, trials=2000, model=nn.Linear(2, 1), features=table)
    design = np.column_stack([np.ones(30), features])
    slopes, (squares,), *_ = np.linalg.lstsq(design, alpha.log().numpy(), rcond=None)
    errors = np.sqrt(squares / 27 * np.linalg.inv(design.T @ design).diagonal())
    weights = estimate(fit, "weight")
    assert weights.of.tolist() == ["age", "size"]
    assert weights.estimate.tolist() == pytest.approx(slopes[1:], abs=0.003)
    assert weights.std_error.tolist() == pytest.approx(errors[1:], rel=0.05)
    assert_close(fit.alpha, alpha, 0.03)
    assert_close(fit.predict_alpha(features), np.exp(design @ slopes), 0.01)


def test_a_regression_in_the_attention_model_reports_slopes_of_log_alpha():
    game, feature, alpha = study(size=15)
    counts = simulate(with_effort(game, slope=0)[0], alpha, temperature=0.5, trials=3000).m
    options = {"model": nn.Linear(1, 1), "features": feature, "learn": "effort"}
    fit = gne.fit_alpha(game, counts, trials=3000, **options)
    assert estimate(fit, "weight").estimate == pytest.approx(0.4, rel=0.03)
    assert_close(fit.predict_alpha(feature), alpha, 0.05)


def test_copies_of_one_snapshot_say_no_more_than_it_does():
    game, _, alpha = study()
    seen = simulate(game, alpha, temperature=0.5, trials=1, snapshots=6).m
    one, copies, independent = (
        gne.fit_alpha(game, m, spread=0.4) for m in (seen[0], seen[0].expand(6, -1, -1), seen)
    )
    assert_close(copies.std_error, one.std_error, 0.1)
    assert says(copies, "clustered")
    assert independent.std_error.median() < 0.6 * one.std_error.median()
    assert not says(independent, "clustered")


def test_a_checkpoint_knows_its_pair_features_and_its_mode(tmp_path):
    game, _, alpha = study(size=8)
    m, path = simulate(game, alpha, temperature=0.5, trials=1).m, tmp_path / "run.pt"
    first = gne.fit_alpha(game, m, pair_features=noise((8, 8)), checkpoint=path)
    again = gne.fit_alpha(game, m, pair_features=noise((8, 8)), checkpoint=path)
    assert torch.equal(first.m, again.m)
    for fit, seed in ((gne.fit_alpha, 1), (gne.fitting.fit_beta, 0)):
        with pytest.raises(gne.GameError, match="other data or settings"):
            fit(game, m, pair_features=noise((8, 8), seed), checkpoint=path)
