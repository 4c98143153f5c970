"""Files in every released format still open. Add samples for a new version; never replace these."""

import pickle
import shutil
from pathlib import Path

import pytest
import torch
from games import assert_close

import torchgne as gne
from torchgne._training import checkpoint

STORED = Path(__file__).parent / "stored" / "version1"


def game():
    return gne.Game.from_edges([0, 0, 1, 1], [1, 2, 0, 2], [1.0, 2.0, 0.5, 1.5], 4.0, 4.0)


def fit(path):
    return gne.fit_alpha(game(), [3, 8, 1, 6], trials=10, shared=True, checkpoint=path)


def test_a_game():
    state = gne.Game.from_state_dict(torch.load(STORED / "game.pt", weights_only=True))
    for stored in (state, pickle.loads((STORED / "game.pickle").read_bytes())):
        assert torch.equal(stored.to_dense().R, game().to_dense().R)


def test_a_trainable_game():
    model = gne.TrainableGame(game(), 9.0)
    model.load_state_dict(torch.load(STORED / "trainable.pt", weights_only=True))
    assert_close(model.alpha, 0.5)
    assert_close(model.game.r, 8.0)


def test_a_checkpoint(tmp_path, monkeypatch):
    path = shutil.copy(STORED / "checkpoint.pt", tmp_path)
    monkeypatch.setattr(checkpoint, "save", lambda *_: pytest.fail("it had to train again"))
    assert_close(fit(path).alpha, fit(None).alpha, 1e-3)


def test_a_folder_of_results():
    results = gne.files.read_results(STORED / "results")
    assert results.tables["players.csv"].player.tolist() == ["007", "=1"]
    assert results.tables["players.csv"].u.tolist() == pytest.approx([2, 2])
