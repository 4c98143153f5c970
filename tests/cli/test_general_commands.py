"""Every command with bounds, a default and signs: it handles each, or refuses it by name."""

from pathlib import Path

import pandas as pd
import pytest
from pages import parts_of, text_of
from samples import run, write

import torchgne as gne

LABELS = list("abcdef")
ARCS = [(LABELS[i], LABELS[(i + k) % 6], 1 + (i * k + k) % 3) for i in range(6) for k in (1, 2, 4)]
QUICK = "--starts 1 --steps 3"
FEATURES = {
    "lower": "net.csv --lower 1.4",
    "upper": "net.csv --upper 1.1",
    "default": "net.csv --default 3",
    "signed": "rivals.csv --signed",
}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    arcs = pd.DataFrame(ARCS, columns=["player", "neighbor", "weight"])
    arcs.to_csv("net.csv", index=False)
    arcs.assign(weight=arcs.weight * ([1, -1, 1] * 6)).to_csv("rivals.csv", index=False)
    seen = arcs.drop(columns="weight").assign(attention=3 * arcs.weight - arcs.index % 2, trials=10)
    seen.to_csv("seen.csv", index=False)


def results(words, out="out"):
    assert run(*words.split(), "--out", out) == 0
    return gne.files.read_results(out)


def page():
    return " ".join(text_of(Path("out/report.html").read_text("utf-8")).split())


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize(
    "command",
    [
        f"design subsidy {QUICK}",
        f"design insurance --outside frozen {QUICK}",
        "design evaluate --subsidy 0.3 --steps 3",
        "design evaluate-insurance --coverage 0.3",
        "design key-players",
        "design tipping",
        "what-if --compromise a",
    ],
)
def test_a_command_starts_from_the_general_game_or_names_what_it_cannot_do(
    command, feature, capsys
):
    game = f"{FEATURES[feature]} --alpha 0.2"
    if run(*command.split(), *game.split(), "--out", "out"):
        assert feature == "signed" and not command.startswith(("what-if", "design key"))
        assert "cannot work with --signed" in capsys.readouterr().err
        return
    found, solved = gne.files.read_results("out"), results(f"solve {game}", "solved")
    plan = found.tables.get("plan.csv")
    before = found.tables["players.csv"].u if plan is None else plan.u_before
    assert before.tolist() == pytest.approx(solved.tables["players.csv"].u.tolist())
    assert feature in found.summary["features"]


def test_the_report_has_the_bounds_and_counts_who_is_at_them():
    write(Path(), "player,lower,upper\na,3,\nb,,0.5\nc,,0.5\n", "nodes.csv")
    players = results("solve net.csv --nodes nodes.csv --beta 1").tables["players.csv"]
    players = players.set_index("player")
    assert players.u[["a", "b", "c"]].tolist() == [3, 0.5, 0.5]
    assert (players.lower.a, players.upper.a) == (3, float("inf"))
    assert "1 player is at their lower bound. 2 players are at their upper bound." in page()
    assert "not used" not in page()
    # The table can be given again as it is.
    again = results("solve net.csv --nodes out/players.csv --beta 1", "again")
    assert again.tables["players.csv"].u.tolist() == players.u.tolist()


def test_under_trust_nobody_is_said_to_invest_less_for_inattention():
    players = results("solve net.csv --default 3 --beta 1").tables["players.csv"]
    assert (players.u > players.rational_u).all()
    assert "invest less" not in page()


@pytest.mark.parametrize(("weight", "unique"), [(-0.4, True), (-2.0, None)])
def test_the_report_says_whether_free_riding_leaves_one_equilibrium(weight, unique):
    # At -2, either player can ride free on the other.
    write(Path(), f",a,b\na,1,{weight}\nb,{weight},1\n", "pair.csv")
    write(Path(), "player,r\na,1\nb,0.9\n", "nodes.csv")
    assert (
        results("solve pair.csv --nodes nodes.csv --signed --alpha 0").summary["unique"] is unique
    )
    assert ("is not proven unique" if unique is None else "is proven unique") in page()
    assert "only ever makes" not in page()
    plan = results("design key-players pair.csv --nodes nodes.csv --signed --alpha 0")
    assert plan.summary["unique"] is unique
    assert ("not proven unique" in text_of(parts_of(Path("out"))[0])) == (unique is None)


@pytest.mark.parametrize("feature", ["lower", "upper", "default"])
def test_a_fit_restores_its_features_unless_they_are_replaced(feature):
    fit = results(f"fit {FEATURES[feature]} --attention seen.csv --shared", "fit")
    fitted = fit.tables["players.csv"]
    for words in ("net.csv", FEATURES[feature]):
        again = results(f"what-if {words} --fit fit --compromise a --draws 2")
        assert again.tables["players.csv"].u.tolist() == pytest.approx(fitted.u.tolist())
        assert again.summary["features"] == fit.summary["features"]
    without = results(f"solve net.csv --fit fit --{feature} none").tables["players.csv"]
    assert without.u.tolist() != pytest.approx(fitted.u.tolist())


def test_a_stored_fit_of_a_general_game_gives_its_equilibrium():
    folder = Path(__file__).parents[1] / "stored" / "version3" / "general"
    stored = gne.files.read_results(folder).tables["players.csv"]
    assert run("solve", folder / "net.csv", "--fit", folder, "--out", "out") == 0
    solved = gne.files.read_results("out")
    assert solved.summary["features"] == ["lower", "upper", "default", "signed"]
    for name in ("u", "lower", "upper", "default"):
        assert solved.tables["players.csv"][name].tolist() == pytest.approx(stored[name].tolist())
