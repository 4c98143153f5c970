"""Headers, matrices and small formats that are read without being told what they are."""

import io
import json
import zipfile

import networkx as nx
import openpyxl
import pytest
from samples import arcs, read, spelled, write

import torchgne as gne

BANNER = "#script.py\n# GMT Fri Jan  3 10:00:00 2025\n# \n"
GRAPHOLOGY = {
    "nodes": [
        {"key": k, "attributes": {"label": name}} for k, name in zip("012", "abc", strict=True)
    ],
    "edges": [
        {"source": "0", "target": "1", "attributes": {"weight": 2}},
        {"source": "1", "target": "2", "undirected": True},
    ],
}
READ = {
    "ends after an id": ("ticket,dst_host,src_host\nT7,b,a\n", "a>b"),
    "a source that is no end": ("source,from,to\nfeed,a,b\n", "a>b"),
    "ids before names": ("source_name,target_name,source,target\nAnn,Bob,a,b\n", "a>b"),
    "depends on": ("row,depends_on_app,app\nR1,b,a\n", "a>b"),
    "the dependency first": ("dependency,package\nb,a\n", "a>b"),
    "two columns and a weight": ("bank,lender,weight\na,b,2\nb,c,3\n", "a>b:2 b>c:3"),
    "numbered names": ("user1,user2,year\na,b,2020\n", "a>b"),
    "players called like a header": ("web,client\nclient,server\n", "web>client client>server"),
    "markdown": ("| source | target |\n|---|:-:|\n| a | b |\n", "a>b"),
    "R: write.csv": ('"","V1","V2","V3"\n"1","a","b",2\n"2","b","c",3\n', "a>b:2 b>c:3"),
    "R: a subset of numbers": ('"V1" "V2"\n"4" 5 2\n"9" 7 3\n', "5>2 7>3"),
    "R: named rows": ('"from" "to"\n"e1" "a" "b"\n"e2" "b" "c"\n', "a>b b>c"),
    "R: a matrix": ('"","V1","V2","V3"\n"1",0,1,0\n"2",0,0,2\n"3",0,0,0\n', "V1>V2 V2>V3:2"),
    "pandas: no names": (",0,1\n0,a,b\n1,b,c\n", "a>b b>c"),
    "pandas: saved twice": (",Unnamed: 0,source,target\n0,0,a,b\n", "a>b"),
    "a ring of whole weights": ("0 1 2\n1 2 5\n2 0 3\n", "0>1:2 1>2:5 2>0:3"),
    "an empty comment": ("1 2\n2 3\n#\n3 4\n", "1>2 2>3 3>4"),
    "matrix: no labels": ("0 1 0 0 0\n1 0 2 0 0\n0 2 0 0 0\n" + "0 0 0 0 0\n" * 2, "0-1 1-2:2"),
    "matrix: its size first": ("3\n0 1 0\n0 0 2\n0 0 0\n", "0>1 1>2:2"),
    "matrix: four players": ("Ties\n4 4\n0 1 0 0\n0 0 2 0\n0 0 0 0\n0 0 0 0\n", "0>1 1>2:2"),
    "addresses, in a square": (
        "1.1.1.1 2.2.2.2 5\n" * 2 + "2.2.2.2 1.1.1.1 1\n",
        "1.1.1.1>2.2.2.2:10 2.2.2.2>1.1.1.1",
    ),
    "matrix: column labels": ("a;b;c\n0;1,5;0\n0;0;2\n0;0;0\n", "a>b:1.5 b>c:2"),
    "matrix: row labels, dashes": ("a,-,1,0\nb,0,-,2\nc,0,0,-\n", "a>b b>c:2"),
    "matrix: yes and no": (",a,b\na,False,True\nb,False,False\n", "a>b"),
    "matrix: a column of totals": ("x,a,b,Sum\na,0,1,1\nb,2,0,2\n", "a>b b>a:2"),
    "matrix: a row of totals": (",a,b\na,0,1\nb,2,0\nTotal,2,1\n", "a>b b>a:2"),
    "matrix: both totals": (",a,b,Total out\na,0,1,1\nb,2,0,2\nTotal in,2,1,\n", "a>b b>a:2"),
    "matrix: a firm called so": (",a,TotalEnergies\na,0,1\nTotalEnergies,0,0\n", "a>TotalEnergies"),
    "networkx: edges": ("a b {}\nb c {'k': 'x y', 'weight': np.float64(2.0)}\n", "a>b b>c:2"),
    "networkx: adjacency": (BANNER + "1 2 3\n2 3\n3\n", "1>2 1>3 2>3"),
    "networkx: multiline": (BANNER + "a 2\nb {}\nc {'weight': 3}\nb 0\nc 0\n", "a>b a>c:3"),
    "tgf": ("1 a\n2 b\n3 c\n#\n1 2 knows\n2 3\n", "a>b b>c"),
    "tgf: weights": ("1\n2\n#\n1 2 0.5\n", "1>2:0.5"),
    "gdf": (
        "nodedef>name VARCHAR,label VARCHAR,color VARCHAR\nn1,a,'1,2,3'\nn2,b\nn3,c\n"
        "edgedef>node1,node2,directed BOOLEAN,weight DOUBLE default 4\nn1,n2,false,2\nn2,n3,true\n",
        "a-b:2 b>c:4",
    ),
    "arrows": ("My plan\nfrom -> to\na -> b -> c\nd<-a;\nd <-> e\ne -- f\n", "a>b b>c a>d d-e e-f"),
    "arrows: weights": ("a -> b: 2\nb → c 0.5\n", "a>b:2 b>c:0.5"),
    "dot": (
        '/* x */ digraph "g" { graph [rankdir=LR]; size="4"; node [label="\\N"]\n'
        'n1 [label=a]; n1:port -> {b "c"} -> d // note\n'
        "subgraph cluster { edge [weight=2] d -> e [label=<<b>x</b>>] } e -> f [dir=both] }",
        "a>b a>c b>d c>d d>e:2 e-f",
    ),
    "dot: strict": ("strict graph { a -- b [weight=3]; b -- a; b -- c }", "a-b:3 b-c"),
    "dl: labels": ('DL N=3\nLABELS:\n"a",b\nc\nDATA:\n0 1 0 0 0\n2 0 0 0\n', "a>b b>c:2"),
    "dl: embedded": ("dl n=2\nlabels embedded\ndata:\nb a\na 1 0\nb 0 2\n", "a>b b>a:2"),
    "dl: spaces": ("dl\nlabels:\nb\nc\nd e\nn=3\ndata:\n0 1 0 0 0 0 0 0 0\n", "b>c"),
    "dl: a half": ("dl n=3 format=lowerhalf diagonal=absent\ndata:\n1\n0 2\n", "1-2 2-3:2"),
    "dl: edges": ("dl n=3, format=el1\nlabels:\na b c\ndata:\n1 2 4\n3 1\n", "a>b:4 c>a"),
    "dl: nodes": ("dl n=3 format=nodelist1 labels embedded:\ndata:\na b c\nb\n", "a>b a>c"),
    "gml: mixed": (
        "graph [ node [ id 1 ] node [ id 2 ] node [ id 3 ] edge [ source 2 target 1 directed 1 ]"
        " edge [ source 2 target 3 ] ]",
        "2>1 2-3",
    ),
    "pajek: two modes": ("*Vertices 5 2\n*Matrix\n1 0 2\n0 3 0\n", "1>3 1>5:2 2>4:3"),
    "pajek: one named relation": ('*Vertices 2\n*Arcs :3 "likes"\n1 2 w 5\n', "1>2"),
    "gephi: mixed": (json.dumps(GRAPHOLOGY | {"options": {"type": "mixed"}}), "a>b:2 b-c"),
    "gephi: undirected": (
        json.dumps(GRAPHOLOGY | {"options": {"type": "undirected"}}),
        "a-b:2 b-c",
    ),
    "cytoscape": (
        '{"elements": [{"data": {"id": "a"}}, {"data": {"id": "b"}},'
        '{"data": {"source": "a", "target": "b", "weight": 2}}]}',
        "a>b:2",
    ),
    "json graph format": (
        '{"graphs": [{"directed": false, "nodes": {"1": {"label": "a"}, "2": {"label": "b"}},'
        '"edges": [{"source": "1", "target": "2", "metadata": {"weight": 2}}]}]}',
        "a-b:2",
    ),
    "networkx: tree": (json.dumps(nx.tree_data(nx.DiGraph(["ab", "bc"]), "a")), "a>b b>c"),
}


