"""The fit with a lag, against regressions and play that are written out here."""

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.optimize
import scipy.stats
import torch
from games import assert_close, build, random_game
from studies import covers, estimate, says

import torchgne as gne
from torchgne.fitting import fit_investment

INERTIA, SCALE = 0.4, 0.5


def network(size=40, seed=0):
    """Influence as a matrix, and unequal costs."""
    R = np.asarray(random_game(seed, size, coupling=0.8, density=5 / size)[0])
    return R - np.diag(R.diagonal()), R.diagonal().copy()


def game_of(W, cost, layout="edges"):
    return build(torch.tensor(W + np.diag(cost)), torch.ones(len(W)).double(), layout)


def perceived(W, cost, u, default=0.0, **level):
    """The reference's rule knows no signs, so stakes that are all negative are turned."""
    if not level:
        return W @ u
    surprise = u - default
    assert (surprise >= 0).all() or (surprise <= 0).all()
    m = reference.attention(W, cost, abs(surprise), **level)
    return W.sum(1) * default + (m * W) @ surprise


def play(W, cost, snapshots=8, noise=0.1, seed=0, bounds=(-np.inf, np.inf), **level):
    """Investment, with r = 3 + 0.5 feature, and that feature. W may change with the snapshot."""
    random, size = np.random.default_rng(seed), len(cost)
    feature = random.uniform(-1, 1, (snapshots, size))
    path = [(random.uniform(2, 4, size) / cost).clip(*bounds)]
    for influence, x in zip(
        np.broadcast_to(W, (snapshots, size, size))[1:], feature[1:], strict=True
    ):
        stake = perceived(SCALE * influence, cost, path[-1], **level)
        wanted = INERTIA * path[-1] + (3 + 0.5 * x + stake) / cost
        path.append((wanted + noise / cost.mean() * random.normal(size=size)).clip(*bounds))
    return np.array(path), feature[..., None]


def design_of(W, cost, u, feature):
    """Columns in the order of the fit's table: scale, inertia, constant and slope."""
    columns = [u[:-1] @ W.T / cost, u[:-1], np.ones_like(u[1:]) / cost, feature[1:, :, 0] / cost]
    return np.stack(columns, -1)


def test_full_attention_is_least_squares_with_clustered_errors_on_the_complete_rows(layout):
    W, cost = network()
    u, feature = play(W, cost)
    X, y, groups = design_of(W, cost, u, feature), u[1:].copy(), np.arange(40) // 4
    kept = np.ones_like(y, bool)
    for t, i in [(0, 3), (4, 7), (7, 20)]:
        u[t, i] = np.nan
        kept[max(t - 1, 0) : t + 1, i] = False
        kept[t : t + 1, W[:, i] > 0] = False
    feature[2, 11], kept[1, 11] = np.nan, False
    X, y, group = X[kept], y[kept], np.broadcast_to(groups, kept.shape)[kept]
    b = np.linalg.lstsq(X, y, rcond=None)[0]
    sums = np.array([(y - X @ b)[group == g] @ X[group == g] for g in range(10)])
    moves = sums @ np.linalg.inv(X.T @ X)
    errors = np.sqrt((moves**2).sum(0) * 10 / 9 * (len(y) - 1) / (len(y) - 4))

    fit = fit_investment(game_of(W, cost, layout), u, features=feature, lag=True, clusters=groups)
    table = fit.table()
    assert table.estimate.tolist() == pytest.approx(b)
    assert table.std_error.tolist() == pytest.approx(errors)
    assert table.high.tolist() == pytest.approx(b + scipy.stats.t.ppf(0.975, 9) * errors)
    assert [fit.influence_scale, fit.inertia] == pytest.approx(b[:2])
    assert fit.p_value == pytest.approx(2 * scipy.stats.t.sf(b[0] / errors[0], 9), abs=0, rel=1e-6)
    assert (fit.observations, fit.evidence) == (kept.sum(), None)
    assert (fit.r[1:].isnan().numpy() == ~kept).all()
    assert says(fit, f"Left out {(~kept).sum()} of the 280")


@pytest.mark.parametrize("games", [slice(None), slice(1, None)])
def test_a_network_that_changes_is_a_batch_of_games(games, layout):
    W, cost = network()
    changing = W * (np.random.default_rng(1).random((8, 40, 40)) < 0.6)
    u, feature = play(changing, cost, noise=0.0)
    u[3, 5] = np.nan
    batch = gne.Game(torch.tensor(changing[games] + np.diag(cost)), 1.0)
    batch = batch if layout == "dense" else batch.to_edges()
    fit = fit_investment(batch, u, features=feature, lag=True)
    assert fit.table().estimate.tolist() == pytest.approx([SCALE, INERTIA, 3, 0.5])
    # Only those who depend on that player in the next snapshot miss the value.
    assert fit.observations == 280 - 2 - (changing[4, :, 5] > 0).sum()
    assert_close(fit.game.to_dense().influence, SCALE * changing[-1], 1e-9)


