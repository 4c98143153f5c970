"""Cross-validation, and what a fit says about itself."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from games import noise
from studies import estimate, says, study, unweighted, with_effort

import torchgne as gne
from torchgne.fitting import cross_validate, simulate


def test_losses_and_their_paired_error_are_those_of_refitting_by_hand():
    game, _, alpha = study(size=12, layout="edges")
    m, fold = simulate(game, alpha, temperature=0.3, trials=1).m, torch.arange(132) % 2
    scores = cross_validate(game, m, folds=fold, shared=True, checks=False)
    design, p = np.column_stack([np.ones(132), game.influence.log()]), np.zeros((2, 132))
    for hidden in (fold == 0, fold == 1):
        fit = gne.fit_alpha(game, m.masked_fill(hidden, torch.nan), shared=True)
        x, signs = design[~hidden], 2 * m[~hidden].numpy() - 1
        w = scipy.optimize.minimize(lambda w: np.logaddexp(0, -signs * (x @ w)).sum(), [0, 0]).x  # noqa: B023
        p[:, hidden] = fit.m[hidden], scipy.special.expit(design[hidden] @ w)
    ours, theirs = -scipy.stats.bernoulli.logpmf(m.numpy(), p)
    model, constant, logistic, with_total, std_error = scores
    assert [model, logistic] == pytest.approx([ours.mean(), theirs.mean()], rel=1e-5)
    assert scores.leads["logistic"] == pytest.approx((theirs - ours).mean(), rel=1e-3)
    assert scores.std_errors["logistic"] == pytest.approx(scipy.stats.sem(theirs - ours), rel=1e-4)
    assert (constant, with_total) == (scores.constant, scores.logistic_with_total)
    assert std_error == scores[4] == scores.std_error
    assert pickle.loads(pickle.dumps(scores)).table().equals(scores.table())


def test_a_model_that_is_right_passes_the_checks():
    game, _, alpha = study(size=25, spread=1.0)
    scores = cross_validate(game, simulate(game, alpha, temperature=0.15, trials=1).m, folds=2)
    for rival in ("constant", "logistic_with_total", "player_rates", "game_off", "shuffled"):
        assert scores.leads[rival] > 2 * scores.std_errors[rival]
    assert says(scores, "The game adds")
    assert says(scores, "Influence matters")
    assert "this model with a budget" in repr(scores)


def test_a_lead_that_comes_from_effects_alone_is_not_credited_to_the_game():
    game, rows, _ = study(size=25)
    chance = (1.5 * rows[:, None] + 1.5 * noise(25, 1)).sigmoid()
    m = (torch.special.ndtr(noise((25, 25), 2)) < chance).double()
    scores = cross_validate(game, m, folds=2, learn="effort")
    assert scores.leads["logistic_with_total"] > 0.1
    assert abs(scores.leads["effects"]) < 0.02
    assert abs(scores.leads["shuffled"]) < 0.02
    assert not says(scores, "beats")
    assert not says(scores, "Influence matters")


def test_snapshots_with_other_returns_tell_a_budget_from_a_price():
    game, *_ = study(size=10)
    game = game.replace(r=game.r * torch.tensor([[0.5], [1.0], [2.0]]))
    m = simulate(game, beta=3.0, temperature=0.5, trials=1).m
    assert says(cross_validate(game, m, folds=2, shared=True), "A budget of attention predicts")
    scores = cross_validate(game, m, folds=2, shared=True, mode="budget")
    assert scores.leads["price"] > 2 * scores.std_errors["price"]


def test_the_baselines_get_the_features_that_the_model_gets():
    game, _, alpha = study(size=15)
    truth, feature = with_effort(game, slope=1.0)
    m = simulate(truth, alpha, temperature=0.5, trials=1).m
    scores = cross_validate(game, m, folds=2, pair_features=feature, checks=False)
    assert scores.losses["features"] < scores.losses["effects"] - 0.1


def test_influence_is_shuffled_only_among_a_players_own_neighbors(layout):
    game, _, alpha = study(size=8, layout=layout)
    # Each player weighs their neighbors alike, so only a shuffle across rows could change anything.
    player = torch.arange(8)[:, None] if game.is_dense else game.player
    even = game.replace(influence=(game.influence > 0) * game.cost[player] * (1 + player) / 100)
    leads = []
    for network in (even, game):
        m = simulate(network, alpha, temperature=0.5, trials=50).m
        leads.append(cross_validate(network, m, trials=50, folds=2).leads["shuffled"])
    assert leads[0] == pytest.approx(0, abs=1e-9)
    assert leads[1] > 0.01


def test_the_school_diaries_are_predicted_as_well_as_by_effects(public_data):
    folder = public_data / "attention"
    network = gne.files.read_network(
        folder / "school_contacts.csv", nodes=folder / "school_players.csv"
    )
    m = gne.files.read_attention(folder / "school_diaries.csv", network).m
    scores = cross_validate(network.game, m, learn="effort", checks=False)
    assert abs(scores.leads["effects"]) < 0.01
    assert scores[:4] == pytest.approx([0.368, 0.50, 0.39, 0.38], abs=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 99}, "as many observed pairs"),
        ({"folds": torch.zeros(4, 4).long()}, "at least two sets"),
        ({"mode": "beta"}, "mode must be"),
        ({"seed": 2**70}, "seed"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(gne.GameError, match=message):
        cross_validate(study(size=4)[0], torch.full((4, 4), 0.5), **options)


def test_an_assumed_cost_is_said_unless_investment_tests_it():
    game, _, alpha = study(size=8)
    seen = simulate(game, alpha, temperature=0.5, trials=1, investment_noise=0.05)
    assert says(gne.fit_alpha(game, seen.m), "assumed cost")
    assert not says(gne.fit_alpha(game, seen.m, u=seen.u), "assumed cost")
    measured = game.replace(cost=game.cost * (1 + noise(8).abs()))
    assert not says(gne.fit_alpha(measured, seen.m), "assumed cost")


@pytest.mark.parametrize("learn", [(), "effort"])
def test_flat_influence_leaves_the_temperature_open(learn):
    m = simulate(unweighted(), 0.2 * noise(20).exp(), temperature=0.5, trials=1).m
    fit = gne.fit_alpha(unweighted(), m, learn=learn)
    assert says(fit, "Influence hardly varies")
    assert estimate(fit, "temperature").status == "not identified"
    assert not says(gne.fit_alpha(study()[0], m, learn=learn), "hardly varies")
    with pytest.warns(UserWarning, match="do not identify"):
        assert fit.sample(50).temperature.log().std() > 0.1


def test_attention_off_the_network_and_players_without_data_are_counted():
    game, _, alpha = study(size=30)
    m = simulate(game, alpha, temperature=0.5, trials=1).m
    m[:25] = torch.nan
    kept = torch.arange(30) % 2
    fit = gne.fit_alpha(game.replace(influence=game.influence * kept), m)
    assert says(fit, f"off the network: {1 - (m * kept).nansum() / m.nansum():.0%} of it")
    assert "not identified" not in "".join(fit.summary().splitlines()[2:])
    assert "25 rows of players with no data" in fit.summary()
    assert len(fit.table().query("parameter == 'alpha'")) == 30


def test_as_many_unknowns_as_data_are_said():
    game, _, alpha = study(size=8)
    game = game.replace(r=game.r * (0.2 * noise((3, 8))).exp())
    seen = simulate(game, alpha, temperature=0.5, trials=5, investment_noise=0.05)
    first, words = game.replace(r=game.r[0]), "as many unknowns as data"
    assert says(gne.fit_alpha(first, seen.m[0], u=seen.u[0], trials=5, learn="r"), words)
    assert says(gne.fit_alpha(first, u=seen.u[0], temperature=0.5), words)
    assert not says(gne.fit_alpha(game, seen.m, u=seen.u, trials=5, learn="r"), words)
