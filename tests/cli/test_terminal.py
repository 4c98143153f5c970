"""What reaches the terminal: no control character of a file's, and signs of life."""

import json

import pytest
from samples import run, write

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
