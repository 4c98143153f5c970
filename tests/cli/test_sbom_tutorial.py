"""The tutorial from an SBOM to a decision prints what its page shows, and its prose is true."""

import json
import re

import make_sbom
import make_tutorials
import pytest
from samples import run

import torchgne as gne

AMOUNT = re.compile(r"(?<![\w.@])-?\d[\d,]*(?:\.\d+)?(?![\w.]\d)")


def test_three_commands_lead_to_the_decision(tmp_path, no_figures):
    page = make_tutorials.FOLDER / "sbom.md"
    stored, (fresh, _) = page.read_text("utf-8"), make_tutorials.run(page, tmp_path)
    assert len(make_tutorials.COMMAND.findall(stored)) == 3
    assert AMOUNT.sub("#", fresh).split() == AMOUNT.sub("#", stored).split(), "make tutorials"
    old, new = ([float(x.replace(",", "")) for x in AMOUNT.findall(t)] for t in (stored, fresh))
    assert new == pytest.approx(old, rel=0.01, abs=0.11)  # A search ends a little differently.

    prose = " ".join(re.sub(r"```.*?```", "", stored, flags=re.DOTALL).split())
    plan, change = (gne.files.read_results(tmp_path / name) for name in ("plan", "compromise"))
    low, net, high = (f"{round(x, -3):,.0f}" for x in plan.tables["coupling.csv"].net_gain)
    assert f"the {plan.summary['players']} packages" in prose
    assert f"a net gain of about {net}." in prose
    assert f"from {low} to {high}." in prose
    assert f"would cost about {round(-change.summary['plan']['gain'], -3):,.0f}." in prose
    funded = plan.tables["plan.csv"].query("payout > 0").sort_values("payout").player
    assert len(funded) == 10 and funded.iloc[-1].startswith("numpy@")
    assert len(plan.summary["plan"]["chosen_at_every_coupling"]) == 8

    needs = json.loads((tmp_path / "bom.json").read_text())["dependencies"]
    users = [entry["dependsOn"] for entry in needs if "markupsafe" in entry["dependsOn"]]
    assert users == [["markupsafe"]] * 2

    words = "--spending 10000 --beta 3 --budget 150000 --for torchgne --starts 1"
    assert run("design", "subsidy", tmp_path / "bom.json", *words.split(), "--out", tmp_path) == 0
    assert gne.files.read_results(tmp_path).summary["plan"]["payout"] < 15_000


def test_the_sbom_can_be_made_again():
    graph = make_sbom.dependencies()
    assert {"torch", "numba"} <= graph["torchgne"]
    assert "numpy" in graph["numba"]
    assert set().union(*graph.values()) <= set(graph)
