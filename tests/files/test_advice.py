"""What cannot be known is refused, and the advice in each error works when followed."""

import io
import pickle
import re
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from samples import arcs, read, spelled, write

import torchgne as gne
from torchgne._cli import options as flags
from torchgne._cli.main import cli
from torchgne.files._formats import FORMATS


def zipped(method=zipfile.ZIP_DEFLATED, **members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def ends(player, neighbor):
    return {"player": player, "neighbor": neighbor}


RELATIONS = '*Vertices 2\n*Arcs :1 "trusts"\n1 2\n*Arcs :2 "fears"\n2 1 3\n'
TWO_MATRICES = "dl n=2 nm=2\nmatrix labels:\nup down\ndata:\n0 1 0 0\n0 0 3 0\n"
SQUARE = "0 1 0\n1 0 2\n0 2 0\n"

# The file, what the error must name, the options that it advises, and the result with them.
OPTIONS = [
    ("id,p,q\nE1,a,b\nE2,b,c\n", "'id', 'p', 'q'", ends("p", "q"), "a>b b>c"),
    ("id,p,q\n1,5,6\n2,6,8\n3,8,5\n", "'id', 'p', 'q'", ends("p", "q"), "5>6 6>8 8>5"),
    ("when,p,q,weight\n2020,a,b,2\n", "'when', 'p'", ends("q", "p"), "b>a:2"),
    ("host,bytes\na,10\nb,20\n", "'host', 'bytes'", ends("host", "bytes"), "a>10 b>20"),
    (",x,y\na,1,2\nb,2,3\n", "'x', 'y'", ends("x", "y"), "1>2 2>3"),
    ("V1 V2\na 1 2\nb 2 3\n", "'V1', 'V2'", ends("V1", "V2"), "1>2 2>3"),
    (
        "p,q,kind1,kind2\na,b,client,server\nb,c,server,client\n",
        "'p', 'q'",
        ends("p", "q"),
        "a>b b>c",
    ),
    (
        "gw,1,2\n1,2,3\n2,3,4\n3,1,5\n",
        "same labels",
        {"format": "edges"},
        "gw>1:2 1>2:3 2>3:4 3>1:5",
    ),
    ("3\n5 6 3\n6 5 3\n", "adjacency list", {"format": "adjlist"}, "5-6 5>3 6>3"),
    ("from,to,src_ip,dst_ip\n1,2,a,b\n", "'from', 'to'", ends("src_ip", "dst_ip"), "a>b"),
    ("Quelle,Ziel\na,b\nb,c\n", "header or an edge", {"header": True}, "a>b b>c"),
    ("Quelle,Ziel\na,b\nb,c\n", "header or an edge", ends("Quelle", "Ziel"), "a>b b>c"),
    ("x,y\na,b\nb,c\n", "header or an edge", {"header": False}, "x>y a>b b>c"),
    ("0,a,b\n1,c,d\n2,e,f\n", "third column", ends(2, 3), "a>b c>d e>f"),
    ("0,4,5\n1,5,7\n2,4,9\n", "an id|adjacency", ends(2, 3), "4>5 5>7 4>9"),
    ("20 4 5\n20 5 7\n40 7 4\n60 4 7\n", "may be an id", ends(1, 2), "20>4:5 20>5:7 40>7:4 60>4:7"),
    ("2024-01-01,a,b\n2024-01-02,c,d\n", "times", ends(2, 3), "a>b c>d"),
    ("1.1.1.1,80,2.2.2.2\n", "addresses", ends(1, 3), "1.1.1.1>2.2.2.2"),
    ("4 4\n1 2\n2 3\n3 4\n4 1\n", "may count", {"header": False}, "1>2 2>3 3>4 4>1"),
    ("a b c\nb c\nc\n", "adjacency list", {"format": "adjlist"}, "a>b a>c b>c"),
    ("0 1 2 3\n1 2 3\n", "adjacency list", {"format": "adjlist"}, "0>1 0>2 0>3 1>2 1>3"),
    ("0 1 2\n1 2 3\n2 3 0\n3 0 1\n", "adjacency", {"format": "edges"}, "0>1:2 1>2:3 2>3:0 3>0"),
    ("0 2 1\n1 0 2\n2\n", "adjacency list", {"format": "adjlist"}, "0-1 0>2 1>2"),
    ("a\tbinds\tb\nb\tblocks\tc\n", "SIF", ends(1, 3), "a>b b>c"),
    ("a: b, c\nb: c\n", "adjacency list", {"format": "adjlist"}, "a>b a>c b>c"),
    ("a:b,c\nb:c,a\n", "adjacency list", {"format": "adjlist"}, "a>b a>c b>c b>a"),
    ("1 pp 2\n2 pp 3\n", "SIF", {"format": "sif"}, "1>2 2>3"),
    ("a,on,b\nb,on,c\n", "SIF", {"format": "sif"}, "a>b b>c"),
    ("a - b\nb - c\n", "SIF", ends(1, 3), "a>b b>c"),
    ("1 2\n2 3\n3 1\n#\n1 3\n", "TGF", {"format": "edges"}, "1>2 2>3 3>1 1>3"),
    ("1 2\n2 3\n3 1\n#\n1 3\n", "TGF", {"format": "tgf"}, "2>1"),
    ("x=1 y=2\n", "unlikely", {"format": "edges"}, "x=1>y=2"),
    (SQUARE, "square", {"format": "matrix"}, "0-1 1-2:2"),
    (SQUARE, "square", {"format": "edges"}, "0>1:0 1>0:2 0>2:0"),
    ("a,5,1,0\nb,0,5,2\nc,0,0,5\n", "square", {"format": "matrix"}, "a>b b>c:2"),
    ("a,b,c\n5,1,0\n0,5,2\n0,0,5\n", "square", {"format": "matrix"}, "a>b b>c:2"),
    ("0 1 0\n1 0 1\n", "must be square", {"format": "edges"}, "0>1:0 1>0"),
    ("1.5 2.5 3\n", "fractions", {"format": "edges"}, "1.5>2.5:3"),
    ("from,to,weight\na,b,0\n", "every weight is zero", {"weight": "none"}, "a>b"),
    ("7|8|0\n7|9|-1\n", "codes", {"weight": "none"}, "7>8 7>9"),
    ("a,b,1\nb,c,-1\n", "negative", {"negative": "drop"}, "a>b"),
    ("a,b,1\nb,c,-2\n", "negative", {"negative": "abs"}, "a>b b>c:2"),
    ("from,to,speed\na,b,5\n", "holds numbers", {"weight": "speed"}, "a>b:5"),
    ("from,to,speed\na,b,5\n", "holds numbers", {"weight": "none"}, "a>b"),
    ('a,b,"1,234"\n', "ambiguous", {"decimal": ","}, "a>b:1.234"),
    ("Иван,b\n".encode("cp1251"), "code page", {"encoding": "cp1251"}, "Иван>b"),
    ("1 2\n#2 3\n", "comment", {"comments": False}, "1>2 #2>3"),
    ("a/b\nb/c\n", "two columns", {"delimiter": "/"}, "a>b b>c"),
    (RELATIONS, "'trusts', 'fears'", {"relation": "fears"}, "2>1:3"),
    (RELATIONS, "relations", {"relation": "all"}, "1>2 2>1:3"),
    ("*Vertices 2\n*Arcs\n1: 1 2\n2: 2 1\n", "relations", {"relation": 2}, "2>1"),
    ("*Vertices 2\n*Matrix\n0 1\n0 0\n*Matrix\n0 0\n2 0\n", "relations", {"relation": 1}, "1>2"),
    (TWO_MATRICES, "UCINET.*'up', 'down'", {"relation": "down"}, "2>1:3"),
    ("dl n=2 nm=2 format=edgelist1\ndata:\n1 2\n!\n2 1\n", "UCINET", {"relation": 2}, "2>1"),
    ('{"links": [{"p": "a", "q": "b"}]}', "has 'p', 'q'", ends("p", "q"), "a>b"),
    (zipped(old="a b\n", new="b c\n", README="Hi"), "'old', 'new';", {"member": "new"}, "b>c"),
]


@pytest.mark.parametrize(("content", "named", "options", "expected"), OPTIONS)
def test_the_advised_options_settle_it(content, named, options, expected, tmp_path):
    with pytest.raises(gne.GameError, match=named) as refusal:
        read(tmp_path, content, "net")
    for name, value in options.items():
        spoken = f" {value}" if name == "format" or value in ("none", "all") else ""
        assert f"--{'no-' * (value is False)}{name}{spoken}" in str(refusal.value)
    assert arcs(read(tmp_path, content, "net", **options).game) == spelled(expected)


GRAPH = nx.DiGraph([("1", "2", {"weight": 2.0}), ("2", "3", {"weight": 0.5})])
MATRIX = nx.to_scipy_sparse_array(GRAPH)
TABLE = nx.to_pandas_edgelist(GRAPH)
CSV = "source,target,weight\n1,2,2\n2,3,0.5\n"


def saved(save, value):
    save(content := io.BytesIO(), value)
    return content.getvalue()


# For each kind of advice, the file that comes of following it.
CONVERSIONS = {
    "scipy.io.mmwrite": lambda: saved(scipy.io.mmwrite, MATRIX),
    "write_graphml": lambda: saved(lambda file, graph: nx.write_graphml(graph, file), GRAPH),
    "write_weighted_edgelist": lambda: saved(lambda f, g: nx.write_weighted_edgelist(g, f), GRAPH),
    "to_csv": TABLE.to_csv,
    'to_json(orient="records")': lambda: TABLE.to_json(orient="records"),
    "CSV": lambda: CSV,
    "unpack it": lambda: CSV,
    "write.csv": lambda: '"","from","to","weight"\n"1",1,2,2\n"2",2,3,0.5\n',
    "as edgelist1": lambda: "dl n=3 format=edgelist1\ndata:\n1 2 2\n2 3 0.5\n",
    "Delete the": lambda: ",1,2,3\n1,0,2,0\n2,0,0,0.5\n3,0,0,0\n",
}
FILES = [
    (saved(scipy.sparse.save_npz, MATRIX), "npz", "scipy.io.mmwrite"),
    (saved(np.save, MATRIX.toarray()), "NumPy", "scipy.io.mmwrite"),
    (saved(scipy.io.savemat, {"A": MATRIX}), "MATLAB", "scipy.io.mmwrite"),
    (saved(lambda file, table: table.to_stata(file), TABLE), "Stata", "to_csv"),
    (b"PAR1\x15\x04", "Parquet", "to_csv"),
    (pickle.dumps(pd.Series([1])), "pickle", "CSV"),
    (b"X\n\0\0\0\3", "R data", "write.csv"),
    (b"\x28\xb5\x2f\xfd\0", "Zstandard", "unpack it"),
    (zipped(zipfile.ZIP_BZIP2, net=CSV), "other than deflate", "unpack it"),
    (zipped(mimetype="application/vnd.oasis"), "OpenDocument", "CSV"),
    (b"\xd0\xcf\x11\xe0\0", "old or encrypted Excel", "CSV"),
    (">>graph6<<Bg\n", "graph6", "write_graphml"),
    ("LEDA.GRAPH\nstring\nint\n-1\n", "LEDA", "write_graphml"),
    ("site 1 site 2 {}\n", "labels with spaces", "write_graphml"),
    ("a b {'weight': Decimal('2')}\n", "dict of plain values", "write_weighted_edgelist"),
    ("c note\np edge 3 2\ne 1 2\ne 2 3\n", "DIMACS", "CSV"),
    ("a -> b, c\n", "no label for an arrow", "CSV"),
    ("a -> b 2\nb -> c\n", "only some arrows", "CSV"),
    ("hub -> site 1\nhub -> site 2\n", "part of the label", "CSV"),
    (TABLE.to_html(), "HTML table", "CSV"),
    (TABLE.to_json(), "JSON with the keys 'source'", 'to_json(orient="records")'),
    ("dl nr=1 nc=2\ndata:\n1 1\n", "UCINET.*two-mode", "as edgelist1"),
    ("dl n=2 format=blockmatrix\ndata:\n", "UCINET.*'blockmatrix'", "as edgelist1"),
    (",a,b,All\na,0,1,0.5\nb,2,0,1\nAll,1,0.5,0.75\n", "totals", "Delete the"),
    (",a,b,Σ\na,0,1,1\nb,2,0,2\nΣ,2,1,3\n", "sums of the others", "delete the"),
    ("3 2\n1 2 2\n2 3 0.5\n", "may count", "Delete the"),
]


@pytest.mark.parametrize(("content", "named", "advice"), FILES, ids=[row[1] for row in FILES])
def test_a_format_that_is_not_read_is_named_with_a_way_out(content, named, advice, tmp_path):
    with pytest.raises(gne.GameError, match=f"{named}.*{re.escape(advice)}"):
        read(tmp_path, content, "net")
    converted = CONVERSIONS.get(advice) or CONVERSIONS[advice.capitalize()]
    assert arcs(read(tmp_path, converted(), "net").game) == spelled("1>2:2 2>3:0.5")


@pytest.mark.parametrize(
    ("table", "flag", "options", "m"),
    [
        ("day,who,whom\nMon,a,c\n", "--attention-player", ends("who", "whom"), [0, 1]),
        ("from,to,asked\na,b,no\na,c,yes\n", "-column 'asked'", {"attention": "asked"}, [0, 1]),
        ("from,to,age\na,b,40\n", "--attention-column none", {"attention": "none"}, [1, 0]),
    ],
)
def test_attention_tables_get_their_own_advice(table, flag, options, m, tmp_path):
    network, seen = read(tmp_path, "a,b\na,c\n"), write(tmp_path, table, "seen.csv")
    with pytest.raises(gne.GameError, match=flag):
        gne.files.read_attention(seen, network)
    assert gne.files.read_attention(seen, network, **options).m.tolist() == m


def test_an_attention_table_may_name_its_ends_like_the_network(tmp_path):
    network = read(tmp_path, "p,q\na,b\na,c\n", **ends("p", "q"))
    for table in ("day,q,p\nMon,c,a\n", "player,neighbor\na,c\n"):
        seen = gne.files.read_attention(write(tmp_path, table, "seen.csv"), network)
        assert seen.m.tolist() == [0, 1]


def test_a_node_table_is_not_sent_to_the_networks_flags(tmp_path):
    table = "player,cost\na,3\nb,4\n"
    with pytest.raises(gne.GameError, match="call the right one 'nodes'"):
        read(tmp_path, "a,b\n", nodes=write(tmp_path, zipped(x=table, y=table), "n.zip"))
    nodes = write(tmp_path, zipped(x="", nodes=table), "n.zip")
    assert read(tmp_path, "a,b\n", nodes=nodes).game.cost.tolist() == [3, 4]


def test_every_flag_and_format_that_the_readers_mention_exists():
    source = "".join(p.read_text("utf-8") for p in Path(gne.files.__file__).parent.rglob("*.py"))
    commands = [cli.get_command(None, name) for name in ("solve", "fit", "what-if")]
    known = {flag for c in commands for p in c.params for flag in p.opts + p.secondary_opts}
    assert set(re.findall(r"(?<![\w!])--[a-z][a-z-]+", source)) <= known
    assert set(re.findall(r"--format (\w+)", source)) <= set(FORMATS) == set(flags.FORMATS)
