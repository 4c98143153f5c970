"""The fit to investment alone."""

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.optimize
import scipy.stats
import torch
from games import assert_close, build, noise, random_game
from scipy import sparse
from studies import covers, estimate, says

import torchgne as gne
from torchgne.fitting import fit_investment
from torchgne.fitting._investment import log_determinant


def economy(size, seed=0, alpha=0.0, layout="edges", snapshots=()):
    """A game, a feature, and the investment at 0.8 times its influence and r = 8 + feature + e."""
    R, r, _ = random_game(seed, size, coupling=0.8, density=4 / size)
    game, feature = build(R, r, layout), noise(size, seed + 50)
    returns = 8 + feature + noise((*snapshots, size), seed + 99)
    truth = game.replace(influence=0.8 * game.influence, r=returns)
    return game, feature, gne.solve(truth, alpha, temperature=0.5 * bool(alpha)).u


def test_full_attention_is_the_normal_model_of_the_reduced_form(layout):
    game, feature, u = economy(30, layout=layout)
    dense, X = game.to_dense(), np.column_stack([np.ones(30), feature])

    def loss(x):
        inverse = np.linalg.inv(np.diag(dense.cost) - x[0] * dense.influence.numpy())
        covariance = np.exp(2 * x[3]) * inverse @ inverse.T
        return -scipy.stats.multivariate_normal(inverse @ X @ x[1:3], covariance).logpdf(u)

    best = scipy.optimize.minimize(loss, [0.7, 8, 1, 0])
    fit = fit_investment(game, u, features=feature)
    assert [fit.influence_scale, *fit.coefficients] == pytest.approx(best.x[:3], rel=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert fit.residual_std == pytest.approx(np.exp(best.x[3]), rel=1e-4)
    hessian = scipy.optimize.approx_fprime(
        best.x, lambda x: scipy.optimize.approx_fprime(x, loss, 1e-5), 1e-5
    )
    errors = np.sqrt(np.linalg.inv(hessian).diagonal()[:3])
    assert fit.table().std_error.tolist() == pytest.approx(errors, rel=0.15)
    assert_close(gne.nash(fit.game), u, 1e-7)
    plain = np.linalg.lstsq(X, game.cost * u, rcond=None)[1][0] / 30
    ratio = 2 * fit.log_likelihood + 30 * np.log(2 * np.pi * np.e * plain)
    ratio -= 2 * game.cost.log().sum()
    assert fit.p_value == pytest.approx(scipy.stats.chi2.sf(ratio, 1), rel=1e-5, abs=0)


@pytest.mark.parametrize("alpha", [None, 0.6])
def test_the_likelihood_at_a_price_is_a_change_of_variables_on_the_reference_model(alpha):
    game, feature, u = economy(16, alpha=0.6, layout="dense")
    fit = fit_investment(game, u, features=feature, alpha=alpha)
    cost, X = game.cost.numpy(), np.column_stack([np.ones(16), feature])

    def log_likelihood(scale):
        W = scale * game.influence.numpy()

        def returns(u):
            m = reference.attention(W, cost, u, float(fit.alpha), temperature=0.5)
            return cost * u - (m * W) @ u

        variance = np.linalg.lstsq(X, returns(u.numpy()), rcond=None)[1][0] / 16
        jacobian = scipy.optimize.approx_fprime(u.numpy(), returns, 1e-6)
        return np.linalg.slogdet(jacobian)[1] - 8 * np.log(2 * np.pi * np.e * variance)

    below, at, above = (log_likelihood(float(fit.influence_scale) * k) for k in (0.99, 1, 1.01))
    assert fit.log_likelihood == pytest.approx(at, abs=1e-4)
    assert at > max(below, above)
    assert_close(gne.solve(fit.game, fit.alpha, temperature=fit.temperature).u, u, 1e-6)


def test_a_shared_price_is_recovered_and_full_attention_leaves_it_open():
    game, feature, u = economy(150, alpha=0.6)
    fit = fit_investment(game, u, features=feature, alpha=None)
    assert covers(estimate(fit, "alpha"), 0.6)
    assert estimate(fit, "alpha").high < 1.5
    assert covers(estimate(fit, "influence scale"), 0.8)
    full = estimate(fit_investment(*economy(150)[::2], features=feature, alpha=None), "alpha")
    assert (full.status, full.low) == ("bounded", 0)


def test_columbus(public_data):
    folder = public_data / "attention" / "columbus"
    pairs, players = (pd.read_csv(folder / name) for name in ("pairs.csv", "players.csv"))
    weights = 1 / pairs.groupby("player").influence.transform("sum")
    game = gne.Game.from_edges(pairs.player - 1, pairs.neighbor - 1, weights, 1.0)
    fit = fit_investment(game, players.CRIME, features=players[["INC", "HOVAL"]])
    assert float(fit.influence_scale) == pytest.approx(0.42333, abs=1e-5)
    assert fit.coefficients.tolist() == pytest.approx([45.603, -1.0487, -0.2663], rel=2e-4)
    assert fit.log_likelihood == pytest.approx(-182.674, abs=1e-3)
    assert fit.table().std_error[0] == pytest.approx(0.12, abs=0.005)
    assert says(fit, "negative in 2 cases")


@pytest.mark.parametrize("kind", ["grid", "random"])
def test_the_stochastic_log_determinant_is_near_the_exact_one(kind):
    line = sparse.diags_array([np.ones(29)] * 2, offsets=[-1, 1])
    mixed = sparse.csr_array(np.random.default_rng(0).random((900, 900)) < 0.005, dtype=float)
    mixed = sparse.tril(mixed, -1) + sparse.triu(mixed, 1)
    matrix = sparse.csr_array(sparse.kronsum(line, line) if kind == "grid" else mixed)
    found = log_determinant.LogDeterminant(matrix, seed=0)
    assert not found.exact
    for share in (-0.5, 0.5, 0.95):
        s = share / found.radius
        exact = np.linalg.slogdet(np.eye(900) - s * matrix.toarray())[1]
        assert found(s) == pytest.approx(exact, abs=0.05 + share**4 * 2.5)


def test_a_large_fit_is_near_the_exact_one():
    game, feature, u = economy(560)
    W, cost = game.to_dense().influence.numpy(), game.cost.numpy()
    eigenvalues = np.linalg.eigvals(W / cost[:, None])
    # With the coefficients and the scale as x, the errors are cost u - X x.
    X = np.column_stack([W @ u.numpy(), np.ones(560), feature])

    def loss(x):
        errors = cost * u.numpy() - X @ x
        return 280 * np.log(errors @ errors) - np.log(np.abs(1 - x[0] * eigenvalues)).sum()

    exact = scipy.optimize.minimize(loss, [0.7, 8, 1]).x
    hessian = scipy.optimize.approx_fprime(
        exact, lambda x: scipy.optimize.approx_fprime(x, loss, 1e-5), 1e-5
    )
    std_errors = np.sqrt(np.linalg.inv(hessian).diagonal())
    fit = fit_investment(game, u, features=feature)
    assert says(fit, "stochastic")
    assert ((fit.table().estimate - exact).abs() < 0.1 * std_errors).all()
    assert fit.table().std_error.tolist() == pytest.approx(std_errors, rel=0.1)


def test_copies_of_one_snapshot_say_no_more_than_it_does():
    game, feature, u = economy(40, snapshots=(4,))
    one, copies, four = (fit_investment(game, x, features=feature) for x in (u[0], u[[0] * 4], u))
    assert copies.table().std_error.tolist() == pytest.approx(one.table().std_error.tolist())
    assert four.table().std_error[0] < 0.7 * one.table().std_error[0]
    assert_close(gne.nash(four.game), u, 1e-7)


def test_what_no_game_can_hold_is_said():
    game, feature, _ = economy(60, layout="dense")
    matrix = torch.diag(game.cost) + 0.6 * game.influence
    against = fit_investment(game, torch.linalg.solve(matrix, 8 + noise(60, 1)))
    assert covers(estimate(against, "influence scale"), -0.6)
    assert says(against, "negative, which no game can hold")
    uneven = gne.nash(game.replace(r=30 + noise(60, 1) * feature.exp()))
    assert says(fit_investment(game, uneven, features=feature), "vary more for some")


@pytest.mark.parametrize("size", ["cost", "total influence"])
def test_returns_that_follow_a_players_size_are_not_taken_for_influence_in_silence(size):
    game, feature, _ = economy(200, layout="dense")
    total = game.influence.sum(-1)
    game = game.replace(cost=2 * total + 1 if size == "cost" else 1.5 * total.max())
    column = game.cost if size == "cost" else total
    u = gne.nash(game.replace(r=4 + column + 0.1 * feature + 0.1 * noise(200, 7)))
    with pytest.warns(UserWarning, match=f"vary with each player's {size}"):
        misled = fit_investment(game, u, features=feature)
    assert not covers(estimate(misled, "influence scale"), 1.0)
    advised = fit_investment(game, u, features=torch.stack([feature, column], 1))
    assert covers(estimate(advised, "influence scale"), 1.0)
    assert says(misled, f"is about {float(advised.influence_scale):.3g}:")
    assert not says(advised, "vary with each")


def test_a_scale_that_rests_on_the_players_sizes_says_so():
    game, _, _ = economy(12, layout="dense")
    total = game.influence.sum(-1)
    game = game.replace(cost=2 * total + 0.01)
    u = gne.nash(game.replace(r=1 + 0.01 * noise(12, 7)))
    assert fit_investment(game, u).notes[0].startswith("If returns grow with a player's cost")
    alike = game.replace(influence=game.influence / total.clamp_min(1e-9)[:, None], cost=2.0)
    assert not says(fit_investment(alike, u), "If returns grow")


@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_the_likelihood_under_a_budget_is_a_change_of_variables_too(temperature):
    game, feature, _ = economy(120, layout="dense")
    returns = 8 + 3 * feature.tanh() + 0.05 * noise(120, 5)
    truth = game.replace(influence=0.8 * game.influence, r=returns)
    u = gne.solve(truth, beta=1.5, temperature=temperature).u
    fit = fit_investment(game, u, features=feature.tanh(), mode="budget", temperature=temperature)
    assert (fit.evidence.finding, fit.alpha) == ("limited attention", None)
    assert covers(estimate(fit, "beta"), 1.5)
    W, cost = float(fit.influence_scale) * game.influence.numpy(), game.cost.numpy()

    def implied(u):
        m = reference.attention(W, cost, u, beta=float(fit.beta), temperature=temperature)
        return cost * u - (m * W) @ u

    assert fit.log_likelihood == pytest.approx(density(implied, u, feature.tanh()), abs=1e-3)
    for found in (fit, fit.sample(2)):
        again = gne.solve(found.game, beta=found.beta, temperature=found.temperature).u
        assert_close(again, u.expand_as(again), 1e-6)


def density(implied, u, feature):
    """The log-likelihood of these snapshots, given the map from investment to returns."""
    u = np.atleast_2d(u.numpy())
    X = np.tile(np.column_stack([np.ones(len(feature)), feature]), (len(u), 1))
    variance = np.linalg.lstsq(X, np.concatenate([*map(implied, u)]), rcond=None)[1][0] / u.size
    volume = sum(np.linalg.slogdet(scipy.optimize.approx_fprime(x, implied, 1e-7))[1] for x in u)
    return volume - u.size / 2 * np.log(2 * np.pi * np.e * variance)


def test_a_default_is_what_players_count_on():
    game, feature, _ = economy(30, layout="dense")
    game, level = game.replace(default=30.0), {"alpha": 10.0, "temperature": 0.5}
    truth = game.replace(influence=0.8 * game.influence, r=8 + feature + 0.2 * noise(30, 9))
    u = gne.solve(truth, **level).u
    assert u.max() < 30  # So all stakes are negative, and the reference can take them turned.
    fit = fit_investment(game, u, features=feature, **level)
    W, cost = float(fit.influence_scale) * game.influence.numpy(), game.cost.numpy()

    def implied(u):
        return (
            cost * u
            - 30 * W.sum(1)
            + (reference.attention(W, cost, 30 - u, **level) * W) @ (30 - u)
        )

    assert fit.log_likelihood == pytest.approx(density(implied, u, feature), abs=1e-3)
    assert covers(estimate(fit, "influence scale"), 0.8)
    assert_close(gne.solve(fit.game, **level).u, u, 1e-6)


@pytest.mark.parametrize("size", [30, 700])
def test_a_signed_game_keeps_negative_influence_and_returns(size):
    game, feature, _ = economy(size, layout="dense")
    game = game.replace(influence=game.influence * noise((size, size), 3).sign(), signed=True)
    W, cost = game.influence.numpy(), game.cost.numpy()
    u = torch.linalg.solve(torch.diag(game.cost) - 0.8 * game.influence, feature + noise(size, 4))
    fit = fit_investment(game, u, features=feature)
    matrix = np.diag(cost) - float(fit.influence_scale) * W
    assert fit.log_likelihood == pytest.approx(density(lambda u: matrix @ u, u, feature), abs=0.05)
    assert covers(estimate(fit, "influence scale"), 0.8)
    assert_close(gne.nash(fit.game), u, 1e-7)
    assert not says(fit, "negative")


@pytest.mark.parametrize("bound", ["lower", "upper"])
def test_a_bound_is_kept_unless_someone_reaches_it(bound):
    game, _, u = economy(10)
    reached, beyond = (u.min(), u.min() - 1) if bound == "lower" else (u.max(), u.max() + 1)
    with pytest.raises(gne.GameError, match=f"without a lag.*reaches {bound}="):
        fit_investment(game.replace(**{bound: reached}), u)
    fit = fit_investment(game.replace(**{bound: beyond}), u)
    assert fit.table().equals(fit_investment(game, u).table())
    assert (getattr(fit.game, bound) == beyond).all()


def test_copies_of_a_network_in_one_cluster_say_no_more_than_it_does():
    game, feature, u = economy(40, layout="dense")
    twice = gne.Game(torch.block_diag(game.R, game.R), 1.0)
    one = fit_investment(game, u, features=feature)
    both = fit_investment(twice, u.repeat(2), features=feature.repeat(2), clusters=[*range(40)] * 2)
    assert both.table().std_error.tolist() == pytest.approx(one.table().std_error.tolist())


U = 1 + noise(8).abs()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"u": U.index_fill(0, torch.tensor(2), torch.nan)}, "every player.*player 2"),
        ({"u": U[:5]}, "shape"),
        ({"u": -U, "alpha": 1.0}, "not negative"),
        ({"u": U, "features": noise((7, 1))}, r"shape \[8, F\]"),
        ({"u": U, "features": noise((8, 5))}, "as many unknowns as data"),
        ({"u": U, "features": torch.ones(8)}, "feature 0 is constant"),
        ({"u": U, "features": torch.stack([U, 2 * U + 1], 1)}, "feature 1"),
        ({"u": U, "alpha": None, "temperature": 0}, "temperature above 0"),
        ({"u": U, "alpha": torch.nan}, "finite"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(gne.GameError, match=message):
        fit_investment(gne.Game(*random_game(0, 8)[:2]), **arguments)
