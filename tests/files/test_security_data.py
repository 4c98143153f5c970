"""SBOMs and flow logs."""

import json

import pytest
from samples import arcs, read, run, spelled, write

import torchgne as gne


def component(name, **more):
    return {"bom-ref": f"ref-{name}", "type": "library", "name": name, "version": "1"} | more


CYCLONEDX = {
    "bomFormat": "CycloneDX",
    "specVersion": "1.6",
    "metadata": {"component": component("app"), "tools": {"components": [component("scanner")]}},
    "components": [
        component(
            "kit", group="org", components=[component("part", components=[component("bit")])]
        ),
        {"name": "loose", "pedigree": {"ancestors": [component("origin")]}},
        component("app"),
    ],
    "services": [{"bom-ref": "ref-api", "name": "api"}],
    "dependencies": [
        {"ref": "ref-app", "dependsOn": ["ref-kit", "ref-api", "ref-kit"], "provides": ["ref-bit"]},
        {"ref": "ref-kit", "dependsOn": ["ref-bit"]},
        {"ref": "ref-bit"},
    ],
}
CYCLONEDX_XML = """<bom xmlns="http://cyclonedx.org/schema/bom/1.6"><metadata>
<tools><components><component><name>scanner</name></component></components></tools>
<component bom-ref="A"><supplier><name>Acme</name></supplier><name>app</name><version>1</version>
</component></metadata><components>
<component bom-ref="K"><group>org</group><name>kit</name><version>1</version><components>
  <component><name>part</name><version>1</version><components>
    <component bom-ref="B"><name>bit</name><version>1</version></component>
  </components></component></components></component>
<component><name>loose</name>
  <pedigree><ancestors><component><name>origin</name></component></ancestors></pedigree></component>
</components><services><service bom-ref="S"><name>api</name></service></services>
<dependencies><dependency ref="A"><dependency ref="K"><dependency ref="B"/></dependency>
  <dependency ref="S"/><provides ref="B"/></dependency></dependencies></bom>"""


@pytest.mark.parametrize(
    "content", [json.dumps(CYCLONEDX), json.dumps({"predicate": CYCLONEDX}), CYCLONEDX_XML]
)
def test_cyclonedx_has_a_player_for_each_component_at_any_depth(content, tmp_path):
    game = read(tmp_path, content, "bom").game
    assert game.labels == ["app@1", "org/kit@1", "part@1", "bit@1", "loose", "api"]
    assert arcs(game) == spelled("app@1>org/kit@1 app@1>api org/kit@1>bit@1")


def spdx(*statements, names="abcd"):
    keys = ("spdxElementId", "relationshipType", "relatedSpdxElement")
    return {
        "spdxVersion": "SPDX-2.3",
        "SPDXID": "DOC",
        "packages": [
            {"SPDXID": f"P{k}", "name": name, "versionInfo": "2"} for k, name in enumerate(names)
        ],
        "files": [{"SPDXID": "F"}],
        "relationships": [dict(zip(keys, line.split(), strict=True)) for line in statements],
    }


def test_spdx_makes_the_dependent_the_player_whichever_way_it_is_said(tmp_path):
    document = spdx(
        *(
            "P0 DEPENDS_ON P1",
            "P1 DEPENDENCY_OF P0",
            "P2 DEV_DEPENDENCY_OF P0",
            "P2 STATIC_LINK P3",
        ),
        *("P3 CONTAINS P0", "DOC DESCRIBES P0", "P1 OTHER P2", "P3 DEPENDENCY_MANIFEST_OF P1"),
        *("F DEPENDS_ON P3", "P3 DEPENDS_ON NONE", "P1 DEPENDS_ON NOASSERTION"),
    )
    network = read(tmp_path, json.dumps({"sbom": document}))
    assert network.game.num_players == 4
    assert arcs(network.game) == spelled("a@2>b@2 a@2>c@2 c@2>d@2")
    assert "1 CONTAINS" in "".join(network.notes)
    contained = read(tmp_path, json.dumps(document), relation="contains,DEPENDS_ON").game
    assert arcs(contained) == spelled("d@2>a@2 a@2>b@2")


def test_spdx_3(tmp_path):
    package = {"type": "software_Package", "software_packageVersion": "3"}
    graph = [package | {"spdxId": f"urn:{name}", "name": name} for name in "abc"]
    graph.append({"type": "software_File", "spdxId": "urn:f", "name": "f"})
    for source, verb, targets in ("a", "dependsOn", "bcf"), ("b", "contains", "c"):
        ends = {"from": f"urn:{source}", "to": [f"urn:{name}" for name in targets]}
        graph.append({"type": "LifecycleScopedRelationship", "relationshipType": verb} | ends)
    document = {"@context": "https://spdx.org/rdf/3.0.1/spdx-context.jsonld", "@graph": graph}
    assert arcs(read(tmp_path, json.dumps(document)).game) == spelled("a@3>b@3 a@3>c@3")


def test_labels_are_unique_and_a_package_that_is_not_listed_is_added(tmp_path):
    network = read(tmp_path, json.dumps(spdx("P1 DEPENDS_ON Elsewhere", names="aab")))
    assert network.game.labels == ["a@2 (P0)", "a@2 (P1)", "b@2", "Elsewhere"]
    assert "does not list, such as 'Elsewhere'" in "".join(network.notes)


