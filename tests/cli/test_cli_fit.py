"""``torchgne fit``."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from games import assert_close, noise, random_game
from samples import run, write

import torchgne as gne
from torchgne._cli.job import Job

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def survey(tmp_path):
    """The arguments for smooth attention seen without error, and the truth behind it."""
    R, r, _ = random_game(0, 8)
    size = noise(8)
    game, alpha = gne.Game(R, r).to_edges(), (0.3 * size).exp()
    eq = gne.solve(game, alpha, temperature=0.4)

    def table(name, header, *columns):
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return write(tmp_path, "\n".join([header, *(",".join(map(str, x)) for x in rows)]), name)

    pairs, everyone = (game.player, game.neighbor), game.player.unique()
    network = table("net.csv", "player,neighbor,influence", *pairs, game.influence)
    nodes = table("nodes.csv", "player,cost,r,size,spent", everyone, game.cost, r, size, eq.u)
    seen = table("seen.csv", "player,neighbor,attention", *pairs, eq.m)
    return (network, "--nodes", nodes, "--attention", seen), alpha, eq


def test_a_fit_feeds_into_solve(survey, tmp_path, capsys):
    arguments, alpha, eq = survey
    assert run("fit", *arguments, "--cv", 2, "--out", tmp_path / "fit") == 0
    assert "held-out log loss" in capsys.readouterr().out
    results = gne.files.read_results(tmp_path / "fit")
    assert results.tables["players.csv"].alpha.tolist() == pytest.approx(alpha.tolist(), rel=1e-3)
    scores = results.summary["fit"]["cross_validation"]
    assert scores["model"] < scores["constant"]
    assert {"effects", "budget", "game_off", "shuffled"} < scores["std_errors"].keys()
    assert "Cross-validation" in (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert run("solve", arguments[0], "--fit", tmp_path / "fit", "--json") == 0
    solved = json.loads(capsys.readouterr().out)
    assert solved["total_investment"] == pytest.approx(float(eq.u.sum()), rel=1e-4)
    assert solved["temperature"] == pytest.approx(0.4, rel=1e-3)


def test_columns_supply_features_and_investment(survey, tmp_path):
    options = ("--feature", "size", "--investment", "spent", "--learn", "influence")
    assert run("fit", *survey[0], *options, "--out", tmp_path / "fit") == 0
    table = gne.files.read_results(tmp_path / "fit").tables["estimates.csv"]
    assert table.set_index("of").estimate["size"] == pytest.approx(0.3, rel=0.01)
    assert table.set_index("parameter").estimate["influence scale"] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("row", "message"), [("0,1,1.5", "outside [0, 1]"), ("0,zed,1", "unknown player 'zed'")]
)
def test_a_wrong_observation_is_a_one_line_error(survey, tmp_path, capsys, row, message):
    seen = write(tmp_path, f"player,neighbor,attention\n{row}\n", "bad.csv")
    assert run("fit", survey[0][0], "--attention", seen) == 2
    said = capsys.readouterr().err
    assert message in said
    assert said.count("\n") == 1


@pytest.fixture(scope="module")
def rationed(tmp_path_factory):
    """A folder with a fit of budgets and effort to exact smooth data, and the true equilibrium."""
    folder, (R, *_) = tmp_path_factory.mktemp("rationed"), random_game(0, 7, density=0.9)
    edges = gne.Game(R, 1.0).to_edges()
    distance, labels = noise(len(edges.player)), pd.Index(list("abcdefg"))
    ends = {"player": labels[edges.player.numpy()], "neighbor": labels[edges.neighbor.numpy()]}
    network = pd.DataFrame(ends | {"influence": edges.influence, "distance": distance})
    effort = (0.3 * (distance - distance.mean())).exp()
    game = gne.Game.from_edges(
        edges.player, edges.neighbor, edges.influence, coupling=0.6, effort=effort
    )
    eq = gne.solve(game, beta=2.0, temperature=0.4)
    network.to_csv(folder / "net.csv", index=False)
    pd.DataFrame(ends | {"attention": eq.m}).to_csv(folder / "seen.csv", index=False)
    options = "--mode budget --learn effort --pair-feature distance --coupling 0.6"
    files = (folder / "net.csv", "--attention", folder / "seen.csv", "--out", folder / "fit")
    assert run("fit", *files, *options.split()) == 0
    return folder, network, eq


def test_budgets_and_effort_reach_solve_in_any_order_of_rows(rationed, tmp_path, capsys):
    folder, network, eq = rationed
    results = gne.files.read_results(folder / "fit")
    weight = results.tables["estimates.csv"].set_index("parameter").loc["pair weight"]
    assert (weight.of, weight.estimate) == ("distance", pytest.approx(0.3, rel=0.01))
    assert len(results.summary["fit"]["finding"]) in (3, 4)
    network[::-1].to_csv(tmp_path / "net.csv", index=False, sep=";")
    for options in (["--delimiter", ";"], ["--coupling", 0.6]):
        capsys.readouterr()
        assert run("solve", tmp_path / "net.csv", "--fit", folder / "fit", "--json", *options) == 0
        solved = json.loads(capsys.readouterr().out)
        assert solved["mode"] == "budget"
        assert solved["total_investment"] == pytest.approx(float(eq.u.sum()), rel=1e-4)


def fitted_job(network, folder):
    options = {"undirected": False, "reverse": False, "negative": "refuse"}
    return Job("solve", network, (), None, True, fitted=folder, **options)


def test_draws_come_in_the_order_of_the_game(rationed, tmp_path):
    folder, network, eq = rationed
    network[::-1].to_csv(tmp_path / "net.csv", index=False)
    job = fitted_job(tmp_path / "net.csv", folder / "fit")
    draws = job.fitted.draws(job.game, 3, 0)
    u = gne.solve(draws.game, beta=draws.beta, temperature=draws.temperature).u
    assert_close(u, eq.u[["abcdefg".index(label) for label in job.game.labels]], 2e-3)
    assert not torch.equal(u[0], u[1])


def test_a_folder_of_the_first_release_has_no_draws_but_still_knows_its_network(tmp_path, capsys):
    rows = ["a,b,1", "a,c,2", "b,a,0.5", "b,c,1.5", "c,a,2", "c,d,1", "d,a,0.5", "d,b,2"]
    network = write(tmp_path, "\n".join(["player,neighbor,weight", *rows]))
    job = fitted_job(network, folder := STORED / "version1" / "fit")
    assert job.fitted.draws(job.game, 3, 0) is None
    assert "earlier release" in job.fitted.why_no_draws
    assert run("solve", network, "--fit", folder, "--coupling", 0.5) == 0
    assert run("solve", network, "--fit", folder, "--coupling", 0.7) == 2
    assert run("solve", network, "--fit", folder, "--weight", "none") == 2
    assert "not the network" in capsys.readouterr().err


def test_a_stored_folder_of_version_2_gives_its_equilibrium_and_its_draws():
    folder = STORED / "version2" / "fit"
    job = fitted_job(folder / "net.csv", folder)
    attention = job.attention(None, None, None)
    stored = torch.tensor(gne.files.read_results(folder).tables["players.csv"].u)
    assert_close(gne.solve(job.game, **attention.arguments()).u, stored, 1e-7)
    draws = job.fitted.draws(job.game, 400, 0)
    assert_close(draws.alpha.median(0).values, attention.alpha, 0.15)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda net: net[1:], [], "arcs, and the fit's has"),
        (lambda net: net.assign(influence=net.influence * 1.01), [], "influence differs"),
        (lambda net: net.replace("a", "z"), [], "not the network"),
        (lambda net: net, ["--reverse"], "without --reverse"),
        (lambda net: net, ["--weight", "none"], "without --weight"),
        (lambda net: net, ["--effort", "influence"], "without --effort"),
        (lambda net: net, ["--coupling", 0.5], "with --coupling 0.6"),
        (lambda net: net, ["--scale", "row"], "with --scale max"),
    ],
)
def test_a_fit_refuses_what_it_was_not_fitted_to(
    rationed, tmp_path, capsys, change, options, message
):
    folder, network, _ = rationed
    change(network).to_csv(tmp_path / "net.csv", index=False)
    assert run("solve", tmp_path / "net.csv", "--fit", folder / "fit", *options) == 2
    assert message in capsys.readouterr().err


def test_a_damaged_posterior_is_named(rationed, tmp_path):
    folder = shutil.copytree(rationed[0] / "fit", tmp_path / "fit")
    job = fitted_job(rationed[0] / "net.csv", folder)
    (folder / "posterior.pt").write_bytes(b"half")
    with pytest.raises(gne.GameError, match=r"posterior\.pt cannot be read"):
        job.fitted.draws(job.game, 2, 0)


def test_the_investment_fit_feeds_into_solve(tmp_path, capsys):
    game = gne.Game(*random_game(0, 30, density=0.15)[:2]).to_edges()
    pairs = pd.DataFrame({"player": game.player, "neighbor": game.neighbor})
    shares, size = 1 / pairs.groupby("player").neighbor.transform("size"), noise(30)
    game = game.replace(influence=shares, cost=1.0)
    u = gne.nash(game.replace(influence=0.5 * shares, r=9 + size + noise(30, 1) / 2))
    pairs.to_csv(network := tmp_path / "net.csv", index=False)
    players = pd.DataFrame({"player": range(30), "size": size, "spent": u})
    players.to_csv(tmp_path / "nodes.csv", index=False)
    options = "--mode investment --investment spent --feature size --row-standardize"
    files = (network, "--nodes", tmp_path / "nodes.csv", "--out", tmp_path / "fit")
    assert run("fit", *files, *options.split()) == 0
    found = gne.files.read_results(tmp_path / "fit").summary["fit"]
    expected = gne.fitting.fit_investment(game, u, features=size)
    assert found["influence_scale"] == pytest.approx(float(expected.influence_scale))
    assert found["coefficients"]["size"] == pytest.approx(float(expected.coefficients[1]))
    capsys.readouterr()
    assert run("solve", network, "--fit", tmp_path / "fit", "--json") == 0
    assert json.loads(capsys.readouterr().out)["total_investment"] == pytest.approx(float(u.sum()))
    job = fitted_job(network, tmp_path / "fit")
    draws = job.fitted.draws(job.game, 4, 0)
    assert_close(gne.solve(draws.game, draws.alpha).u.sum(-1), u.sum(), 1e-6)


def test_names_off_the_network_count_toward_a_limit_on_names(tmp_path, capsys):
    arcs = [f"{i},{(i + k) % 12},{k}" for i in range(12) for k in range(1, 6)]
    # Each names three: one of five neighbors and two strangers, or the other way round.
    named = [f"{i},{(i + k) % 12}" for i in range(12) for k in (1 + i % 4, 5 + 2 * (i > 0), 8)]
    network = write(tmp_path, "\n".join(["player,neighbor,influence", *arcs]))
    seen = write(tmp_path, "\n".join(["player,neighbor", *named]), "seen.csv")
    assert run("fit", network, "--attention", seen, "--json") == 0
    notes = " ".join(json.loads(capsys.readouterr().out)["fit"]["notes"])
    assert "Nobody names more than 3 others" in notes
    assert f"off the network: {23 / 36:.0%} of it" in notes
    assert "assumed cost" in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cv 1", "--cv must be"),
        ("--steps 0", "--steps must be"),
        (f"--seed {2**70}", "seed must be"),
        ("--temperature nan", "--temperature must be finite"),
        ("--investment-noise 0", "--investment-noise must be positive"),
        ("--investment-noise 1", "needs --investment"),
        ("--shared --groups a", "at most one"),
        ("--alpha 1", "--alpha has no meaning with --mode price"),
        ("--mode investment --investment a", "--attention has no meaning"),
    ],
)
def test_options_are_checked_before_any_file_is_read(options, message, capsys):
    assert run("fit", "absent.csv", "--attention", "absent.csv", *options.split()) == 2
    assert message in capsys.readouterr().err
