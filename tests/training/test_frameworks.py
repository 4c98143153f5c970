"""The examples for Lightning and PyTorch Geometric, where those are installed."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]()


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_fits_resumes_with_the_annealed_temperature_and_predicts(tmp_path, monkeypatch):
    pytest.importorskip("lightning")
    model, error = run("lightning_model", tmp_path, monkeypatch)
    assert model.layer.temperature == pytest.approx(0.7**8)
    assert model.head.weight[0].tolist() == pytest.approx([0.4, -0.2, 0.1], abs=0.01)
    assert error < 0.01


def test_a_model_learns_from_pyg_batches(tmp_path, monkeypatch):
    pytest.importorskip("torch_geometric")
    before, after = run("pyg_batches", tmp_path, monkeypatch)
    assert after < 0.01 < 0.2 < before