@pytest.mark.parametrize("document", [spdx("P0 CONTAINS P1"), CYCLONEDX | {"dependencies": []}])
def test_an_sbom_without_dependencies_says_so(document, tmp_path):
    network = read(tmp_path, json.dumps(document))
    assert not arcs(network.game)
    assert "records no dependencies" in network.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CYCLONEDX | {"components": [component("app", version="2")]}, "the reference 'ref-app'"),
        (CYCLONEDX | {"components": ["a"]}, '"components" must hold objects'),
        (CYCLONEDX | {"dependencies": [{"dependsOn": ["x"]}]}, 'lacks its "ref"'),
        ({"bomFormat": "CycloneDX"}, "lists no packages"),
        (spdx() | {"relationships": [{"spdxElementId": "P0"}]}, 'lacks its "relationshipType"'),
        (CYCLONEDX_XML.replace('<dependency ref="S"', "<dependency"), "lacks its attribute 'ref'"),
        ("SPDXVersion: SPDX-2.3\nSPDXID: SPDXRef-DOCUMENT\n", "tag-value.*SPDX JSON"),
        ("<Document><spdxVersion/></Document>", "SPDX XML.*SPDX JSON"),
    ],
)
def test_a_broken_sbom_is_refused(content, message, tmp_path):
    with pytest.raises(gne.GameError, match=message):
        read(tmp_path, content if isinstance(content, str) else json.dumps(content))


def test_key_players_ranks_the_packages_of_an_sbom(tmp_path, capsys):
    statements = ("P0 DEPENDS_ON P1", "P1 DEPENDS_ON P3", "P3 DEPENDENCY_OF P2")
    bom = write(tmp_path, json.dumps(spdx(*statements)), "bom.json")
    assert run("design", "key-players", bom, "--beta", 3) == 0
    said = capsys.readouterr().out
    assert said.index("d@2") < said.index("b@2")


HEAD = "#separator \\x09\n#unset_field\t-\n#fields\tts\tid.orig_h\tid.orig_p\tid.resp_h\t"
HEAD += "orig_bytes\tresp_bytes\thistory\n#types\ttime\taddr\tport\taddr\tcount\tcount\tstring\n"
FLOWS = [("::1", "10.0.0.2", 5, 70), ("10.0.0.2", "10.0.0.3", "-", 9), ("::1", "10.0.0.2", 1, 2)]
CONN = HEAD + "".join(f'1.5\t{i}\t80\t{j}\t{x}\t{y}\t"Dd\n' for i, j, x, y in FLOWS) + "#close\tx\n"
LOGS = {
    "zeek": CONN,
    "zeek, other marks": CONN.replace("\\x09", "|").replace("\t", "|").replace("|-", "|nil"),
    "zeek json": "\n".join(
        json.dumps(
            {"id.orig_h": i, "id.resp_h": j, "resp_bytes": y}
            | ({} if x == "-" else {"orig_bytes": x})
        )
        for i, j, x, y in FLOWS
    ),
}


@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        (None, [2, 1]),
        ("orig_bytes", [6, 0]),
        ("bytes", [78, 9]),
        ("resp_bytes+orig_bytes", [78, 9]),
    ],
)
@pytest.mark.parametrize("log", LOGS)
def test_the_connections_of_a_pair_are_summed(log, weight, expected, tmp_path):
    found = arcs(read(tmp_path, LOGS[log], "log", weight=weight).game)
    assert found == {flow[:2]: total for flow, total in zip(FLOWS, expected, strict=False)}


def test_joined_logs_are_read_and_a_cut_one_is_refused(tmp_path):
    assert sum(arcs(read(tmp_path, "### a banner\n" + CONN * 2).game).values()) == 6
    with pytest.raises(gne.GameError, match="line 9: 2 cells, but #fields has 7"):
        read(tmp_path, CONN + "1.5\t::")
    with pytest.raises(gne.GameError, match="line 11: the #fields change"):
        read(tmp_path, CONN + CONN.replace("history", "other"))


@pytest.mark.parametrize(
    ("table", "weight"),
    [
        (
            "version srcaddr dstaddr srcport dstport bytes\n2 a b 1 2 3\n2 - - - - -\n2 a b 1 2 4",
            "bytes",
        ),
        ("ts,sa,da,sp,ibyt\n1,a,b,1,3\n2,a,b,1,4\nSummary\nflows,bytes,packets\n2,7,2", "ibyt"),
        ("Flow ID, Source IP, Source Port, Destination IP, Len\nx,a,1,b,3\ny,a,2,b,4", "Len"),
        ("IPV4_DST_ADDR|IPV4_SRC_ADDR|IN_BYTES\nb|a|3\nb|a|4", "in_bytes"),
        (
            "#Version: 1.5\n#Fields: date src-ip dst-ip size\n\n2024-01-01 a b 3\n2024-01-01 a b 4",
            "size",
        ),
        ('{"src_ip": "a", "dest_ip": "b", "flow": {"n": 3.5}}\n{"stats": 1}\n' * 2, "flow.n"),
    ],
)
def test_flow_tables(table, weight, tmp_path):
    assert arcs(read(tmp_path, table).game) == spelled("a>b:2")
    assert arcs(read(tmp_path, table, weight=weight).game) == spelled("a>b:7")
