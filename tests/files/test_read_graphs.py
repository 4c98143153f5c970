"""The graph formats, and their traps."""

import gzip
import json

import networkx as nx
import pytest
import scipy.io
from samples import arcs, read, write

import torchgne as gne

WRITERS = {
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "gml": nx.write_gml,
    "pajek": nx.write_pajek,
    "json": lambda graph, path: path.write_text(
        json.dumps(nx.node_link_data(graph, edges="links"))
    ),
}


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("format", WRITERS)
def test_what_networkx_writes_is_read_whatever_its_name(format, kind, tmp_path):
    graph = kind()
    graph.add_weighted_edges_from([("Zoë B", "007", 1e-7), ("007", "7", 2.5), ("NA", "7", 3.0)])
    graph.add_node("alone")
    WRITERS[format](graph, tmp_path / "plain")
    game = read(tmp_path, gzip.compress((tmp_path / "plain").read_bytes()), "NET.BAK").game
    assert game.labels == list(graph)
    assert arcs(game) == {(i, j): w for i, j, w in graph.to_directed().edges(data="weight")}


@pytest.mark.parametrize("dense", [False, True])
def test_matrix_market(dense, tmp_path):
    matrix = scipy.sparse.coo_array([[4.0, 1.5], [0.0, 3.0]])
    scipy.io.mmwrite(tmp_path / "net.mtx", matrix.toarray() if dense else matrix)
    assert gne.read_game(tmp_path / "net.mtx").to_dense().R.tolist() == [[4, 1.5], [0, 3]]


GRAPHML = """<graphml><key id="w" for="edge" attr.name="value"><default>4</default></key>
<key id="n" for="node" attr.name="name"/><graph edgedefault="undirected">
<node id="n0"><data key="n">a</data></node><node id="n1"><data key="n">b</data></node>
<edge id="e" source="n0" target="n1"><data key="w">1</data></edge>
<edge id="e" source="n0" target="n1" directed="true"/></graph></graphml>"""
MARKET = "%%MatrixMarket matrix coordinate"

