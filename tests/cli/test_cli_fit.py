"""``torchgne fit``."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from games import noise, random_game
from pages import parts_of, text_of
from samples import run, write

import torchgne as gne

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


def gains_over_draws(network, fit, out, *options):
    plan = ("--subsidy", 0.1, "--steps", 1, "--draws", 3, *options)
    assert run("design", "evaluate", network, "--fit", fit, *plan, "--out", out) == 0
    results = gne.files.read_results(out)
    return results.tables["draws.csv"].gain.tolist(), results.summary["plan"]["gain"]


def test_draws_come_in_the_order_of_the_game(rationed, tmp_path, no_figures):
    folder, network, _ = rationed
    network[::-1].to_csv(tmp_path / "net.csv", index=False)
    mine = ("--subsidy", write(tmp_path, "player,subsidy\na,0.5\n", "mine.csv"))
    (first, gain), (second, _) = (
        gains_over_draws(place / "net.csv", folder / "fit", tmp_path / "out", *mine)
        for place in (folder, tmp_path)
    )
    assert first == pytest.approx(second, rel=1e-6)
    assert first == pytest.approx([gain] * 3, rel=2e-3)
    assert len(set(first)) == 3


def test_a_folder_of_the_first_release_has_no_draws_but_still_knows_its_network(tmp_path, capsys):
    rows = ["a,b,1", "a,c,2", "b,a,0.5", "b,c,1.5", "c,a,2", "c,d,1", "d,a,0.5", "d,b,2"]
    network = write(tmp_path, "\n".join(["player,neighbor,weight", *rows]))
    folder = STORED / "version1" / "fit"
    assert run("design", "subsidy", network, "--fit", folder, "--draws", 3) == 2
    assert "earlier release" in capsys.readouterr().err
    assert run("solve", network, "--fit", folder, "--coupling", 0.5) == 0
    assert run("solve", network, "--fit", folder, "--coupling", 0.7) == 2
    assert run("solve", network, "--fit", folder, "--weight", "none") == 2
    assert "not the network" in capsys.readouterr().err


@pytest.mark.parametrize("version", ["version2", "version3"])
def test_a_stored_folder_gives_its_equilibrium_draws_and_notes(version, tmp_path, no_figures):
    folder = STORED / version / "fit"
    assert run("solve", folder / "net.csv", "--fit", folder, "--out", tmp_path / "out") == 0
    stored, solved = (gne.files.read_results(f) for f in (folder, tmp_path / "out"))
    u = stored.tables["players.csv"].u.tolist()
    assert solved.tables["players.csv"].u.tolist() == pytest.approx(u, abs=1e-7)
    opening, *_, assumed, _ = parts_of(tmp_path / "out")
    assert "The costs were assumed" in opening
    assert all(f"in the fit: {note}" in text_of(assumed) for note in stored.summary["fit"]["notes"])
    gains, gain = gains_over_draws(folder / "net.csv", folder, tmp_path / "plan", "--draws", 400)
    assert pd.Series(gains).median() == pytest.approx(gain, rel=0.15)


def test_a_warning_in_a_folder_without_kinds_still_opens_a_report(tmp_path, no_figures):
    folder = shutil.copytree(STORED / "version2" / "fit", tmp_path / "fit")
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    summary["fit"]["notes"].append("Warning: the fit did not converge: it ran out of steps.")
    write(folder, json.dumps(summary), "summary.json")
    assert run("solve", folder / "net.csv", "--fit", folder, "--out", tmp_path / "out") == 0
    assert "a doubtful fit: the fit did not converge" in parts_of(tmp_path / "out")[0]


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


def test_a_damaged_posterior_is_named(rationed, tmp_path, capsys):
    folder = shutil.copytree(rationed[0] / "fit", tmp_path / "fit")
    (folder / "posterior.pt").write_bytes(b"half")
    assert (
        run("design", "subsidy", rationed[0] / "net.csv", "--fit", folder, "--against-draws") == 2
    )
    assert "posterior.pt cannot be read" in capsys.readouterr().err


def test_the_investment_fit_feeds_into_solve(tmp_path, capsys, no_figures):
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
    aim = ("--objective", "investment")
    gains, _ = gains_over_draws(network, tmp_path / "fit", tmp_path / "plan", *aim)
    drawn = expected.sample(3).game
    lift = gne.nash(drawn.replace(r=drawn.r + 0.1)) - u  # Each draw keeps the observed investment.
    assert gains == pytest.approx(lift.sum(-1).tolist(), rel=1e-4)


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