LEVELS = [{}, {"alpha": 0.01}, {"alpha": 0.01, "temperature": 0.4}, {"beta": 1.5}]


@pytest.mark.parametrize("default", [0.0, 12.0])
@pytest.mark.parametrize("level", LEVELS)
def test_the_rule_is_recovered_and_the_fitted_game_is_where_play_settles(level, default):
    W, cost = network(60)
    level = level | {"alpha": 1.0} if default and "alpha" in level else level
    rule = level | {"default": default} if level else {}
    u, feature = play(W, cost, noise=1e-3, **rule)
    game = game_of(W, cost).replace(default=default or None)
    options = {"mode": "budget" if "beta" in level else "price", "alpha": None if level else 0}
    options["temperature"] = level.get("temperature")
    fit = fit_investment(game, u, features=feature, lag=True, level=0.999, **options)
    assert [fit.influence_scale, fit.inertia] == pytest.approx([SCALE, INERTIA], rel=0.01)
    for name in {"alpha", "beta"} & {*level}:
        assert fit.evidence.finding == "limited attention"
        assert float(getattr(fit, name)) == pytest.approx(level[name], rel=0.02)
        assert covers(estimate(fit, name), level[name])
        rule[name] = float(getattr(fit, name))

    (constant, slope), settled = fit.coefficients.numpy(), u[-1]
    for _ in range(100):
        stake = perceived(float(fit.influence_scale) * W, cost, settled, **rule)
        settled = (
            float(fit.inertia) * settled + (constant + slope * feature[-1, :, 0] + stake) / cost
        )
    eq = gne.solve(fit.game, fit.alpha, beta=fit.beta, temperature=fit.temperature)
    assert_close(eq.u, settled, 1e-7)
    draws = fit.sample(5)
    drawn = gne.solve(draws.game, draws.alpha, beta=draws.beta, temperature=draws.temperature)
    assert 0 < (drawn.u / eq.u - 1).abs().max() < 0.02


def test_a_held_price_gives_the_scale_with_its_standard_error():
    W, cost = network()
    level = {"alpha": 0.01, "temperature": 0.5}
    u, feature = play(W, cost, **level)

    def errors(x):
        stakes = np.array([perceived(x[0] * W, cost, before, **level) for before in u[:-1]])
        return (u[1:] - x[1] * u[:-1] - (x[2] + x[3] * feature[1:, :, 0] + stakes) / cost).ravel()

    best = scipy.optimize.least_squares(errors, [SCALE, INERTIA, 3, 0.5])
    scores = (best.jac * best.fun[:, None]).reshape(7, 40, 4).sum(0)
    std_errors = np.linalg.norm(scores @ np.linalg.inv(best.jac.T @ best.jac), axis=0)
    fit = fit_investment(game_of(W, cost), u, features=feature, lag=True, **level)
    assert fit.table().estimate.tolist() == pytest.approx(best.x, rel=1e-3)
    assert fit.table().std_error.tolist() == pytest.approx(std_errors, rel=0.03)
    assert (float(fit.alpha), fit.evidence) == (0.01, None)


def test_draws_have_the_estimates_uncertainty():
    W, cost = network()
    u, feature = play(W, cost)
    fit = fit_investment(game := game_of(W, cost), u, features=feature, lag=True)
    drawn = fit.sample(2000).game
    scales, kept = drawn.influence[:, 0] / game.influence[0], drawn.cost[:, 0] / cost[0]
    assert [scales.std(), kept.std()] == pytest.approx(fit.table().std_error[:2], rel=0.06)
    assert float(kept.mean()) == pytest.approx(1 - float(fit.inertia), rel=0.01)


def test_values_at_the_games_bounds_are_censored():
    W, cost = network(60)
    low, high = np.quantile(play(W, cost)[0], [0.25, 0.75])
    u, feature = play(W, cost, noise=0.5, bounds=(low, high))
    X, y = design_of(W, cost, u, feature).reshape(-1, 4), u[1:].ravel()

    def log_likelihoods(x):
        normal = scipy.stats.norm(X @ x[:4], np.exp(x[4]))
        return np.select(
            [y == low, y == high], [normal.logcdf(y), normal.logsf(y)], normal.logpdf(y)
        )

    def loss(x):
        return -log_likelihoods(x).sum()

    best = scipy.optimize.minimize(loss, [SCALE, INERTIA, 3, 0.5, -2])
    scores = scipy.optimize.approx_fprime(best.x, log_likelihoods).reshape(7, 60, 5).sum(0)
    hessian = scipy.optimize.approx_fprime(
        best.x, lambda x: scipy.optimize.approx_fprime(x, loss, 1e-5), 1e-5
    )
    std_errors = np.linalg.norm(scores @ np.linalg.inv(hessian), axis=0)[:4]
    game = game_of(W, cost)
    fit = fit_investment(game.replace(lower=low, upper=high), u, features=feature, lag=True)
    assert fit.table().estimate.tolist() == pytest.approx(best.x[:4], rel=1e-4)
    assert fit.table().std_error.tolist() == pytest.approx(std_errors, rel=0.03)
    assert fit.log_likelihood == pytest.approx(-best.fun)
    assert float(gne.nash(fit.game).max()) == high
    assert not says(fit, "pile")
    ignored = fit_investment(game, u, features=feature, lag=True)
    assert says(ignored, f"{(u == low).mean():.0%} are exactly {low:g}")


