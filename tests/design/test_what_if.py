"""Changes to a game and the risk of compromise, against the plain reference and enumeration."""

import itertools

import numpy as np
import pytest
import torch
from games import assert_close, build, random_game
from plain import Plain

import torchgne as gne
from torchgne.design import _setting

R, r, ALPHA = random_game(4, 5, density=0.7)
GAME, PLAIN = gne.Game(R, r), Plain.of(R, r, ALPHA)


@pytest.mark.parametrize("default", [0.0, 3.0])
def test_changes_combine_as_in_the_game_built_by_hand(default, layout):
    game = build(R, r, layout).replace(default=default or None)
    changes = {"compromised": [0], "removed": [1], "mandate": 2.6, "effort_factor": 0.5}
    change = gne.design.what_if(game, ALPHA, **changes)
    today = PLAIN.but(default=default)
    W, lower = today.W * [1, 0, 1, 1, 1], [0, 0, 2.6, 2.6, 2.6]
    changed = today.but(W=W, lower=lower, effort=0.5).without([0, 1])
    assert_close(change.before.u, today.u, 1e-7)
    assert_close(change.after.u, changed.u, 1e-7)
    assert_close(change.gains, changed.welfare - today.welfare, 1e-6)
    assert change.gain == pytest.approx((changed.welfare - today.welfare).sum())
    table = change.table()
    assert table.player.tolist() == np.argsort(changed.welfare - today.welfare).tolist()
    assert table.u_after.sort_index().tolist() == change.after.u.tolist()
    assert not table.attention_after[[0, 1]].any()


def test_under_trust_a_compromise_goes_unseen_and_a_departure_does_not():
    game = gne.Game.from_edges([0], [1], 0.5, cost=1.0, default=1.0, labels=["app", "lib"])
    hidden, gone = (
        gne.design.what_if(game, beta=0, beneficiaries="app", **{how: "lib"})
        for how in ("compromised", "removed")
    )
    assert (hidden.after.u.tolist(), gone.after.u.tolist()) == ([1.5, 0], [1, 0])
    assert (hidden.gain, gone.gain) == pytest.approx((-0.75, -0.625))
    assert hidden.verdict() == (
        "The change worsens the beneficiaries' welfare by 0.75. "
        "2 players are worse off, most of all player app, by 0.75."
    )


def test_a_mandate_binds_only_whom_it_names_and_loosens_no_bound():
    game = gne.Game(np.eye(3), 1.0, lower=[0, 2, 0], labels=list("abc"))
    change = gne.design.what_if(game, 0.1, mandate={"a": 4.0, "b": 1.5})
    assert change.after.u.tolist() == [4, 2, 1]
    assert "more than triples for player a" in repr(change)
    assert "leaves welfare as it is" in repr(gne.design.what_if(game, 0.1, mandate=0.5))


def test_the_draws_of_a_fit_give_intervals():
    seen = gne.fitting.simulate(GAME, ALPHA, temperature=0.3, trials=20)
    draws = gne.fit_alpha(GAME, seen.m, trials=20).sample(10)
    question = {"compromised": [2], "effort_factor": 0.5}
    change = gne.design.what_if(draws.game, draws.alpha, temperature=draws.temperature, **question)
    each = np.stack(
        [
            gne.design.what_if(GAME, alpha, temperature=temperature, **question).gains
            for alpha, temperature in zip(draws.alpha, draws.temperature, strict=True)
        ]
    )
    table = change.table(0.8).sort_index()
    assert table[["gain_low", "gain_high"]].T.values == pytest.approx(
        np.quantile(each, [0.1, 0.9], 0)
    )
    assert change.interval(0.8) == pytest.approx(np.quantile(each.sum(1), [0.1, 0.9]))
    assert "In 90% of the 10 scenarios" in repr(change)


def test_a_scenario_without_an_equilibrium_is_left_out_and_counted():
    game = gne.Game.from_edges([0, 1], [1, 0], [[0.5, 0.5], [1.5, 1.5]], cost=1.0)
    change = gne.design.what_if(game, beta=0.5, effort_factor=0.5)
    assert change.gain == pytest.approx(4 - 2 * (4 / 3) * (1 + 2 / 3 - 2 / 3))
    assert change.table().u_after.tolist() == pytest.approx([2, 2])
    assert "In 1 of the scenarios no equilibrium was reached" in repr(change)
    with pytest.raises(gne.ConvergenceError):
        gne.design.what_if(game.replace(influence=1.5), beta=0.5, effort_factor=0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "needs a change"),
        ({"compromised": [1], "removed": [1, 2]}, "player 1 cannot be both"),
        ({"removed": ["x"]}, "removed.*x"),
        ({"mandate": {3: 11.0}}, "above the upper bound of 10 for player 3"),
        ({"mandate": -1.0}, "mandate must be"),
        ({"mandate": float("nan")}, "mandate"),
        ({"effort_factor": 0.0}, "effort_factor must be"),
        ({"objective": "net", "removed": [0]}, "objective must be"),
    ],
)
def test_a_change_that_cannot_be_meant_is_refused(changes, message):
    with pytest.raises(gne.GameError, match=message):
        gne.design.what_if(GAME.replace(upper=10.0), ALPHA, **changes)


