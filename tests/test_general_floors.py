"""Every public function above the core handles a default, bounds and signs, or refuses by name.

The answers come from plain NumPy below. Each is also shown to differ from the plain game's.
"""

import inspect
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy.optimize import minimize, minimize_scalar

import torchgne as gne
from torchgne import analysis, fitting, interop, plot

N, ALPHA, COST = 6, 0.15, 2.0
RANDOM = np.random.default_rng(3)
W = RANDOM.uniform(0.05, 0.4, (N, N)) * (1 - np.eye(N))
R = RANDOM.uniform(1.0, 4.0, N)
FEATURES = {
    "default": {"default": np.array([6.0, 0.5, 5.0, 0.0, 4.5, 0.2])},
    "lower": {"lower": np.array([0, 3.0, 0, 2.6, 0, 0])},
    "upper": {"upper": np.array([1.0, 9, 0.0, 9, 1.5, 9])},
    "signed": {"signed": True},
}
SIGNS = np.where(RANDOM.random((N, N)) < 0.4, -1.0, 1.0)


def close(found, expected, tol=1e-6):
    np.testing.assert_allclose(np.asarray(found), expected, rtol=tol, atol=tol)


class Plainly:
    """The game with one feature, or with none, from its definition."""

    def __init__(self, feature=None):
        given = FEATURES.get(feature, {})
        self.feature, self.W = feature, W * SIGNS if feature == "signed" else W
        self.game = gne.Game(self.W + COST * np.eye(N), R, **given)
        self.g = given.get("default", np.zeros(N))
        self.bounds = [
            given.get(name, np.full(N, none)) for name, none in (("lower", -99.0), ("upper", 99.0))
        ]
        self.eq = gne.solve(self.game, ALPHA)
        self.u, self.m = self.eq.u.numpy(), self.eq.m.numpy()
        assert self.m.any()
        close(self.attention(self.u), self.m, 1e-4)
        close(self.respond(self.u, self.m), self.u)

    def seen(self, u, m):
        return (self.W * (m * u + (1 - m) * self.g)).sum(1)

    def cost(self, own, u, m):
        return own * (COST * own / 2 - R - self.seen(u, m))

    def respond(self, u, m):
        return ((R + self.seen(u, m)) / COST).clip(*self.bounds)

    def settle(self, m):
        u = np.zeros(N)
        for _ in range(200):
            u = self.respond(u, m)
        return u

    def attention(self, u, alpha=ALPHA):
        def row(c):
            def objective(m):
                s = (1 - m) @ c
                return s**2 / (2 * COST) + alpha * m.sum(), alpha - s * c / COST

            options = {"ftol": 0, "gtol": 1e-12}
            return minimize(
                objective, np.zeros(N), jac=True, bounds=[(0, 1)] * N, options=options
            ).x

        return np.array([row(c) for c in self.W * (u - self.g)])

    def least_cost(self, u, m):
        def least(i, bounds):
            def cost(x):
                return self.cost(x, u, m)[i]

            inside = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-9})
            return min(inside.fun, *map(cost, bounds))

        return np.array([least(i, ends) for i, ends in enumerate(zip(*self.bounds, strict=True))])

    def risk(self):
        return self.cost(self.u, self.u, 1.0) - self.least_cost(self.u, 1.0)

    def path(self, in_turn):
        path = [self.respond(0.0, 0.0 * W)]
        for _ in range(3):
            u = path[-1].copy()
            for i in range(N):
                u[i] = self.respond(u if in_turn else path[-1], self.m)[i]
            path.append(u)
        return path


def brne(p):
    ways = (None, "jacobi", "gauss-seidel")
    return [gne.brne(p.game, 0.4, dynamics=way) for way in ways], [p.settle(0.4)] * 3


def best_responses(p):
    ways = ("jacobi", "gauss-seidel")
    found = [analysis.best_responses(p.game, p.m, 3, dynamics=way) for way in ways]
    return found, [p.path(False), p.path(True)]


def certificate(p):
    close(analysis.certificate(p.game, p.u, p.m, ALPHA).gain, 0.0, 1e-9)
    u = (p.u + 0.3).clip(*p.bounds)
    found = analysis.certificate(p.game, u, 0.5 * (W > 0), ALPHA)

    def burden(m):
        return (p.seen(u, 1.0) - p.seen(u, m)) ** 2 / (2 * COST) + ALPHA * m.sum(1)

    investment = p.cost(u, u, 0.5) - p.least_cost(u, 0.5)
    return found[1:], [investment, burden(0.5 * (W > 0)) - burden(p.attention(u))]


