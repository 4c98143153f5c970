"""Code can sort the readers' notes by kind and severity, without reading them."""

import json
import pickle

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
