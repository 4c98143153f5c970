"""``--out`` destroys nothing."""

import csv
import json
import os
import shutil
from pathlib import Path

import pytest
from samples import run, write

import torchgne as gne
from torchgne._cli import session

STORED = Path(__file__).parents[1] / "stored"
SOLVE = ("solve", "net.csv", "--beta", 1)
WRITTEN = {"players.csv", "attention.csv", "report.html", "summary.json"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(session, "render", lambda title, *rest: title)  # Figures are slow.
    write(tmp_path, "source,target,weight\na,b,1\na,c,2\nb,a,0.5\nb,c,1.5\nc,a,2\nc,b,1\n")


def contents(folder):
    files = filter(Path.is_file, Path(folder).rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_a_users_files_are_kept_each_time_and_the_output_says_so(tmp_path, capsys):
    for number in (1, 2):
        for name in WRITTEN:
            write(tmp_path, f"my {name} {number}", name)
        assert run(*SOLVE, "--out", ".") == 0
        said = capsys.readouterr().out
        for name in WRITTEN:
            kept = name.replace(".", f".kept-{number}.")
            assert Path(kept).read_text() == f"my {name} {number}"
            assert f"{name} was in the way, and is kept as {kept}" in said


def test_the_same_command_replaces_its_results_but_not_one_that_was_edited(capsys):
    run(*SOLVE, "--out", "out")
    run("solve", "./net.csv", "--beta", 2, "--out", "out")
    assert set(contents("out")) == WRITTEN
    assert gne.files.read_results("out").summary["beta"] == 2
    edited = write(Path("out"), contents("out")["players.csv"] + b"a remark\n", "players.csv")
    before = edited.read_bytes()
    capsys.readouterr()
    run(*SOLVE, "--out", "out", "--json")
    said = capsys.readouterr()
    assert json.loads(said.out)["kept"] == {"players.csv": "players.kept-1.csv"}
    assert "players.kept-1.csv" in said.err
    assert contents("out")["players.kept-1.csv"] == before
    assert len(contents("out")) == 5


@pytest.mark.parametrize("change", ["another network", "an edited summary", "version 1"])
def test_other_results_move_together_and_still_open(change, capsys):
    if change == "version 1":
        shutil.copytree(STORED / "version1" / "results", "out")
    else:
        network = shutil.copy("net.csv", "other.csv") if change == "another network" else "net.csv"
        run("solve", network, "--beta", 2, "--out", "out")
    if change == "an edited summary":
        summary = contents("out")["summary.json"]
        write(Path("out"), summary.replace(b"{", b'{"mine": 1,', 1), "summary.json")
    before = contents("out")
    assert run(*SOLVE, "--out", "out") == 0
    assert f"are kept in {Path('out/kept-solve-1')}" in capsys.readouterr().out
    assert contents("out/kept-solve-1") == before
    assert "players.csv" in gne.files.read_results("out/kept-solve-1").tables


def test_a_fit_stays_usable_when_a_solve_writes_into_its_folder(tmp_path):
    rows = "a,b,3,10\na,c,8,10\nb,a,1,10\nb,c,6,10\nc,a,7,10\nc,b,4,10\n"
    write(tmp_path, "who,whom,named,trials\n" + rows, "seen.csv")
    columns = ["--attention-player=who", "--attention-neighbor=whom", "--attention-column=named"]
    assert (
        run("fit", "net.csv", "--attention", "seen.csv", *columns, "--shared", "--out", "fit") == 0
    )
    before = contents("fit")
    fitted = gne.files.read_results("fit").tables["players.csv"].u.tolist()
    assert run(*SOLVE, "--out", "fit") == 0
    for _ in range(2):
        assert run("solve", "net.csv", "--fit", "fit", "--out", "fit") == 0
        assert gne.files.read_results("fit").tables["players.csv"].u.tolist() == pytest.approx(
            fitted
        )
    assert contents("fit/kept-fit-1") == before
    assert len(contents("fit")) == len(before) + 2 * len(WRITTEN)


def test_links_and_folders_in_the_way_are_kept(tmp_path):
    Path("out/report.html").mkdir(parents=True)
    write(Path("out/report.html"), "inside", "note")
    Path("out/players.csv").symlink_to(write(tmp_path, "mine", "elsewhere"))
    Path("out/attention.csv").symlink_to("nowhere")
    assert run(*SOLVE, "--out", "out") == 0
    assert Path("out/report.kept-1.html/note").read_text() == "inside"
    assert Path("elsewhere").read_text() == Path("out/players.kept-1.csv").read_text() == "mine"
    assert os.readlink("out/attention.kept-1.csv") == "nowhere"


@pytest.mark.parametrize("network", ["net.csv", "other.csv"])
def test_a_failure_while_writing_restores_every_file(network, monkeypatch):
    shutil.copy("net.csv", "other.csv")
    run("solve", network, "--beta", 2, "--out", "out")
    write(Path("out"), "edited", "players.csv")
    before, replace = contents("out"), os.replace

    def fail_on_the_report(source, target):
        if source.parts[-2:] == ("new", "report.html"):
            raise OSError("the disk is full")
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail_on_the_report)
    assert run(*SOLVE, "--out", "out") == 1
    assert contents("out") == before
    assert set(os.listdir("out")) == WRITTEN


def test_a_stored_folder_of_version_2_opens_and_is_known_as_the_commands_own():
    shutil.copytree(STORED / "version2" / "results", "out")
    assert gne.files.read_results("out").tables["attention.csv"].effort.tolist() == [2, 0.5]
    assert run(*SOLVE, "--out", "out") == 0
    assert set(contents("out")) == WRITTEN


@pytest.mark.skipif(os.name == "nt", reason="reads POSIX modes")
def test_results_are_never_made_in_a_folder_for_their_owner_alone(monkeypatch):
    """On Windows, they would keep such a folder's rights."""
    modes, replace = set(), os.replace

    def watched(source, target):
        if Path(target).parent == Path("out"):
            modes.update(folder.stat().st_mode for folder in Path(source).parents[:2])
        replace(source, target)

    monkeypatch.setattr(os, "replace", watched)
    assert run(*SOLVE, "--out", "out") == 0
    assert modes == {Path("out").stat().st_mode}


@pytest.mark.parametrize("control", ["\r", "\r\n", "\n", "\t", "\x0b", "\x1e", "\x85", "\u2028"])
def test_a_control_character_stays_in_its_cell(control, tmp_path):
    labels = [f"x{control}=1+1", "b"]
    links = [{"source": source, "target": target} for source, target in (labels, labels[::-1])]
    network = write(tmp_path, json.dumps({"links": links}))
    assert run(*SOLVE, "--out", "out") == 0
    with Path("out/players.csv").open(newline="", encoding="utf-8") as file:
        assert [row[0] for row in csv.reader(file)][1:] == labels
    players = gne.files.read_results("out").tables["players.csv"]
    assert players["player"].tolist() == labels
    again = gne.files.read_network(network, nodes="out/players.csv").players
    assert again.labels == labels and again.numbers("u").tolist() == players["u"].tolist()


def test_a_label_that_no_table_can_hold_is_refused(tmp_path):
    network = write(tmp_path, json.dumps([{"source": "a\0b", "target": "c"}]))
    with pytest.raises(gne.GameError, match="NUL"):
        gne.files.read_network(network)
