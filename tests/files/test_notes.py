"""Code can sort the readers' notes by kind and severity, without reading them."""

import json
import pickle

import pandas as pd
import pytest
from samples import read, write

import torchgne as gne


def severities(notes):
    return {note.kind: note.severity for note in notes}


def test_notes_tell_what_was_assumed_from_what_was_given(tmp_path):
    bare = severities(read(tmp_path, "a,b\n").notes)
    assert {"assumed cost", "assumed r"} <= {*bare} and "caveat" not in bare.values()
    nodes = write(tmp_path, "player,cost\na,3\nb,4\n", "nodes.csv")
    priced = severities(read(tmp_path, "a,b\n", nodes=nodes).notes)
    assert {"given cost", "assumed r"} <= {*priced} and "assumed cost" not in priced


def test_what_limits_the_conclusions_is_a_caveat(tmp_path):
    bom = {"bomFormat": "CycloneDX", "components": [{"name": "a"}]}
    assert severities(read(tmp_path, json.dumps(bom)).notes)["no dependencies"] == "caveat"
    network = read(tmp_path, "src_ip,dst_ip\na,b\n-,b\n")
    assert severities(pickle.loads(pickle.dumps(network)).notes)["dropped rows"] == "caveat"
    seen = gne.files.read_attention(write(tmp_path, "from,to\nb,a\n", "seen.csv"), network)
    assert severities(seen.notes)["attention without influence"] == "caveat"


GML = "graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 ] ]"


@pytest.mark.parametrize(
    ("content", "options", "flags"),
    [
        (GML, {"sheet": "x", "delimiter": ";"}, ["--sheet", "--delimiter"]),
        (GML, {"header": False, "comments": True}, ["--no-header", "--comments"]),
        ("a -> b\n", {"header": True, "comments": False}, ["--header"]),
        ('[{"from": "a", "to": "b"}]', {"delimiter": ",", "header": True}, ["--delimiter"]),
        ("a;b\n", {"sheet": "x", "delimiter": ";", "header": False}, ["--sheet"]),
        ("a b c\n", {"format": "adjlist", "delimiter": "space", "comments": True}, []),
    ],
)
def test_an_option_that_the_format_lacks_is_named(content, options, flags, tmp_path):
    network = read(tmp_path, content, **options)
    unused = [note for note in network.notes if note.kind == "unused option"]
    assert [note.split()[1] for note in unused] == flags
    assert all(note.severity == "caveat" for note in unused)
    assert len(network.game.player)


def test_a_workbook_has_no_delimiter(tmp_path):
    pd.DataFrame({"from": ["a"], "to": ["b"]}).to_excel(tmp_path / "net.xlsx", index=False)
    options = {"sheet": "Sheet1", "header": True, "delimiter": ";"}
    notes = gne.files.read_network(tmp_path / "net.xlsx", **options).notes
    unused = [note for note in notes if note.kind == "unused option"]
    assert unused == ["net.xlsx: --delimiter has no effect on a workbook"]


ADVISORY = {"referenceType": "advisory", "referenceLocator": "CVE-1"}
WITH_VULNERABILITIES = [
    {"bomFormat": "CycloneDX", "components": [{"name": "a"}], "vulnerabilities": [{"id": "x"}]},
    {"spdxVersion": "SPDX-2.3", "packages": [{"SPDXID": "a", "externalRefs": [ADVISORY]}]},
    {
        "@context": "spdx",
        "@graph": [
            {"type": "software_Package", "spdxId": "a"},
            {"type": "security_Vulnerability", "spdxId": "x"},
        ],
    },
    '<bom xmlns="http://cyclonedx.org/schema/bom/1.5"><components><component><name>a</name>'
    "</component></components><vulnerabilities><vulnerability/></vulnerabilities></bom>",
]


@pytest.mark.parametrize("bom", WITH_VULNERABILITIES)
def test_an_sbom_says_that_its_vulnerabilities_were_not_used(bom, tmp_path):
    notes = read(tmp_path, bom if isinstance(bom, str) else json.dumps(bom)).notes
    assert any("lists 1 vulnerability, which was not used" in note for note in notes)
