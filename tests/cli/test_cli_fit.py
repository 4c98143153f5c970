"""``torchgne fit``."""

import json

import pytest
from games import noise, random_game
from samples import run, write

import torchgne as gne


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
