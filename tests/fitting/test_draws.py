"""Scenarios from a fit's uncertainty."""

import pickle
from pathlib import Path

import pytest
import torch
from games import assert_close, noise
from studies import estimate, study, with_effort
from torch import nn

import torchgne as gne
from torchgne.fitting import fit_beta, fit_investment, simulate


def solved(draws):
    return gne.solve(draws.game, draws.alpha, beta=draws.beta, temperature=draws.temperature)


def relative_error(fit, parameter):
    row = estimate(fit, parameter)
    return torch.tensor(row.std_error / row.estimate)


@pytest.mark.parametrize("fitting", [gne.fit_alpha, fit_beta])
def test_draws_scatter_as_the_standard_errors_say(fitting):
    game, _, alpha = study(size=10, layout="edges")
    truth, feature = with_effort(game)
    counts = simulate(truth, alpha, temperature=0.5, trials=50).m
    fit = fitting(game, counts, trials=50, learn="effort", pair_features=feature)
    draws, name = fit.sample(4000), "alpha" if fit.beta is None else "beta"
    level, fitted = getattr(draws, name), getattr(fit, name)
    assert_close(level.log().std(0), fit.std_error / fitted, 0.06)
    assert_close(level.median(0).values, fitted, 0.02)
    assert_close(draws.temperature.log().std(), relative_error(fit, "temperature"), 0.06)
    assert_close(draws.game.effort.median(0).values, fit.game.effort, 0.02)
    assert (draws.game.effort.std(0) > 0).all()
    assert solved(fit.sample(5)).u.shape == (5, 10)
    stored = pickle.loads(pickle.dumps(fit))
    assert torch.equal(stored.sample(3, seed=1).temperature, fit.sample(3, seed=1).temperature)
    assert not torch.equal(fit.sample(3).temperature, fit.sample(3, seed=1).temperature)


def test_draws_of_a_batch_vary_r_and_influence_and_hold_what_was_held():
    game, _, alpha = study(size=8)
    game = game.replace(r=game.r * (0.3 * noise((3, 8))).exp()).to(torch.float32)
    seen = simulate(game, alpha, temperature=0.5, trials=50, investment_noise=0.02)
    options = {"learn": ("r", "influence"), "temperature": 0.5}
    fit = gne.fit_alpha(game, seen.m, u=seen.u, trials=50, **options)
    draws = fit.sample(2000)
    assert (draws.temperature == 0.5).all()
    scales = draws.game.influence[:, 0, 0, 1] / game.influence[0, 1]
    assert_close(scales.log().std(), relative_error(fit, "influence scale"), 0.06)
    assert (draws.game.r.std(0) > 0).all()
    u = solved(fit.sample(4)).u
    assert (u.shape, u.dtype) == ((4, 3, 8), torch.float32)


def test_draws_of_a_module_follow_its_errors():
    game, feature, alpha = study(size=10)
    counts = simulate(game, alpha, temperature=0.5, trials=50).m
    model = nn.Sequential(nn.Linear(1, 1, bias=False))
    fit = gne.fit_alpha(game, counts, trials=50, model=model, features=feature[:, None])
    assert_close(fit.sample(3000).alpha.log().std(0), fit.std_error / fit.alpha, 0.06)


def test_draws_of_an_exact_fit_fill_its_bounds():
    game, _, alpha = study()
    m = gne.solve(game, alpha).m
    fit = gne.fit_alpha(game, m)
    draws, closed = fit.sample(500), (fit.low > 0) & fit.high.isfinite()
    assert_close(draws.alpha.amin(0)[closed], fit.low[closed], 0.01)
    assert_close(draws.alpha.amax(0)[closed], fit.high[closed], 0.01)
    assert_close(solved(fit.sample(5)).m, m, 0, 1e-5)


@pytest.mark.parametrize("alpha", [0.0, 0.3])
def test_every_draw_of_an_investment_fit_explains_the_investment(alpha):
    game, feature, _ = study(size=30)
    game = game.replace(influence=game.influence * (noise((30, 30)) > 1) * 5)
    u = gne.solve(game.replace(r=100 + 3 * feature), alpha, temperature=alpha).u
    fit = fit_investment(game, u, alpha=alpha, temperature=alpha)
    scales = fit.sample(2000).game.influence.sum((1, 2)) / game.influence.sum()
    assert_close(scales.std(), estimate(fit, "influence scale").std_error, 0.06)
    assert_close(solved(fit.sample(5)).u, u, 1e-6)


def test_a_fit_of_the_first_release_says_that_it_has_no_draws():
    path = Path(__file__).parents[1] / "stored" / "version1" / "pickles" / "fit.pickle"
    with pytest.raises(gne.GameError, match="fit again"):
        pickle.loads(path.read_bytes()).sample(2)