TRAPS = {
    "graphml: mixed, parallel, defaults": (GRAPHML, {"ab": 5, "ba": 1}),
    "graphml in utf-16": (
        ('<?xml version="1.0" encoding="UTF-8"?>' + GRAPHML).encode("utf-16"),
        {"ab": 5, "ba": 1},
    ),
    "gexf: a mark, and weights on some edges": (
        '\ufeff<gexf><graph defaultedgetype="directed"><nodes><node id="0" label="a"/>'
        '<node id="1" label="b"/></nodes><edges><edge source="0" target="1"/>'
        '<edge source="1" target="0" weight="8"/></edges></graph></gexf>',
        {"ab": 1, "ba": 8},
    ),
    "gml: repeats, no labels, exponents": (
        'Creator "x [" graph [ directed 1 node [ id 1 ] node [ id 2 ] # note\n'
        "edge [ source 1 target 2 key 0 value 5e-1 ] edge [ source 1 target 2 key 0 ] ]",
        {"12": 1.5},
    ),
    "pajek: empty arcs before edges": (
        '*Vertices 2\n1 "a" 0.1 0.2\n2 "b"\n*Arcs\n*Edges\n1 2 3\n',
        {"ab": 3, "ba": 3},
    ),
    "pajek: every section has its direction": (
        "% note\n*vertices 3\n*arcs\n1 2 c Red\n*edgeslist\n3 1\n*matrix\n0 0 0\n0 0 2\n0 0 0\n",
        {"12": 1, "31": 1, "13": 1, "23": 2},
    ),
    "json: links by position": (
        '{"nodes": [{"name": "a"}, {"name": "b"}],'
        '"links": [{"source": 1, "target": 0, "value": 2}]}',
        {"ba": 2},
    ),
    "json: whole-number ids are not positions": (
        '{"nodes": [{"id": 1}, {"id": 0}], "edges": [{"source": 1, "target": 0}]}',
        {"10": 1},
    ),
    "mtx: one triangle": (f"{MARKET} pattern symmetric\n% x\n2 2 1\n2 1\n", {"12": 1, "21": 1}),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_known_traps(trap, tmp_path):
    content, expected = TRAPS[trap]
    assert arcs(read(tmp_path, content, "net").game) == {tuple(k): w for k, w in expected.items()}


def test_repeated_labels_stay_apart_and_tables_may_use_ids(tmp_path):
    nodes = "".join(f'node [ id {k} label "{name}" r 9 g 9 b 9 ]' for k, name in enumerate("aab"))
    table = write(tmp_path, "id,cost\n2,3\n0,1\n1,2\n", "nodes.csv")
    game = read(tmp_path, f"graph [ {nodes} edge [ source 0 target 1 ] ]", nodes=table).game
    assert game.labels == ["a (0)", "a (1)", "b"]
    assert game.cost.tolist() == game.r.tolist() == [1, 2, 3]


REFUSED = {
    "players is above the limit": f"{MARKET} real general\n100000000000 100000000000 1\n1 2 1\n",
    "100,000,000,000 players": "*Vertices 100000000000\n*Edges\n1 2\n",
    "cut short": f"{MARKET} real general\n5 5 90000000\n1 2 1\n",
    "not valid Matrix Market": f"{MARKET} real general\n2 2 1\n1 3 1\n",
    "line 3: ','": f"{MARKET} real general\n2 2 1\n1 2 1,5\n",
    "entities": '<?xml version="1.0"?><!DOCTYPE g [<!ENTITY a "aaaa">]><graphml>&a;</graphml>',
    "101 levels of nesting": "<graphml>" + "<a>" * 5000,
    "101 levels of nesting is": "graph [ " + "a [ " * 5000,
    "5,001 levels of nesting": '{"nodes": ' + "[" * 5000,
    "not well-formed": GRAPHML[:-20],
    "'n7', which is no node": GRAPHML.replace('target="n1"', 'target="n7"'),
    "two nodes have the id 'n0'": GRAPHML.replace('id="n1"', 'id="n0"'),
    "value of the edge.*'x'": GRAPHML.replace(">1<", ">x<"),
    "not valid GML": "graph [ node [ id 1 ] edge [ source 1 target 2 ] ]",
    "line 3: '3' is not a vertex": "*Vertices 2\n*Arcs\n1 3\n",
    "link 1 needs": '{"nodes": [], "links": [{"source": 1}]}',
    "not valid JSON": '{"nodes": [',
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_broken_or_outsized_file_is_refused(message, tmp_path):
    with pytest.raises(gne.GameError, match=message):
        read(tmp_path, REFUSED[message], "net")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(gne.GameError, match=r"absent\.csv: cannot read"):
        gne.read_game(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("pattern", "options", "players", "count"),
    [
        ("networks/grenoble*", {}, 50, 477),
        ("networks/Kdl*", {}, 754, 2 * 895),
        ("networks/Power*", {}, 4941, 2 * 6594),
        ("networks/p2p*", {}, 62_586, 147_892),
        ("networks/tech*", {"undirected": True}, 190_914, 2 * 607_610),
        ("formats/Cogent*", {}, 197, 2 * 243),
        ("formats/USAir*", {}, 332, 2 * 2126),
        ("formats/lesmis*", {}, 77, 2 * 254),
        ("formats/LesMis*", {}, 77, 254),
        ("formats/miserables*", {}, 77, 254),
        ("formats/chesa*", {}, 39, 2 * 170),
        ("formats/survey*Edges*", {}, 136, 2 * (9312 - 136)),
        ("formats/proton*json", {}, 202, 232),
        ("formats/proton*xml", {}, 202, 232),
        ("formats/terraform*", {}, 81, 133),
        ("formats/example11*", {}, 4, 3),
        ("formats/atc*", {}, 44, 0),
        ("formats/wikipedia*", {"weight": "bytes"}, 19, 13),
        ("formats/soc*", {"negative": "drop"}, 3783, 24_186 - 1536),
    ],
)
def test_published_files(pattern, options, players, count, public_data):
    game = gne.read_game(next(public_data.glob(pattern)), **options)
    assert (game.num_players, len(game.player)) == (players, count)
