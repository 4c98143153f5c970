"""The limits on size and nesting hold in every format."""

import bz2
import gzip
import io
import json
import lzma
import random
import tarfile
import zipfile

import pytest
from samples import arcs, read, spelled

import torchgne as gne
from torchgne.files._formats import source
from torchgne.files._reading import LIMITS


def zipped(data, name="net.csv"):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
        archive.writestr("__MACOSX/._net.csv", "")
    return content.getvalue()


def tarred(data):
    content, member = io.BytesIO(), tarfile.TarInfo("data/net.csv")
    member.size = len(data)
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(data))
    return content.getvalue()


PACKINGS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": zipped,
    "tar.gz": tarred,
    "gzip in zip": lambda data: zipped(gzip.compress(data)),
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_packed_file_is_read_unless_it_is_cut_or_a_bomb(packing, tmp_path, monkeypatch):
    pack = PACKINGS[packing]
    assert arcs(read(tmp_path, pack(b"a b 2\n"), "net").game) == spelled("a>b:2")
    with pytest.raises(gne.GameError, match="cut short"):
        read(tmp_path, pack(b"a b 2\n")[:-12])
    monkeypatch.setattr(source, "ALWAYS_UNPACKED", 1 << 20)
    with pytest.raises(gne.GameError, match="unpacks to more than 1 MiB"):
        read(tmp_path, pack(b"0" * (2 << 20)))


def test_the_real_limit_stops_a_bomb_a_workbook_and_endless_packing(tmp_path):
    for bomb in (
        gzip.compress(b"0" * 2**22) * 20,
        zipped(b"0" * 68_000_000, "[Content_Types].xml"),
    ):
        with pytest.raises(gne.GameError, match="unpacks to more than 64 MiB"):
            read(tmp_path, bomb)
    data = b"a b\n"
    for _ in range(4):
        data = gzip.compress(data)
    with pytest.raises(gne.GameError, match="packed more than 3 times"):
        read(tmp_path, data)


RING = [(i, (i + k) % 6 or 6) for i in range(1, 7) for k in (1, 2)]


def lines(pattern):
    return "".join(pattern.format(i, j) + "\n" for i, j in RING)


SIX_PLAYERS = {
    "x.dl": "dl n=6 format=edgelist1\ndata:\n" + lines("{} {}"),
    "x.dot": "digraph {\n" + lines("{} -> {} [weight=2];") + "}",
    "x.gdf": "edgedef>node1,node2\n" + lines("{},{}"),
    "x.tgf": "1\n2\n3\n4\n5\n6\n#\n" + lines("{} {}"),
    "x.sif": lines("{} pp {}"),
    "x.adjlist": lines("{} {}"),
    "x.net": "*Vertices 6\n*Arcs :1\n" + lines("{} {}"),
    "x.gml": "graph [ directed 1\n"
    + "".join(f"node [ id {k} ]\n" for k in range(1, 7))
    + lines("edge [ source {} target {} ]")
    + "]",
    "arrows": lines("{} -> {}"),
    "networkx": lines("{} {} {{'weight': 2}}"),
    "matrix": "".join(
        " ".join(str(int((i, j) in RING)) for j in range(1, 7)) + "\n" for i in range(1, 7)
    ),
    "conn.log": "#fields\tid.orig_h\tid.resp_h\n" + lines("{}\t{}"),
    "x.jsonl": lines('{{"src_ip": "{}", "dst_ip": "{}"}}'),
    "gephi": json.dumps(
        {"options": {"type": "mixed"}, "edges": [{"source": i, "target": j} for i, j in RING]}
    ),
    "cdx": json.dumps(
        {
            "bomFormat": "CycloneDX",
            "components": [{"name": "x", "bom-ref": "1", "components": [{"name": "2"}]}],
            "dependencies": [{"ref": str(i), "dependsOn": [str(j)]} for i, j in RING],
        }
    ),
    "cdx.xml": "<bom><dependencies>"
    + lines('<dependency ref="{}"><dependency ref="{}"/></dependency>')
    + "</dependencies></bom>",
    "spdx": '{"spdxVersion": "2", "relationships": ['
    + lines(
        '{{"spdxElementId": "{}", "relationshipType": "DEPENDS_ON", "relatedSpdxElement": "{}"}},'
    )[:-2]
    + "]}",
}


@pytest.mark.parametrize("name", SIX_PLAYERS)
def test_the_limits_on_players_and_edges(name, tmp_path, monkeypatch):
    game = read(tmp_path, SIX_PLAYERS[name], name).game
    assert (game.num_players, len(game.player)) == (6, 12)
    for what in ("players", "edges"):
        with monkeypatch.context() as patch:
            patch.setitem(LIMITS, what, 5 if what == "players" else 11)
            with pytest.raises(gne.GameError, match=f"{what} is above the limit"):
                read(tmp_path, SIX_PLAYERS[name], name)


@pytest.mark.parametrize("name", SIX_PLAYERS)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(name, tmp_path):
    rng, text, refused = random.Random(name), SIX_PLAYERS[name], 0
    for _ in range(25):
        start = rng.randrange(len(text))
        patch = rng.choice(["", "\n", '"', "{", "]", ",", ":", "#", "-1", "²", "null", "\t"])
        try:
            read(tmp_path, text[:start] + patch + text[start + rng.choice([0, 1, 9, 999]) :], name)
        except gne.GameError:
            refused += 1
    assert refused or name == "x.adjlist"  # Any words make an adjacency list.


WIDE = "{" + " ".join(f"n{k}" for k in range(2000)) + "}"
HOSTILE = {
    "cyclonedx": ('{"bomFormat": "CycloneDX", ' + '"components": [{' * 5000, "levels of nesting"),
    "cyclonedx xml": ("<bom>" + "<components><component>" * 5000, "levels of nesting"),
    "entities": ('<!DOCTYPE b [<!ENTITY a "aaaa">]><bom>&a;</bom>', "entities"),
    "spdx": ('{"spdxVersion": "2", "packages": ' + "[" * 5000, "levels of nesting"),
    "json lines": ('{"src_ip": "a"}\n' + '{"a":' * 5000, "levels of nesting"),
    "many fields": ("\n".join(f'{{"f{k}": 1}}' for k in range(1001)), "kinds of attribute"),
    "networkx": ("a b {'k': " + "[" * 5000 + "}", "levels of nesting"),
    "dot": ("digraph {" + "{" * 5000, "levels of nesting"),
    "dot product": (f"digraph {{ {WIDE} -> {WIDE} }}", "expand beyond the limit"),
    "dl players": ("dl n=99999999999\ndata:\n0", "players is above the limit"),
    "dl claim": ("dl n=1000000 nm=999999\ndata:\n0", "calls for"),
    "two-mode claim": ("*Vertices 1000000 500000\n*Matrix\n1", "500000 rows"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_small_file_cannot_claim_or_nest_without_bound(name, tmp_path):
    with pytest.raises(gne.GameError, match=HOSTILE[name][1]):
        read(tmp_path, HOSTILE[name][0], "net")
