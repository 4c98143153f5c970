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


@pytest.mark.parametrize(
    ("study", "arguments", "result"),
    [
        ("fit_alpha", ["--repeats", "1", "--players", "8"], "alpha covered"),
        ("design_subsidy", ["--scenarios", "1", "--starts", "1", "--steps", "1"], "attentive"),
        ("design_insurance", ["--steps", "1"], "investment ratio"),
    ],
)
def test_a_study_prints_its_table_and_logs(study, arguments, result, tmp_path, monkeypatch, capsys):
    folder = Path(__file__).parents[1] / "training"
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr("sys.argv", [study, *arguments, "--log-dir", str(tmp_path)])
    runpy.run_path(str(folder / f"{study}.py"), run_name="__main__")
    assert result in capsys.readouterr().out
    assert list(tmp_path.rglob("events.out.tfevents.*"))
