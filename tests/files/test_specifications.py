"""Corners of DOT, GEXF, DL, GAL and the SBOM standards."""

import json

import pytest
from samples import arcs, read, spelled
from test_security_data import spdx

import torchgne as gne


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("digraph { subgraph s {x {y}} z -> subgraph s {w} }", "z>x z>y z>w"),
        ("digraph { subgraph p { subgraph s {x} } z -> subgraph s {y} }", "z>y"),
        ("digraph { subgraph s { edge [weight=4] } subgraph s { x->y } y->z }", "x>y:4 y>z"),
        ("strict digraph { x->y; edge [weight=5]; x->y->z }", "x>y y>z:5"),
        ("strict digraph { x->y [dir=both]; x->y [weight=3] }", "x-y:3"),
        ("strict digraph { x->y [key=1 weight=2]; x->y [key=2 weight=7] }", "x>y:2"),
        ("graph { x--y [key=1 weight=2]; y--x [key=1 weight=3]; x--y [key=2] }", "x-y:4"),
        ("digraph { น้ำ -> 🔒 -> a·b }", "น้ำ>🔒 🔒>a·b"),
    ],
)
def test_dot_has_the_edges_that_graphviz_finds(text, expected, tmp_path):
    assert arcs(read(tmp_path, text).game) == spelled(expected)


@pytest.mark.parametrize("times", [("10", "9"), ("2021-01-01", "2020-06-01")])
def test_the_latest_dynamic_weight_in_gexf_overrides_the_static_one(times, tmp_path):
    values = "".join(
        f'<attvalue for="weight" value="{value}" start="{start}"/>'
        for value, start in zip((6, 4), times, strict=True)
    )
    text = f"""<gexf><graph defaultedgetype="directed"><attributes class="edge" mode="dynamic">
      <attribute id="weight" title="Strength"/></attributes><nodes><node id="x"/><node id="y"/>
      </nodes><edges><edge source="x" target="y" weight="1"><attvalues>{values}</attvalues></edge>
      <edge source="y" target="x" weight="2"/></edges></graph></gexf>"""
    assert arcs(read(tmp_path, text).game) == spelled("x>y:6 y>x:2")


@pytest.mark.parametrize("form", ["nodelist1", "edgelist1"])
def test_dl_keeps_players_without_an_edge_in_the_chosen_relation(form, tmp_path):
    text = f"dl n=5 nm=2 format={form}\nlabels embedded\ndata:\nw\nx y\n!\nz x\n"
    network = read(tmp_path, text, relation=1)
    assert network.game.labels == list("wxyz") and arcs(network.game) == spelled("x>y")
    assert "only 4 players are named" in "".join(network.notes)


@pytest.mark.parametrize("header", ["4", "0 4", "0 4 my map.shp ID"])
@pytest.mark.parametrize("island", ["9 0\n", "9 0\n\n"])
def test_gal(header, island, tmp_path):
    game = read(tmp_path, f"{header}\n1 2\n2 3\n{island}2 1\n1\n3 1\n2\n", "weights").game
    assert arcs(game) == spelled("1-2 1>3 3>2") and game.labels == list("1923")


def test_a_damaged_gal_is_refused_and_the_advice_for_gwt_works(tmp_path):
    with pytest.raises(gne.GameError, match="GAL file is damaged"):
        read(tmp_path, "2\n1 2\n2\n2 1\n1\n", "w.gal")
    pairs = "\n1 2 0.5\n2 1 0.25\n"
    with pytest.raises(gne.GameError, match=r"GWT.*'source target weight'.*--weight none"):
        read(tmp_path, "0 2 map ID" + pairs)
    assert arcs(read(tmp_path, "source target weight" + pairs, weight="none").game) == spelled(
        "1-2"
    )


@pytest.mark.parametrize(
    ("verb", "inverse"),
    [
        ("DEPENDS_ON", "DEPENDENCY_OF"),
        ("CONTAINS", "CONTAINED_BY"),
        ("HAS_PREREQUISITE", "PREREQUISITE_FOR"),
        ("GENERATED_FROM", "GENERATES"),
        ("DESCENDANT_OF", "ANCESTOR_OF"),
    ],
)
def test_an_spdx_relation_and_its_inverse_are_one(verb, inverse, tmp_path):
    both = json.dumps(spdx(f"P0 {verb} P1", f"P1 {inverse} P0", f"P2 {inverse} P0"))
    for relation in (verb, inverse.lower(), "all"):
        assert arcs(read(tmp_path, both, relation=relation).game) == spelled("a@2>b@2 a@2>c@2")
    only_inverse = json.dumps(spdx(f"P1 {inverse} P0"))
    assert arcs(read(tmp_path, only_inverse, relation=verb).game) == spelled("a@2>b@2")


@pytest.mark.parametrize("needed", ["pkg:npm/@x/b@1", "pkg:npm/%40x/b@1", "ref b", "ref%20b"])
def test_a_dependency_finds_its_package_however_it_is_spelled(needed, tmp_path):
    package = {"name": "b", "bom-ref": "ref b", "purl": "pkg:npm/%40x/b@1?arch=any"}
    bom = {
        "bomFormat": "CycloneDX",
        "components": [{"name": "a", "bom-ref": "A"}, package],
        "dependencies": [{"ref": "A", "dependsOn": [needed, None]}],
    }
    network = read(tmp_path, json.dumps(bom))
    assert arcs(network.game) == spelled("a>b") and network.game.labels == ["a", "b"]
    assert 'null in "dependsOn"' in "".join(network.notes)
