"""``torchgne fit --mode investment`` on a long table of player, snapshot and investment."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from samples import run, write

import torchgne as gne

SIZE, SNAPSHOTS = 60, 5
NEIGHBORS = (np.arange(SIZE)[:, None] + [1, 7, 20]) % SIZE


def play(inertia=0.5, constant=1.0, top=False):
    """Players answer their neighbors' mean with a slope of 0.3, or only the highest neighbor."""
    random = np.random.default_rng(0)
    size, path = random.uniform(0, 1, (SNAPSHOTS, SIZE)), [random.uniform(4, 8, SIZE)]
    for feature in size[1:]:
        seen = path[-1][NEIGHBORS]
        stake = 0.3 * (seen.max(1) / 3 if top else seen.mean(1))
        path.append(constant + feature + inertia * path[-1] + stake + random.normal(0, 1e-3, SIZE))
    snapshot, player = np.indices((SNAPSHOTS, SIZE)).reshape(2, -1)
    columns = {"investment": np.ravel(path), "size": size.ravel(), "team": player // 2}
    return pd.DataFrame({"player": [f"p{k}" for k in player], "snapshot": snapshot, **columns})


@pytest.fixture
def fit(tmp_path, capsys):
    arcs = [f"p{i},p{j}" for i, row in enumerate(NEIGHBORS) for j in row]
    network = write(tmp_path, "\n".join(["player,neighbor", *arcs]))

    def fit(table, *flags, lag=True):
        """The summary, or the message of a refusal."""
        table.to_csv(path := tmp_path / "long.csv", index=False)
        data = ("--investment", path, "--feature", "size", "--row-standardize", "--json")
        status = run("fit", network, "--mode", "investment", *data, *["--lag"] * lag, *flags)
        out, err = capsys.readouterr()
        return err if status else json.loads(out)

    return fit


def estimates(summary):
    found = summary["fit"]
    return [found["influence_scale"], found["inertia"], *found["coefficients"].values()]


def test_a_shuffled_table_with_gaps_is_fitted_and_feeds_into_solve(fit, tmp_path, capsys):
    table = play()
    last = table["size"].to_numpy()[-SIZE:]
    table.loc[70, "investment"] = np.nan
    summary = fit(table.drop(index=5).sample(frac=1, random_state=0), "--out", tmp_path / "fit")
    assert estimates(summary) == pytest.approx([0.3, 0.5, 1, 1], rel=0.01)
    assert summary["fit"]["observations"] == 240 - 4 - 5
    assert any("not used: 'team'" in note for note in summary["notes"])
    assert run("solve", tmp_path / "net.csv", "--fit", tmp_path / "fit", "--json") == 0
    total = json.loads(capsys.readouterr().out)["total_investment"]
    assert total == pytest.approx((1 + last).sum() / (1 - 0.5 - 0.3), rel=0.01)


@pytest.mark.parametrize("flag", ["--shared", "--shared-budget"])
def test_the_finding_leads_and_the_fit_serves_a_plan(flag, fit, tmp_path, capsys):
    summary = fit(play(top=True), flag, "--clusters", "team", "--out", tmp_path / "fit")
    finding = summary["fit"]["evidence"]["finding"]
    assert finding == "limited attention" or flag == "--shared"
    assert summary["fit"]["finding"][0].startswith(f"Finding: {finding}.")
    assert any("30 given clusters" in note for note in summary["fit"]["notes"])
    fitted = (tmp_path / "net.csv", "--fit", tmp_path / "fit")
    assert run("solve", *fitted, "--json") == 0
    again = json.loads(capsys.readouterr().out)
    assert again["total_investment"] == pytest.approx(summary["total_investment"])
    assert run("design", "evaluate", *fitted, "--subsidy", 0.1, "--draws", 3, "--json") == 0


def test_negative_returns_reach_solve(fit, tmp_path, capsys):
    summary = fit(play(constant=-0.3), "--out", tmp_path / "fit")
    assert run("solve", tmp_path / "net.csv", "--fit", tmp_path / "fit", "--json") == 0
    again = json.loads(capsys.readouterr().out)
    assert again["total_investment"] == pytest.approx(summary["total_investment"])
    assert gne.files.read_results(tmp_path / "fit").tables["players.csv"].r.min() < 0


def test_play_that_never_settles_has_estimates_and_no_game(fit, tmp_path, capsys):
    summary = fit(play(inertia=0.9), "--out", tmp_path / "fit")
    assert summary["fit"]["inertia"] == pytest.approx(0.9, rel=0.01)
    assert run("solve", tmp_path / "net.csv", "--fit", tmp_path / "fit") == 2
    assert "never settles" in capsys.readouterr().err


@pytest.mark.parametrize(
    "times",
    [
        "8,9,10,11,12",
        "-1,-0.5,0,0.5,1",
        "wave 8,wave 9,wave 10,wave 11,wave 12",
        "2023-11,2023-12,2024-01,2024-02,2024-03",
        "30/11/2023,31/12/2023,31/01/2024,29/02/2024,31/03/2024",
        "Nov 2023,Dec 2023,Jan 2024,Feb 2024,Mar 2024",
        "Q3 2023,Q4 2023,Q1 2024,Q2 2024,Q3 2024",
        "2023-11-30,2023-12-31,2024-01-31,2024-02-29,2024-03-31",
    ],
)
def test_snapshots_are_put_in_order_of_time(times, fit):
    table = play()[::-1]
    table["snapshot"] = np.array(times.split(","))[table.snapshot]
    summary = fit(
        table.rename(columns={"snapshot": "Period", "investment": "Outlay"}).drop(columns="team")
    )
    assert estimates(summary) == pytest.approx([0.3, 0.5, 1, 1], rel=0.01)
    assert summary["fit"]["observations"] == 240


def test_nothing_is_fitted_across_a_skipped_snapshot(fit):
    summary = fit(play().query("snapshot != 2"))
    assert estimates(summary) == pytest.approx([0.3, 0.5, 1, 1], rel=0.01)
    assert summary["fit"]["observations"] == 120
    assert any("time skips in 1 place, first after '1'" in note for note in summary["notes"])


def test_a_network_that_changes_is_refused(fit, tmp_path):
    arcs = [f"p{i},p{(i + 1) % SIZE},1,{t}" for i in range(SIZE) for t in range(2)]
    write(tmp_path, "\n".join(["player,neighbor,influence,snapshot", *arcs]))
    assert "one network for all snapshots" in fit(play())


def test_without_a_lag_each_snapshot_is_an_equilibrium(fit):
    game = gne.Game.from_edges(np.arange(SIZE).repeat(3), NEIGHBORS.ravel(), 0.2, 1.0)
    table, errors = play(), np.random.default_rng(1).normal(0, 1e-3, SNAPSHOTS * SIZE)
    u = gne.nash(game.replace(r=(1 + table["size"] + errors).to_numpy().reshape(-1, SIZE)))
    summary = fit(table.assign(investment=u.ravel().numpy()), lag=False)
    assert summary["fit"]["influence_scale"] == pytest.approx(0.6, rel=0.01)
    assert summary["total_investment"] == pytest.approx(float(u[-1].sum()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.replace("p7", "q7"), "line 9: unknown player 'q7'"),
        (lambda t: pd.concat([t, t[3:4]]), "'p3' is listed twice for '0'"),
        (lambda t: t.drop(columns="snapshot"), "columns player, snapshot and investment"),
        (lambda t: t.assign(a=1, b=2).drop(columns="investment"), "no column called investment"),
        (lambda t: t.assign(snapshot=[f"0{k + 1}/02/2024" for k in t.snapshot]), "order of the"),
        (lambda t: t.assign(snapshot=t.snapshot.mask(t.index == 4)), "line 6.*must name a snap"),
        (lambda t: t.assign(snapshot=t.index), "its own time"),
        (lambda t: t.assign(team=t.snapshot), "'team' changes over time for player 'p0'"),
        (lambda t: t.query("snapshot == 0"), "too few snapshots"),
        (lambda t: t.assign(investment=2.0), "constant"),
    ],
)
def test_a_wrong_table_is_refused_with_its_cause(change, message, fit):
    assert re.search(message, fit(change(play()), "--clusters", "team"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--mode investment --investment absent.csv --lag", "there is no file absent.csv"),
        ("--investment spent --lag", "it is for --mode investment"),
        ("--mode investment --investment spent --shared --shared-budget", "leave out --alpha and"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(flags, message, tmp_path, capsys):
    assert run("fit", write(tmp_path, "a,b\nb,a\n"), *flags.split()) == 2
    assert message in capsys.readouterr().err