def alpha_range(p):
    (low, high), alone = analysis.alpha_range(p.game), p.respond(0.0, 0.0 * W)
    stakes = p.W * (alone - p.g)
    missed = ((1 - p.attention(alone, float(low))) * stakes).sum(1)
    assert low > 0 and (np.abs(missed) <= 0.01001 * np.abs(stakes.sum(1))).all()
    # The gain from the first sliver of attention.
    return high, (stakes * stakes.sum(1, keepdims=True)).max() / COST


def check_assumption(p):
    return analysis.check_assumption(p.game).coupling, W.sum(1) / COST


def find_trap(p):
    trap = analysis.find_trap(p.game, ALPHA)
    assert not trap.exists
    return [trap.least.u, trap.greatest.u], [p.u, p.u]


def implied_alpha(p):
    low, high = gne.implied_alpha(p.game, p.m)
    assert ((low <= ALPHA * (1 + 1e-6)) & (high >= ALPHA * (1 - 1e-6))).all()
    stakes = p.W * (p.u - p.g)
    worth = stakes * ((1 - p.m) * stakes).sum(1, keepdims=True) / COST
    return low, (worth * (p.m < 1)).max(1)


def fitted(fit, p, **level):
    eq = gne.solve(p.game, temperature=0.5, **level)
    found = fit(p.game, eq.m, shared=True, temperature=0.5)
    ((name, value),) = level.items()
    close(getattr(found, name), value, 0.01)
    draws = found.sample(2)
    drawn = gne.solve(draws.game, draws.alpha, beta=draws.beta, temperature=draws.temperature)
    close(drawn.u, eq.u.expand(2, N), 0.02)
    close(found.equilibrium.u, eq.u, 0.01)
    return eq.u, eq.u


def cross_validate(p):
    m = gne.solve(p.game, ALPHA, temperature=0.5).m.numpy()
    scores = fitting.cross_validate(p.game, m, folds=2, shared=True, temperature=0.5, checks=False)
    share = m[W > 0].clip(1e-15, 1 - 1e-15)
    entropy = -(share * np.log(share) + (1 - share) * np.log1p(-share)).mean()
    close(scores.model, entropy, 1e-4)  # No prediction can do better.
    return entropy, entropy


def bars(ax):
    return [bar.get_width() for bar in ax.patches]


def attention_network(p):
    sizes = plot.attention_network(p.game, p.m).collections[-1].get_sizes()
    return (sizes - 18) / 220, p.m.sum(0) / p.m.sum(0).max()


def through_pyg(p):
    return gne.solve(interop.from_pyg(interop.to_pyg(p.game)), ALPHA).u, p.u


CHECKS = {
    gne.nash: lambda p: (gne.nash(p.game), p.settle(1.0)),
    gne.brne: brne,
    gne.rbp: lambda p: (gne.rbp(p.game, p.u, p.m), p.risk()),
    gne.implied_alpha: implied_alpha,
    gne.fit_alpha: lambda p: fitted(gne.fit_alpha, p, alpha=ALPHA),
    analysis.alpha_range: alpha_range,
    analysis.attention_cost: lambda p: (analysis.attention_cost(p.game, p.m, 2.0), 2 * p.m.sum(1)),
    analysis.attention_paid: lambda p: (analysis.attention_paid(p.game, p.m), p.m.sum(1)),
    analysis.attention_received: lambda p: (analysis.attention_received(p.game, p.m), p.m.sum(0)),
    analysis.best_attention: lambda p: (analysis.best_attention(p.game, p.u, ALPHA), p.m),
    analysis.best_responses: best_responses,
    analysis.certificate: certificate,
    analysis.check_assumption: check_assumption,
    analysis.critical_players: lambda p: (
        p.m.sum(0)[analysis.critical_players(p.game, p.m)],
        np.sort(p.m.sum(0))[::-1],
    ),
    analysis.find_trap: find_trap,
    analysis.hysteresis: lambda p: (analysis.hysteresis(p.game, [ALPHA, 9.0]).falling[0], p.u),
    analysis.perceived_cost: lambda p: (
        analysis.perceived_cost(p.game, p.u, p.m),
        p.cost(p.u, p.u, p.m),
    ),
    analysis.true_cost: lambda p: (analysis.true_cost(p.game, p.u), p.cost(p.u, p.u, 1.0)),
    fitting.cross_validate: cross_validate,
    fitting.fit_beta: lambda p: fitted(fitting.fit_beta, p, beta=1.5),
    fitting.simulate: lambda p: (fitting.simulate(p.game, ALPHA).u, p.u),
    interop.to_networkx: lambda p: (
        [risk for _, risk in interop.to_networkx(p.game, p.eq).nodes("rbp")],
        p.risk(),
    ),
    interop.to_pyg: through_pyg,
    plot.attention_matrix: lambda p: (
        plot.attention_matrix(p.game, p.m).images[0].get_array(),
        p.m,
    ),
    plot.attention_network: attention_network,
    plot.investment: lambda p: (
        plot.investment(p.game, p.eq).collections[0].get_offsets().T,
        [p.settle(1.0), p.u],
    ),
    plot.most_watched: lambda p: (bars(plot.most_watched(p.game, p.m)), np.sort(p.m.sum(0))[::-1]),
    plot.rbp: lambda p: (bars(plot.rbp(p.game, p.eq)), np.sort(p.risk())[::-1]),
}
REFUSE_SIGNS = {
    analysis.find_trap,
    fitting.cross_validate,
    fitting.fit_beta,
    gne.fit_alpha,
    gne.implied_alpha,
}
# The first depends on the size of influence alone, and the second not on what goes unwatched.
UNCHANGED = {analysis.check_assumption: set(FEATURES), gne.nash: {"default"}}


