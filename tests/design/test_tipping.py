"""Traps, the way out of them, and key players."""

from functools import partial

import networkx as nx
import numpy as np
import pytest
import reference
import torch
from games import assert_close, build, random_game
from test_subsidy import reference_value

import torchgne as gne
from benchmarks import tipping as rules
from torchgne.design import _search, _setting
from torchgne.design._tipping import design as _tipping
from torchgne.design._tipping import top_up

GAME, ALPHA, _ = gne.cases.tipping()


def test_a_trap_is_found_where_there_is_one():
    trap = gne.analysis.find_trap(GAME, torch.tensor([[0.5], [1.25], [2.0]]))
    assert trap.exists.tolist() == [False, True, False]
    assert_close(trap.least.u[1], 1.25)
    assert_close(trap.greatest.u[1], 2.5)


def test_the_hysteresis_loop_lies_between_its_two_known_prices():
    curve = gne.analysis.hysteresis(GAME, np.linspace(1.0, 1.4, 41))
    alpha = curve.alpha[:, None]
    # With attention, 6 u^2 - 25 u + 20 alpha = 0; without, it starts below 14 u^2 / 20.
    attentive = (25 + (625 - 480 * alpha).sqrt()) / 12
    assert_close(curve.falling, torch.where(alpha < 14 * 1.25**2 / 20, attentive, 1.25))
    assert_close(curve.rising, torch.where(alpha < 625 / 480, attentive, 1.25))


def test_the_least_uniform_subsidy_that_tips_is_the_one_that_starts_attention():
    tip = gne.design.tipping_subsidy(GAME, ALPHA, groups=[0] * 15, trials=0)
    assert_close(tip.subsidy, 20 * (25 / 14) ** 0.5 - 25, 1e-3)


@pytest.mark.parametrize(("lever", "uniform"), [("r", 1.726), ("attention", 0.156)])
def test_a_targeted_subsidy_tips_for_less_and_the_network_stays(lever, uniform):
    tip = gne.design.tipping_subsidy(GAME, ALPHA, "linear", lever=lever, trials=10)
    assert tip.spent == pytest.approx(float(tip.subsidy.sum()))
    assert tip.spent < 15 * uniform / 2
    r, alpha = (GAME.r + tip.subsidy, ALPHA) if lever == "r" else (GAME.r, ALPHA - tip.subsidy)
    paid, _ = reference.equilibrium(GAME.R, r, alpha)
    after, _ = reference.equilibrium(GAME.R, GAME.r, ALPHA, init=paid)
    assert_close(tip.after.u, after, 1e-7)
    assert_close(tip.after.u, 2.5)


def test_two_players_are_tipped_as_cheaply_as_by_any_split_on_a_grid():
    game, alpha, _ = gne.cases.two_players()

    def settled(r, u):
        for _ in range(1000):
            pull = 0.8 * u[::-1]
            u = r + (1 - alpha / pull**2).clip(0) * pull
        return u

    angles = np.linspace(0, np.pi / 4, 46)
    split, fails, tips = np.stack([np.sin(angles), np.cos(angles)]), 0 * angles, 0 * angles + 1
    for _ in range(16):
        size = (fails + tips) / 2
        tipped = (settled(1, settled(1 + size * split, np.ones_like(split))) > 3).all(0)
        fails, tips = np.where(tipped, fails, size), np.where(tipped, size, tips)
    assert tips.min() < 0.99 * tips[-1]  # The even split is not the best, though both are alike.
    assert gne.design.tipping_subsidy(game, alpha).spent == pytest.approx(tips.min() ** 2, rel=2e-3)


def test_a_little_less_does_not_tip_a_network_of_hubs_and_leaves():
    graph = nx.Graph(nx.dual_barabasi_albert_graph(300, 1, 3, 0.6, seed=0).edges)
    game = gne.Game.from_networkx(graph, **rules.SCALING)
    tip, judge = gne.design.tipping_subsidy(game, rules.ALPHA, work=0.02), rules.Rules(game)
    assert not judge.left_behind(tip.subsidy).any()
    assert judge.left_behind(0.999 * tip.subsidy).any()


def test_a_few_stragglers_do_not_set_the_subsidy_of_all(monkeypatch):
    # The short search that the largest networks get.
    monkeypatch.setattr(_tipping, "limits_for", lambda size: _search.limits_for(10**9))
    graph = nx.Graph(nx.random_geometric_graph(500, (2 / 500) ** 0.5, seed=0).edges)
    game = gne.Game.from_networkx(graph, **rules.SCALING)
    tip, judge = gne.design.tipping_subsidy(game, rules.ALPHA), rules.Rules(game)
    assert not judge.left_behind(tip.subsidy).any()
    assert tip.spent < min(judge.spends())


@pytest.mark.parametrize("lever", ["r", "attention"])
def test_the_rule_answers_first_and_alone_if_there_is_no_work_for_a_search(lever):
    first = []
    best = gne.design.tipping_subsidy(GAME, ALPHA, lever=lever, work=0.003, on_first=first.append)
    (rule,), alone = first, gne.design.tipping_subsidy(GAME, ALPHA, lever=lever, work=0)
    assert torch.equal(rule.subsidy, alone.subsidy)
    assert best.spent < 0.9 * rule.spent
    for y in (rule.subsidy, best.subsidy):
        r, alpha = (GAME.r + y, ALPHA) if lever == "r" else (GAME.r, ALPHA - y)
        paid, _ = reference.equilibrium(GAME.R, r, alpha)
        assert reference.equilibrium(GAME.R, GAME.r, ALPHA, init=paid)[0] == pytest.approx(2.5)