@pytest.mark.parametrize("shape", READ)
def test_it_is_read_by_its_content(shape, tmp_path):
    content, expected = READ[shape]
    assert arcs(read(tmp_path, content, "net").game) == spelled(expected)


@pytest.mark.parametrize(
    ("name", "content"), [("x.sif", "a\tbinds to\tb\tc\nd\n"), ("x.adjlist", "a b c\nd\n")]
)
def test_an_extension_settles_what_the_content_cannot(name, content, tmp_path):
    game = read(tmp_path, content, name).game
    assert (arcs(game), set(game.labels)) == (spelled("a>b a>c"), set("abcd"))


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def with_results(content, result):
    """The workbook, as if its formulas had been evaluated to this."""
    saved = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(saved, "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            target.writestr(name, part.replace(b"<v/>", b"<v>%d</v>" % result))
    return saved.getvalue()


def test_a_nodexl_workbook_is_a_network_and_a_node_table(tmp_path):
    content = workbook(
        Edges=[
            [None, None, "Visual Properties"],
            ["Vertex 1", "Vertex 2", "Width", "Visibility", "ID", "Dynamic Filter"],
            ["a", "b", 3, None, 3, "=1"],
            ["b", "c", 1, "Skip", 4, "=1"],
        ],
        Vertices=[[None, "Other Columns"], ["Vertex", "cost"], ["a", 5], ["b", 6], ["c", 7]],
        Misc=[["Setting", "Value"], ["Graph Directedness", "Undirected"]],
    )
    game = read(tmp_path, content, nodes=write(tmp_path, content, "same.xlsx")).game
    assert (arcs(game), game.cost.tolist()) == (spelled("a-b"), [5, 6, 7])


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([[None, "a", "b"], ["a", 0, "=6/2"], ["b", 1, 0]], "a>b:3 b>a"),
        ([["source", "target", "weight"], ["a", "b", "=6/2"]], "a>b:3"),
        ([["source", "target"], ["a", "=6/2"]], "a>3"),
    ],
)
def test_a_formula_needs_its_value(rows, expected, tmp_path):
    content = workbook(net=rows)
    for unevaluated in (content, with_results(content, 0)):
        with pytest.raises(gne.GameError, match="formula was saved without its value"):
            read(tmp_path, unevaluated)
    assert arcs(read(tmp_path, with_results(content, 3)).game) == spelled(expected)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("ticket,asset,target\nT1,a,b\n", {"player": "asset"}),
        ("source,target\nb,a\n", {"player": "target"}),
        ("source,target\nb,a\n", {"neighbor": "Source"}),
        ("1.5,x,b,a\n", {"player": 4, "neighbor": 3}),
    ],
)
def test_an_end_may_be_named_alone_or_by_number(content, options, tmp_path):
    assert arcs(read(tmp_path, content, **options).game) == spelled("a>b")


def test_a_hub_is_not_mistaken_for_totals(tmp_path):
    graph = nx.relabel_nodes(nx.windmill_graph(3, 3), {0: 7})
    table = nx.to_pandas_adjacency(graph, sorted(graph)).to_csv()
    assert len(read(tmp_path, table).game.player) == 2 * 9
