"""Effort and further columns of the pairs, in the game's order of arcs."""

import json

import networkx as nx
import pytest
from samples import read, run, write

import torchgne as gne

HOURS = {("c", "a"): 4.0, ("a", "b"): 0.5, ("b", "c"): 2.0}
WRITERS = {
    "csv": lambda graph, path: nx.to_pandas_edgelist(graph).to_csv(path, index=False),
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "gml": nx.write_gml,
    "json": lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph))),
}


def by_pair(game, values):
    ends = zip(game.player, game.neighbor, values.tolist(), strict=True)
    return {(game.labels[i], game.labels[j]): value for i, j, value in ends}


@pytest.mark.parametrize("format", WRITERS)
def test_effort_follows_its_edge_in_every_format(format, tmp_path):
    graph = nx.DiGraph([(i, j, {"hours": k}) for (i, j), k in HOURS.items()])
    WRITERS[format](graph, tmp_path / "net")
    game = gne.read_game(tmp_path / "net", effort="hours", undirected=True)
    assert by_pair(game, game.effort) == HOURS | {(j, i): k for (i, j), k in HOURS.items()}
    assert game.influence.tolist() == [1] * 6


def test_features_of_pairs_and_of_their_ends(tmp_path):
    nodes = write(tmp_path, "player,office,size\na,Oslo,1\nb,Oslo,2\nc,Rome,3\n", "nodes.csv")
    table = "asset,uses,weight,met\nc,a,1,yes\nc,c,1,?\na,b,1,No\nb,c,-1,?\nc,a,2,TRUE\n"
    options = {"player": "uses", "neighbor": "asset", "negative": "drop", "nodes": nodes}
    network = read(tmp_path, table, **options)
    for name, expected in {"Met": (1, 0), "same_office": (0, 1), "size": (3, 1)}.items():
        found = by_pair(network.game, network.pair_feature(name))
        assert found == dict(zip([("a", "c"), ("b", "a")], expected, strict=True))


@pytest.mark.parametrize(
    ("rows", "name", "message"),
    [
        ("a,b,1\na,b,2", "k", "'a' to 'b' is both 1 and 2"),
        ("a,b,1\nb,a,", "k", "'b' to 'a' is missing"),
        ("a,b,1\nb,a,soon", "k", "'soon' is not a finite"),
        ("a,b,0", "k", "effort must be"),
        ("a,b,1", "hours", "the pairs have 'k'"),
    ],
)
def test_wrong_effort_is_refused(rows, name, message, tmp_path):
    with pytest.raises(gne.GameError, match=message):
        read(tmp_path, f"source,target,k\n{rows}\n", effort=name, weight="none")


def test_results_carry_the_effort(tmp_path):
    network = write(tmp_path, "source,target,weight,k\na,b,4,8\na,c,3,2\na,d,1,1\n")
    assert run("solve", network, "--effort", "k", "--beta", 5, "--out", tmp_path / "out") == 0
    table = gne.files.read_results(tmp_path / "out").tables["attention.csv"]
    assert table.effort.tolist() == [8, 2, 1]
    assert table.attention.tolist() == pytest.approx([0.25, 1, 1])
