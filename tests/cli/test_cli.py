"""The command line, and the files that it writes."""

import base64
import csv
import json
import re
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from samples import arcs, complete_graph, run, write

import torchgne as gne

LABELS = ["=1+1", "007", "NA", "<script>x</script>", "$a^$", "#1", "'@x", '東京, "JP"', "-5"]


@pytest.fixture
def homes(tmp_path):
    """The arguments for the paper's homogeneous game."""
    table = "player,cost,r\n" + "".join(f"{k},20,25\n" for k in range(10))
    return complete_graph(tmp_path, range(10)), "--nodes", write(tmp_path, table, "nodes.csv")


def test_solve_writes_the_equilibrium(homes, tmp_path, capsys, method):
    assert run("solve", *homes, "--beta", 3, "--method", method, "--out", tmp_path / "out") == 0
    said = capsys.readouterr()
    assert "Most watched" in said.out
    assert not said.err
    results = gne.files.read_results(tmp_path / "out")
    expected = {"u": 25 / 17, "rbp": 1.946367, "attention_paid": 3, "attention_received": 3}
    for column, value in expected.items():
        assert results.tables["players.csv"][column].tolist() == pytest.approx([value] * 10)
    assert results.tables["attention.csv"].attention.tolist() == pytest.approx([1 / 3] * 90)
    assert results.summary["format_version"] == 3
    assert results.summary["unique"] is True
    assert results.summary["total_rational_investment"] == pytest.approx(250 / 11)


def test_json_prints_the_summary_alone_and_tells_of_a_trap(tmp_path, capsys):
    matrix = write(tmp_path, ",a,b\na,1,0.8\nb,0.8,1\n")
    assert run("solve", matrix, "--alpha", 0.8, "--json") == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["unique"], summary["total_investment"]) == (False, 2)
    assert "no attention" in summary["advice"]
    assert summary["useful_alpha"][1] == pytest.approx(0.64)


def test_labels_stay_text_everywhere(tmp_path):
    # One apostrophe before a formula is the spreadsheet's escape, so it is written twice.
    network = complete_graph(tmp_path, [label.replace("'", "''") for label in LABELS])
    out = tmp_path / "out"
    assert run("solve", network, "--beta", 2, "--out", out) == 0
    with (out / "attention.csv").open(encoding="utf-8") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {cell for cell in cells if cell[0] in "=+-@"} == {"-5"}
    assert gne.files.read_results(out).tables["players.csv"].player.tolist() == LABELS
    again = gne.read_game(out / "attention.csv", weight="attention", nodes=out / "players.csv")
    assert again.labels == LABELS
    assert set(arcs(again).values()) == {0.25}

    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;x" in page
    assert not re.search(r"https?:", page)
    drawn = set()
    for picture in re.findall(r"base64,([^\"]+)", page):
        drawn |= set(ElementTree.fromstring(base64.b64decode(picture)).itertext())
    assert set(LABELS) <= drawn


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 2, "useful from"),
        (["--alpha", 1, "--beta", 1], 2, "not both"),
        (["--alpha", -1], 2, "alpha must"),
        (["--alpha", "cheap"], 2, "not a valid float"),
        (["--beta", 9, "--coupling", 2], 1, "runaway"),
        (["--beta", 1, "--nodes", "absent.csv"], 2, "cannot read"),
    ],
)
def test_a_failure_is_one_line_and_keeps_old_results(arguments, status, message, tmp_path, capsys):
    network, out = complete_graph(tmp_path, "abc"), tmp_path / "out"
    out.mkdir()
    write(out, "earlier", "players.csv")
    assert run("solve", network, *arguments, "--out", out) == status
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)
    assert [path.read_text() for path in out.iterdir()] == ["earlier"]


def test_results_of_an_unknown_version_are_refused(tmp_path):
    write(tmp_path, '{"format_version": 99}', "summary.json")
    with pytest.raises(gne.GameError, match="format version 99"):
        gne.files.read_results(tmp_path)


def test_reproduce_agrees_with_the_paper(capsys):
    assert run("reproduce", "--json") == 0
    assert [row["agrees"] for row in json.loads(capsys.readouterr().out)].count(True) == 13


def test_help_and_version(capsys):
    assert run("--version") == run("solve", "--help") == 0
    said = capsys.readouterr().out
    assert gne.__version__ in said
    assert "Examples:" in said


def test_the_layer_and_its_uses_load_no_heavy_library_but_pytorch():
    code = "import sys, torchgne as g; g.solve, g.fit_alpha, g.design; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"torch", "pandas", "matplotlib", "tensorboard", "numba"}
    assert heavy.intersection(loaded) == {"torch"}