@pytest.fixture(scope="module")
def games():
    yield SimpleNamespace(**{name: Plainly(name) for name in (*FEATURES, "plain")}, answers={})
    plt.close("all")


def test_no_function_that_takes_a_game_is_left_out():
    members = [getattr(m, name) for m in (analysis, fitting, interop, plot) for name in m.__all__]
    functions = filter(inspect.isfunction, members)
    take_a_game = {f for f in functions if "game" in inspect.signature(f).parameters}
    # Those of investment have tests of their own for each feature.
    assert {f.__name__ for f in take_a_game - set(CHECKS)} <= {"fit_investment", "calibrate"}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("function", CHECKS, ids=lambda f: f"{f.__module__}.{f.__name__}")
def test_a_feature_is_handled_or_refused_by_name(games, function, feature):
    check, general = CHECKS[function], getattr(games, feature)
    if feature == "signed" and function in REFUSE_SIGNS:
        with pytest.raises(gne.GameError, match="cannot handle a game with signed=True"):
            check(general)
        return
    found, expected = check(general)
    close(found, expected)
    if function not in games.answers:
        games.answers[function] = check(games.plain)[1]
    same = np.allclose(expected, games.answers[function], rtol=1e-4)
    assert same == (feature in UNCHANGED.get(function, ()))
    plt.close("all")


def test_at_a_bound_the_risk_is_less_than_its_square_formula():
    game = gne.Game.from_edges([0, 1, 2], [3, 3, 3], 2.0, cost=1.0, r=1.0, upper=[1, 2, 9, 9])
    # All three invest 1 and miss a stake of 2. Their best would be 1, 2 and 3.
    assert gne.rbp(game, 1.0, 0.0).tolist() == [0, 1.5, 2, 0]
    assert analysis.certificate(game, 1.5, 0.0, 9.0).investment.isinf().tolist() == [1, 0, 0, 0]


def test_the_risk_is_differentiable_in_the_default_and_the_bounds(games):
    def risk(lower, upper, default):
        game = games.plain.game.replace(lower=lower, upper=upper, default=default)
        return gne.rbp(game, games.plain.u, 0.3), gne.brne(game, 0.3, tol=1e-13)

    values = [[0.1, 3, 0.1, 2.6, 0.1, 0.1], [1, 9, 0.5, 9, 1.5, 9], np.linspace(3, 1, N)]
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values]
    assert torch.autograd.gradcheck(risk, inputs, atol=1e-4)


def test_strong_free_riders_cycle_together_and_settle_in_turn():
    game = gne.Game([[1.0, -2.0], [-2.0, 1.0]], 1.0, lower=0.0, signed=True)
    close(gne.brne(game, 1.0, dynamics="gauss-seidel"), [0, 1])
    with pytest.raises(gne.ConvergenceError, match="may cycle"):
        gne.brne(game, 1.0, dynamics="jacobi", max_iter=50)


def test_negative_investment_is_no_trap():
    game = gne.Game([[2.0, 1.0], [1.0, 2.0]], [-2.0, -1.0], signed=True)
    assert not analysis.find_trap(game, 1e-3).exists


def test_a_batch_of_pyg_graphs_keeps_every_feature(games):
    geometric = pytest.importorskip("torch_geometric.data")
    game = games.signed.game.replace(lower=0.9, upper=1.6, default=1.0)
    batch = geometric.Batch.from_data_list([geometric.Data(**interop.to_pyg(game))] * 2)
    close(gne.solve(interop.from_pyg(batch), ALPHA).u, gne.solve(game, ALPHA).u.repeat(2))
