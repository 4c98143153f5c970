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
