"""What a fit says about itself."""

import pickle

import pytest
import torch
from studies import study

import torchgne as gne
from torchgne.fitting import cross_validate, fit_investment, simulate


def kinds(result):
    return {note.kind: note.severity for note in result.notes}


def test_every_note_has_a_kind_and_a_severity_that_a_pickle_keeps():
    game, _, alpha = study(size=12)
    seen = simulate(game, alpha, temperature=0.5, trials=5)
    with pytest.warns(UserWarning, match="^the fit did not converge") as caught:
        fit = gne.fit_alpha(game, seen.m, trials=5, steps=1)
    assert caught[-1].filename == __file__
    assert kinds(fit)["not converged"] == "warning"
    assert kinds(fit)["player spread"] == "info"
    scores = cross_validate(game, seen.m, trials=5, folds=2, shared=True)
    assert list(kinds(scores)) == ["baselines", "other mode", "game off", "shuffled influence"]
    ring = gne.Game.from_edges(range(6), [1, 2, 3, 4, 5, 0], cost=1.0)
    lag = fit_investment(ring, torch.tensor([3.0, 3.5, 4.0, 3.6, 3.1, 2.6]))
    assert kinds(lag)["independent returns"] == "caveat"
    for result in (fit, scores, lag):
        assert kinds(pickle.loads(pickle.dumps(result))) == kinds(result)


def note(result, kind):
    (found,) = [note for note in result.notes if note.kind == kind]
    return found


def test_the_summary_counts_only_the_players_who_are_observed():
    game, _, alpha = study(size=12)
    m = simulate(game, alpha, temperature=0.5, trials=5).m
    assert "observed players" not in kinds(gne.fit_alpha(game, m, trials=5, shared=True))
    m[4:] = torch.nan
    fit = gne.fit_alpha(game, m, trials=5, shared=True)
    assert "for 4 of the 12 players" in note(fit, "observed players")
    assert fit.summary().startswith(f"{int((game.influence[:4] > 0).sum())} observations")


def test_a_scale_that_was_held_is_not_reported_as_a_finding():
    game, _, alpha = study(size=12)
    seen = simulate(game, alpha, temperature=0.5, trials=5, investment_noise=0.1)
    findings = {"player spread", "investment error"}
    assert findings <= kinds(gne.fit_alpha(game, seen.m, u=seen.u, trials=5)).keys()
    held = gne.fit_alpha(game, seen.m, u=seen.u, trials=5, spread=2.0, investment_noise=0.5)
    assert not findings & kinds(held).keys()
    assumed = gne.fit_alpha(game, u=seen.u, temperature=0.5)
    assert "investment error" not in kinds(assumed)
    assert "relative error of 0.05" in note(assumed, "assumed error")


def test_the_summary_speaks_of_intervals_only_if_there_are_some():
    game, _, alpha = study(size=8)
    seen = simulate(game, alpha, temperature=0.5, trials=5)
    assert "Intervals are at 90%" in repr(gne.fit_alpha(game, seen.m, trials=5, level=0.9))
    assert "95%" not in repr(gne.fit_alpha(game, seen.m, trials=5, intervals=False))
    assert "95%" not in repr(gne.fit_alpha(game, gne.solve(game, alpha).m))


def test_a_pair_off_the_network_counts_once_in_any_number_of_snapshots():
    game, _, alpha = study(size=8)
    m = simulate(game, alpha, temperature=0.5, trials=1, snapshots=3).m
    m[:, 0, 1], influence = 1.0, game.influence.clone()
    influence[0, 1] = 0.0
    game = game.replace(influence=influence)
    assert "on 1 pair with" in note(gne.fit_alpha(game, m, shared=True), "off network")


def test_an_option_that_has_no_effect_is_mentioned():
    game, _, alpha = study(size=8)
    m = simulate(game, alpha, temperature=0.5, trials=5).m
    assert "unused option" not in kinds(gne.fit_alpha(game, m, trials=5, spread=0.5))
    for name in ("spread", "investment_noise"):
        fit = gne.fit_alpha(game, m, trials=5, shared=True, **{name: 0.5})
        assert note(fit, "unused option").startswith(f"{name} has no effect")


@pytest.mark.filterwarnings("ignore:observed investment is")
def test_a_level_that_is_open_despite_its_data_is_told_from_one_without_data():
    game, _, alpha = study(size=9)
    seen = simulate(game, alpha, temperature=0.5, trials=5)
    # The second group has only investment, with a huge error, and the third has nothing.
    seen.m[3:], seen.u[6:] = torch.nan, torch.nan
    options = {"trials": 5, "groups": torch.arange(9) // 3, "investment_noise": 20.0}
    fit = gne.fit_alpha(game, seen.m, u=seen.u, **options)
    assert fit.status == ["estimated"] * 3 + ["not identified"] * 6
    assert note(fit, "uncertain levels").startswith("For 1 of the 2 groups with data")