def test_negative_influence_and_returns_give_a_signed_game():
    W, cost = network()
    W *= np.random.default_rng(2).choice([-1, 1], W.shape)
    u, feature = play(W, cost, noise=0.0)
    signed = gne.Game(torch.tensor(W + np.diag(cost)), 1.0, signed=True)
    fit = fit_investment(signed, -u, features=feature, lag=True)
    assert fit.table().estimate.tolist() == pytest.approx([SCALE, INERTIA, -3, -0.5])
    matrix = np.diag((1 - INERTIA) * cost) - SCALE * W
    assert_close(gne.nash(fit.game), np.linalg.solve(matrix, -3 - 0.5 * feature[-1, :, 0]), 1e-7)
    against, feature = play(-abs(W), cost, noise=0.0)
    fit = fit_investment(game_of(abs(W), cost), against, features=feature, lag=True)
    assert fit.game.signed
    assert_close(fit.game.to_dense().influence, -SCALE * abs(W), 1e-9)


@pytest.mark.parametrize("inertia", [0.9, 1.1])
def test_play_that_never_settles_is_said_not_to(inertia):
    ring = gne.Game.from_edges(range(20), np.roll(range(20), -1), cost=1.0)
    path = [np.random.default_rng(0).uniform(1, 2, 20)]
    for _ in range(4):
        path.append(0.1 + inertia * path[-1] + 0.2 * np.roll(path[-1], -1))
    with pytest.warns(UserWarning, match="never settles"):
        fit = fit_investment(ring, np.array(path), lag=True)
    assert float(fit.inertia) == pytest.approx(inertia)
    assert (fit.game is None) == (inertia > 1)


def test_errors_that_break_the_model_are_noted():
    W, cost = network(100)
    game, random = game_of(W, cost), np.random.default_rng(3)
    u, feature = play(W, cost)

    def kinds(u):
        return {note.kind for note in fit_investment(game, u, features=feature, lag=True).notes}

    assert not kinds(u) & {"common shocks", "persistent errors", "piled values"}
    assert "common shocks" in kinds(u + 0.02 * random.normal(size=(8, 1)))
    assert "persistent errors" in kinds(u + 0.1 * random.normal(size=u.shape))


def test_tables_are_matched_by_label():
    W, cost = network()
    u, _ = play(W, cost)
    names, groups = [f"firm{k}" for k in range(40)], np.arange(40) // 2
    game = gne.Game(torch.tensor(W + np.diag(cost)), 1.0, labels=names)
    table, labelled = pd.DataFrame(u, columns=names), pd.Series(groups, names)
    found = fit_investment(game, table[names[::-1]], lag=True, clusters=labelled[::-1])
    assert found.table().equals(fit_investment(game, u, lag=True, clusters=groups).table())
    with pytest.raises(gne.GameError, match="'nobody', which no player has"):
        fit_investment(game, table.rename(columns={"firm3": "nobody"}), lag=True)


GAME, U = game_of(*network()), play(*network())[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"u": U[0]}, "too few snapshots"),
        ({"u": U[:1]}, "too few snapshots"),
        ({"u": np.where(np.arange(8)[:, None] % 2, np.nan, U)}, "too much is missing: 0 values"),
        ({"u": np.ones((8, 40))}, "constant"),
        ({"u": U[[0, 0, 0]]}, "constant over the snapshots"),
        ({"u": np.stack([np.zeros(40), U[1]])}, "last investment is constant"),
        ({"u": U * np.inf}, "finite"),
        ({"u": -U, "alpha": None}, "not negative"),
        ({"features": np.ones(40)}, "feature 0 is constant"),
        ({"features": U[1:, :, None]}, r"or \[8, 40, F\]"),
        ({"game": GAME.replace(influence=GAME.influence.expand(3, -1))}, "u has 8 snapshots"),
        ({"game": GAME.replace(upper=0.01)}, "player 0 in snapshot 1.*upper bound"),
        ({"clusters": [0] * 40}, "at least 2 clusters"),
        ({"clusters": [0, 1]}, "clusters has 2 labels for 40 players"),
        ({"mode": "budget", "alpha": 1.0}, "leave out alpha"),
        ({"mode": "beta"}, "mode"),
        ({"lag": 2}, "True or False"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(gne.GameError, match=message):
        fit_investment(**{"game": GAME, "u": U, "lag": True} | arguments)
