"""Each example and study runs, and its result is held against an answer found another way.

The examples for Lightning and PyTorch Geometric are checked in ``training/test_frameworks.py``.
"""

import io
import json
import re
import runpy
from pathlib import Path

import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import reference

import torchgne as gne

ROOT = Path(__file__).parents[1]
matplotlib.use("agg")


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Runs an example, checks that it drew its figure, and returns what it printed."""

    def run(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "examples")
        runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
        assert (tmp_path / "out" / f"{name}.png").stat().st_size > 10_000
        return capsys.readouterr().out

    return run


@pytest.fixture
def study(tmp_path, monkeypatch, capsys):
    """Runs a study, checks that it wrote a log, and returns the table that it printed."""

    def run(name, arguments):
        monkeypatch.syspath_prepend(ROOT / "training")
        monkeypatch.setattr("sys.argv", [name, *arguments.split(), "--log-dir", str(tmp_path)])
        runpy.run_path(str(ROOT / "training" / f"{name}.py"), run_name="__main__")
        assert list(tmp_path.rglob("events.out.tfevents.*"))
        # Two spaces separate the columns, except before the heading of a column of names.
        printed = capsys.readouterr().out.replace("largest for", " largest for")
        rows = [line for line in printed.splitlines() if "  " in line]
        return pd.read_csv(io.StringIO("\n".join(rows)), sep=r"\s{2,}", engine="python")

    return run


def printed_vectors(text):
    return [np.array(inside.split(), float) for inside in re.findall(r"\[(.*?)\]", text, re.S)]


def test_algorithm_one_ends_at_critical_points(example):
    found = printed_vectors(example("algorithm_one"))
    assert list(map(len, found)) == [9, 9, 9, 6, 14]
    for m in found:
        matrix = gne.cases.indefinite_matrix(len(m)).numpy()
        slope = matrix @ (m - 1) + 100
        partial = (m > 0) & (m < 1)
        rounding = 0.005 * matrix[:, partial].sum(1)  # Two decimals are printed.
        assert (slope >= -rounding)[m < 1].all() and (slope <= rounding)[m > 0].all()


def test_identical_homes_match_the_closed_form(example):
    printed = example("homogeneous")
    assert f"u = {25 / (20 - 3):.6f}," in printed and f"m = {3 / 9:.6f}," in printed
    assert f"with full attention {25 / (20 - 9):.6f}" in printed


def test_partisans_share_their_budget_among_the_five(example):
    of_five, of_ten = printed_vectors(example("partisanship"))
    assert of_five.tolist() == [0] + [3 / 4] * 4 + [0] * 10
    assert of_ten.tolist() == [3 / 5] * 5 + [0] * 10


def test_a_larger_budget_spills_over_to_the_ten(example):
    assert f"{(8 - 4) / 10:.2f} from one of the five, {(8 - 5) / 9:.2f} from" in example("filling")


def test_the_mighty_are_those_of_the_paper(example):
    assert "Critical players: [5, 9, 10]" in example("mighty")


def test_les_miserables_agrees_with_plain_iteration(example):
    graph = nx.les_miserables_graph()
    W = nx.to_numpy_array(graph)
    r = np.full(len(W), 2 * W.sum(1).max())  # The assumed cost, at a coupling of one half.
    u, m = reference.equilibrium(W + np.diag(r), r, beta=2)
    rational = np.linalg.solve(np.diag(r) - W, r)
    watched = np.array(graph.nodes)[np.argsort(-m.sum(0), kind="stable")[:3]]
    printed = example("les_miserables")
    assert f"Most watched: {', '.join(watched)}," in printed
    assert f"Total investment: {u.sum():.1f}, against {rational.sum():.1f}" in printed


def test_the_cora_example_labels_papers_that_only_their_citations_give_away(tmp_path):
    """The test papers all have the same word, and each is linked to a known one of its class."""
    known = np.arange(8)
    nodes = {"label": np.tile(known % 2, 3), "split": np.repeat(["train", "validation", "test"], 8)}
    nodes["words"] = [f"{k % 2} 2" for k in known] + ["2"] * 16
    pd.DataFrame(nodes).to_csv(tmp_path / "nodes.csv")
    edges = {"source": np.tile(known, 2), "target": np.arange(8, 24)}
    pd.DataFrame(edges).to_csv(tmp_path / "edges.csv")
    cora = runpy.run_path(str(ROOT / "examples" / "cora.py"))
    for coupling, accuracy in ((0.9, 1.0), (0.0, 0.5)):
        model = cora["Classifier"](3, 2, gne.nn.GNEConv(coupling))
        assert cora["train"](model, cora["read"](tmp_path), epochs=60) == accuracy


def test_the_study_of_fits_recovers_prices_from_counts(study):
    table = study("fit_alpha", "--repeats 1 --players 30 --only ^counts")
    assert float(table["median error"].item().rstrip("%")) < 25
    assert float(table["alpha covered"].item().rstrip("%")) >= 80


def test_the_study_of_subsidies_beats_every_baseline(study):
    table = study("design_subsidy", "--scenarios 1 --starts 1 --steps 1")
    baselines = table[["uniform", "degree", "attentive"]]
    assert len(table) == 4 and (baselines > 0).all(axis=None)
    assert (table["this plan"] > baselines.max(axis=1)).all()
    # The worst fifth of one scenario is that scenario.
    assert table.loc["raise r, worst fifth"].equals(table.loc["raise r, on average"])


def test_the_study_of_insurance_shows_moral_hazard_and_its_cure(study):
    table = study("design_insurance", "--steps 1")
    bare, sharp = table.loc["no discount"], table.loc["sharp audits"]
    even = table.loc["sharp audits, breaking even"]
    assert bare["discount"] == 0 and bare["welfare gain"] < 0 < bare["profit"] < sharp["profit"]
    assert bare["investment ratio"] < sharp["investment ratio"] < 1 < even["investment ratio"]
    assert even["profit"] == 0 and even["welfare gain"] > sharp["welfare gain"] > 0


def run_on_file(name, path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [name, str(path)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return capsys.readouterr().out


def test_hidden_risk_lies_in_the_dependency_that_is_not_checked(tmp_path, monkeypatch, capsys):
    needs = {"app": ["web", "zip"], "web": ["zip"], "zip": []}
    bom = {
        "bomFormat": "CycloneDX",
        "specVersion": "1.5",
        "components": [{"bom-ref": name, "name": name, "type": "library"} for name in needs],
        "dependencies": [{"ref": name, "dependsOn": on} for name, on in needs.items()],
    }
    (tmp_path / "bom.json").write_text(json.dumps(bom))
    printed = run_on_file("hidden_risk", tmp_path / "bom.json", monkeypatch, capsys)
    # Seeing all, zip invests 1, web 1.5, and app 1 + 2.5 / 4. App checks zip, and its cost is 4.
    assert f"trusted to invest {1.625:.2f}" in printed
    risk = (1.625 - 1.5) ** 2 / (2 * 4)
    assert printed.splitlines()[2:] == [f"  web invests 1.50, and causes {risk:.3f} of that"]


def test_the_hub_of_a_star_rides_free_once_it_looks(tmp_path, monkeypatch, capsys):
    nx.write_gml(nx.star_graph(8), tmp_path / "grid.gml")
    printed = run_on_file("free_riding", tmp_path / "grid.gml", monkeypatch, capsys)
    dear, *_, cheap = (line.split() for line in printed.splitlines()[2:])
    assert dear[1:4] == ["0%", "1.000", "0"] and cheap[2:4] == [f"{8 / 9:.3f}", "1"]
