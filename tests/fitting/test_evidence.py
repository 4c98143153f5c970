"""What a fit to investment finds of attention. These are small runs of benchmarks/panels.py."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from studies import covers, estimate, says

import torchgne as gne
from torchgne.fitting import fit_investment

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
import panels

NAMES = {"price": "alpha", "budget": "beta"}


@pytest.fixture(params=NAMES)
def mode(request):
    return request.param


@pytest.fixture
def quiet(monkeypatch):
    """Errors so small beside the players' differences that any misfit shows."""

    def play(world, step, lift=2.0):
        start = world.random.uniform(0, 1, world.size)
        monkeypatch.setattr(panels, "NOISE", 0.03)
        return np.array([start, step(start)]) + lift

    monkeypatch.setattr(panels.World, "play", play)


@pytest.mark.filterwarnings("ignore:.*never settles")
@pytest.mark.parametrize("kind", panels.FULL)
def test_full_attention_is_not_taken_for_limited(kind, mode, quiet):
    for seed in range(2):
        world = panels.World(seed, 1000)
        fit = fit_investment(world.game, getattr(world, kind)(), lag=True, alpha=None, mode=mode)
        assert fit.evidence.finding != "limited attention"
        row = estimate(fit, NAMES[mode])
        assert np.isnan(row.estimate)
        assert row.low == 0 if mode == "price" else row.high == np.inf


@pytest.mark.parametrize(("mode", "truth"), [("price", 0.005), ("budget", 1.5)])
def test_limited_attention_is_found_and_leads_the_summary(mode, truth, quiet):
    world = panels.World(0, 3000)
    fit = fit_investment(world.game, getattr(world, mode)(), lag=True, alpha=None, mode=mode)
    evidence, row = fit.evidence, estimate(fit, NAMES[mode])
    assert str(fit).startswith("Finding: limited attention.")
    assert row.status == "estimated"
    assert covers(row, truth)
    none, full, limited = evidence.errors.values()
    assert limited == pytest.approx(0.03**2, rel=0.08)
    assert [evidence.neighbor_gain, evidence.gain] == pytest.approx(
        [1 - full / none, 1 - limited / full], rel=1e-5
    )
    assert pickle.loads(pickle.dumps(fit)).evidence == evidence


def test_only_data_with_power_show_full_attention(quiet):
    world = panels.World(0, 1000)
    u = world.plain() - 1.9
    fit = fit_investment(world.game, u, lag=True, mode="budget")
    assert fit.evidence.finding == "full attention"
    assert fit.evidence.power >= 0.8
    assert fit.evidence.planted == pytest.approx(0.5, abs=0.01)
    full = fit_investment(world.game, u, lag=True)
    assert fit.influence_scale == full.influence_scale
    assert gne.solve(fit.game, beta=fit.beta).u == pytest.approx(gne.nash(full.game))

    u[1] += world.random.uniform(0, 2, world.size)
    noisy = fit_investment(world.game, u, lag=True, mode="budget")
    assert noisy.evidence.finding == "cannot tell"
    assert noisy.evidence.power < 0.3
    assert says(noisy, "stand-in")


def test_players_who_ignore_their_neighbors_do_not_show_full_attention(mode):
    world = panels.World(0, 1000)
    u = world.play(lambda u: 0.25 + 0.5 * u + world.noise())
    fit = fit_investment(world.game, u, lag=True, alpha=None, mode=mode)
    assert fit.evidence.finding == "cannot tell"


def test_heeding_the_lowest_neighbor_is_trust_and_not_the_papers_rule(quiet):
    world = panels.World(0, degrees=(3, 3))
    u = world.play(lambda u: 0.5 * u + 0.3 * u[world.neighbors].min(1) + world.noise(), lift=0.2)
    paper = fit_investment(world.game, u, lag=True, mode="budget")
    trust = fit_investment(world.game.replace(default=u.max()), u, lag=True, mode="budget")
    assert paper.evidence.finding != "limited attention"
    assert trust.evidence.finding == "limited attention"


def test_without_a_lag_the_others_answer_to_an_error_is_not_taken_for_attention():
    """On a tree each neighbor answers the player, the largest stake most of all."""
    random, size = np.random.default_rng(0), 1500
    child = np.arange(1, size)
    parent = (child - 1) // 3
    tree = gne.Game.from_edges(np.r_[child, parent], np.r_[parent, child], 0.27, 1.0)
    u = gne.nash(tree.replace(r=6 + random.normal(size=(2, size))))
    evidence = fit_investment(tree, u, mode="budget").evidence
    assert evidence.finding != "limited attention"
    # The error of the best prediction from all the others, in the normal model of the whole.
    matrix = np.eye(size) - tree.to_dense().influence.numpy()
    least = (1 / (matrix.T @ matrix).diagonal()).mean()
    assert evidence.errors["full attention"] == pytest.approx(least, rel=0.05)


@pytest.mark.filterwarnings("ignore:.*never settles")
@pytest.mark.parametrize(
    ("name", "rows", "inertia", "scale"),
    [
        ("publicgood", 5967, 0.64671, 0.34598),
        ("lorenz_full", 1152, 0.59192, 0.32514),
        ("lorenz_mean", 1152, 0.52687, 0.33825),
        ("cigarettes", 1334, 0.91256, 0.16275),
    ],
)
def test_the_real_panels(name, rows, inertia, scale, mode, public_data):
    game, u, groups = panels.read_panel(public_data / "panels" / name)
    fit = fit_investment(game, u, lag=True)
    assert fit.observations == rows
    assert [fit.inertia, fit.influence_scale] == pytest.approx([inertia, scale], abs=1e-5)
    assert says(fit, "pile at a bound") == (name in ("publicgood", "lorenz_mean"))
    for clusters in (None, groups):
        fit = fit_investment(game, u, lag=True, alpha=None, mode=mode, clusters=clusters)
        allowed = ("cannot tell", "full attention" if name == "publicgood" else "")
        assert fit.evidence.finding in allowed


def test_a_price_that_fit_alpha_takes_from_investment_alone_is_said_to_be_untested():
    game = gne.Game.from_edges([0, 1, 2], [1, 2, 0], 1.0, 3.0)
    eq = gne.solve(game, 0.1, temperature=0.5)
    alone, both = (gne.fit_alpha(game, m, u=eq.u, temperature=0.5) for m in (None, eq.m))
    assert any("fit_investment tests" in note for note in alone.notes)
    assert not any("fit_investment tests" in note for note in both.notes)
