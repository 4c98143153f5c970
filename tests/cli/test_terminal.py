"""What reaches the terminal: no control character of a file's, and signs of life."""

import io
import json
import re
import sys

import pytest
from samples import complete_graph, run, write

import torchgne as gne

LABEL = "db\x1b[2J\x9b1A\x07\u202e"


def has_controls(text):
    return not text.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    "words",
    [
        "solve {} --beta 1",
        "solve {} --beta 1 --json",
        "design key-players {} --beta 1",
        "design evaluate {} --beta 1 --subsidy 1 --steps 2",
        "solve {} --beta 1 --weight nothing",
        f"solve {{}} --beta 1 --nodes {LABEL}",
        f"solve {{}} --{LABEL}",
    ],
)
def test_no_label_steers_the_terminal(words, tmp_path, capsys):
    edges = [{"from": "web", "to": LABEL, LABEL: 1}, {"from": "mail", "to": LABEL, LABEL: 2}]
    network = write(tmp_path, json.dumps(edges))
    run(*(word.format(network) for word in words.split()), "--weight", "none")
    printed = "".join(capsys.readouterr())
    assert not has_controls(printed)
    assert "1b[2J" in printed


def test_nor_do_the_notes_of_read_game(tmp_path, capsys):
    packages = [{"SPDXID": name} for name in "ab"]
    said = {"spdxElementId": "a", "relationshipType": LABEL, "relatedSpdxElement": "b"}
    bom = {"spdxVersion": "SPDX-2.3", "packages": packages, "relationships": [said]}
    gne.read_game(write(tmp_path, json.dumps(bom)))
    printed = capsys.readouterr().err
    assert not has_controls(printed)
    assert r"\x1b[2J" in printed


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    "words",
    [
        "solve {} --beta 1 --json",
        "design tipping {} --alpha 0.1",
        "what-if {} --beta 1 --likelihood 0.1 --draws 10",
        "reproduce --method implicit",
    ],
)
def test_only_a_terminal_is_shown_a_clock(words, tmp_path, capsys, monkeypatch):
    arguments = [word.format(complete_graph(tmp_path, "abc")) for word in words.split()]
    assert run(*arguments) == 0
    piped = capsys.readouterr()
    assert not piped.err
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert run(*arguments) == 0
    assert re.search(r"\w \.\.\. 00:0\d", terminal.getvalue())
    assert capsys.readouterr().out == piped.out