def test_the_search_keeps_within_its_work(monkeypatch):
    sweeps = []

    def counted(*arguments, **options):
        eq = gne.solve(*arguments, **options)
        sweeps.append(int(eq.iterations.sum()))
        return eq

    monkeypatch.setattr(_setting, "solve", counted)
    game, alpha, _ = gne.cases.two_players()
    gne.design.tipping_subsidy(game, alpha, trials=0)
    unbounded, sweeps[:] = sum(sweeps), []
    gne.design.tipping_subsidy(game, alpha, trials=0, work=unbounded / 4 * (2 + 4) / 1e9)
    assert unbounded / 8 < sum(sweeps) < unbounded / 2


@pytest.mark.parametrize("margin", [0.0, 0.02])
def test_stragglers_who_are_topped_up_in_a_game_of_their_own_tip_the_whole(margin, monkeypatch):
    graph = nx.Graph(nx.random_geometric_graph(200, (2 / 200) ** 0.5, seed=0).edges)
    game = gne.Game.from_networkx(graph, **rules.SCALING)
    together = gne.design.tipping_subsidy(game, rules.ALPHA, margin=margin, work=0)
    monkeypatch.setattr(top_up, "_SMALL_GAME", 0)
    monkeypatch.setattr(top_up, "_FEW", 0.5)
    apart = gne.design.tipping_subsidy(game, rules.ALPHA, margin=margin, work=0)
    assert not rules.Rules(game).left_behind(apart.subsidy).any()
    assert apart.spent == pytest.approx(together.spent, rel=0.05)


def test_long_work_shows_progress_unless_told_not_to(monkeypatch, capsys):
    monkeypatch.setattr(_setting, "_ENTRIES_PER_SOLVE", 500)
    design, quick = gne.design, {"starts": 1, "steps": 1, "groups": [0] * 15}
    calls = {
        "topping up": partial(design.tipping_subsidy, work=0),
        "compromising players": design.key_players,
        "drawing compromises": partial(design.compromise_loss, likelihood=0.1, draws=6),
        "sensitivity": partial(design.evaluate_insurance, coverage=0.1, outside="frozen"),
        "trying candidates": partial(design.budget_curve, budgets=[0.1], **quick),
    }
    for words, call in calls.items():
        call(GAME, ALPHA, progress=True)
        assert words in capsys.readouterr().err
        call(GAME, ALPHA)  # This is no terminal.
        assert not capsys.readouterr().err


def test_no_trap_needs_no_subsidy_and_a_tight_cap_is_reported():
    assert gne.design.tipping_subsidy(GAME, 0.5).spent == 0
    with pytest.raises(gne.GameError, match="no subsidy within"):
        gne.design.tipping_subsidy(GAME, ALPHA, cap=0.1)


@pytest.mark.parametrize("lever", ["r", "attention"])
@pytest.mark.parametrize("objective", ["welfare", "rbp"])
def test_marginal_effects_match_finite_differences(objective, lever, layout):
    R, r, alpha = random_game(0, 5)

    def value(y):
        changed = (r + y, alpha) if lever == "r" else (r, alpha - y)
        return reference_value(R, changed[0], objective, alpha=changed[1])[0]

    slopes = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * torch.eye(5).double()]
    effects = gne.design.marginal_effects(build(R, r, layout), alpha, objective, lever=lever)
    assert_close(effects, slopes, 1e-4, 1e-6)


def test_compromised_players_are_as_good_as_removed(layout):
    R, r, alpha = random_game(0, 5)
    lost = gne.design.compromise_loss(build(R, r, layout), alpha, players=[0, 1])
    whole, _ = reference_value(R, r, alpha=alpha)
    rest, u = reference_value(R[2:, 2:], r[2:], alpha=alpha[2:])
    assert_close(lost.loss, whole - rest, 1e-7)
    assert_close(lost.after.u, [0, 0, *u], 1e-7)


def test_key_players_are_ranked_by_what_the_others_lose_without_them(layout):
    R, r, alpha = random_game(3, 5, density=0.6)
    game = build(R, r, layout)
    ranking = gne.design.key_players(game, alpha, "investment")
    _, u = reference_value(R, r, alpha=alpha)
    harms = []
    for gone in range(5):
        rest = [k for k in range(5) if k != gone]
        harms.append(
            u[rest].sum() - reference_value(R[rest][:, rest], r[rest], alpha=alpha[rest])[1].sum()
        )
    order = np.argsort(harms)[::-1].tolist()
    assert ranking.players.tolist() == order
    assert_close(ranking.harm, np.array(harms)[order], 1e-6)
    assert_close(ranking.loss, (harms + u)[order], 1e-6)
    assert ranking.dependents.tolist() == ((R > 0).sum(0) - 1)[order].tolist()
    assert gne.design.key_players(game, alpha, "investment", count=2).labels == order[:2]