def test_the_distribution_of_the_loss_is_that_of_every_set_of_failures():
    p, draws = np.array([0.3, 0.05, 0.2, 0.0, 0.1]), 20_000
    sets = np.array(list(itertools.product([False, True], repeat=5)))
    chance = np.where(sets, p, 1 - p).prod(1)
    loss = np.array([(PLAIN.welfare - PLAIN.without(out).welfare).sum() for out in sets])
    risk = gne.design.compromise_loss(GAME, ALPHA, likelihood=p, draws=draws)
    drawn = np.isclose(risk.loss.numpy()[:, None], loss, rtol=1e-7, atol=0)
    assert (drawn.sum(1) == 1).all()
    assert (abs(drawn.mean(0) - chance) <= 4 * np.sqrt(chance / draws)).all()
    assert risk.mean == pytest.approx(chance @ loss, rel=0.03)
    worst = np.argsort(-loss)
    in_tail = np.diff(np.minimum(np.cumsum(chance[worst]), 0.05), prepend=0)
    assert risk.tail(0.95) == pytest.approx(in_tail @ loss[worst] / 0.05, rel=0.02)
    assert risk.tail(0.99) == pytest.approx(float(risk.loss.topk(200).values.mean()))


def test_moving_a_book_of_firms_onto_one_provider_shows_in_the_tail_and_not_in_the_mean():
    firms, chances = torch.arange(30), {30: 0.05, 31: 0.05, 32: 0.05}
    spread, pooled = (
        gne.design.compromise_loss(
            gne.Game.from_edges(firms, 30 + firms % providers, 0.5, cost=1.0, num_players=33),
            beta=1,
            likelihood=chances,
            beneficiaries=firms,
            draws=10_000,
        )
        for providers in (3, 1)
    )
    each = (1.5**2 - 1) / 2
    assert (spread.mean, pooled.mean) == pytest.approx([0.05 * 30 * each] * 2, rel=0.12)
    assert pooled.tail(0.99) == pytest.approx(30 * each)
    # Two or more of the three fail in 0.725% of the draws.
    assert spread.tail(0.99) == pytest.approx(17.4 * each, rel=0.15)


def test_draws_follow_the_seed_whatever_the_size_of_a_batch(monkeypatch):
    def losses(seed):
        return gne.design.compromise_loss(GAME, ALPHA, likelihood=0.3, draws=40, seed=seed).loss

    whole, state, sizes = losses(1), torch.get_rng_state(), []

    def counted(game, **options):
        sizes.append(game.batch_shape.numel())
        return gne.solve(game, **options)

    monkeypatch.setattr(_setting, "_ENTRIES_PER_SOLVE", 100)
    monkeypatch.setattr(_setting, "solve", counted)
    assert_close(losses(1), whole)
    assert max(sizes) == 3
    assert not torch.allclose(losses(2), whole)
    assert torch.equal(state, torch.get_rng_state())


def test_scenarios_take_turns_and_named_players_fail_in_every_draw():
    alphas = ALPHA * torch.tensor([[0.5], [1.0], [2.0]])
    certain = gne.design.compromise_loss(GAME, alphas, players=[1]).loss
    risk = gne.design.compromise_loss(GAME, alphas, players=[1], likelihood=0.0, draws=5)
    assert_close(risk.loss, certain.repeat(2))


def test_key_players_are_ranked_by_expected_harm():
    p = np.array([0.01, 0.5, 0.02, 0.2, 0.0])
    lost = (np.delete(PLAIN.welfare - PLAIN.without([k]).welfare, k).sum() for k in range(5))
    expected = p * np.array(list(lost))
    ranking = gne.design.key_players(GAME, ALPHA, likelihood=p)
    assert ranking.labels == np.argsort(-expected).tolist()
    assert ranking.labels != gne.design.key_players(GAME, ALPHA).labels
    assert ranking.table().expected_harm.tolist() == pytest.approx(-np.sort(-expected))
    assert gne.design.key_players(GAME, ALPHA, likelihood=p, count=2).labels == ranking.labels[:2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give the players"),
        ({"players": [0], "draws": 10}, "draws needs a likelihood"),
        ({"likelihood": 5}, "likelihood must be"),
        ({"likelihood": {0: float("nan")}}, "likelihood.*player 0"),
        ({"likelihood": 0.1, "draws": 0}, "draws must be"),
        ({"likelihood": 0.1, "seed": -1}, "seed must be"),
    ],
)
def test_a_risk_that_cannot_be_meant_is_refused(arguments, message):
    with pytest.raises(gne.GameError, match=message):
        gne.design.compromise_loss(GAME, ALPHA, **arguments)


@pytest.mark.parametrize("level", [1, 99, -0.1])
def test_a_tail_that_holds_nothing_is_refused(level):
    with pytest.raises(gne.GameError, match="level must be"):
        gne.design.compromise_loss(GAME, ALPHA, likelihood=0.1, draws=2).tail(level)
