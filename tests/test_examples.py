"""The examples run, print what the paper found, and draw their figures."""

import runpy
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
matplotlib.use("agg")

PRINTED = {
    "les_miserables": "Most watched: Valjean",
    "algorithm_one": "N = 15",
    "homogeneous": "u = 1.470588, in closed form 1.470588",
    "partisanship": "[0.6 0.6 0.6 0.6 0.6 0. ",
    "filling": "0.40 from one of the five, 0.33",
    "mighty": "[5, 9, 10]",
}


@pytest.mark.parametrize("name", PRINTED)
def test_an_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    assert PRINTED[name] in capsys.readouterr().out
    assert (tmp_path / "out" / f"{name}.png").stat().st_size > 10_000
