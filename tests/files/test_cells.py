"""Cells that hold something else than one name or one bare number."""

import csv
import io
import json
import tracemalloc

import pandas as pd
import pytest
from samples import arcs, read, spelled, write

import torchgne as gne


def table(*rows, header=("service", "depends_on")):
    csv.writer(text := io.StringIO()).writerows([header, *rows])
    return text.getvalue()


def caveats(network):
    return " ".join(note for note in network.notes if note.severity == "caveat")


@pytest.mark.parametrize(
    "nobody",
    ["-", "--", "\u2014", "n/a", "N/A", "(none)", "<NA>", "\\N", "none", "NULL", "?", "TBD"],
)
def test_a_placeholder_makes_no_edge_but_its_row_keeps_the_player(nobody, tmp_path):
    rows = [("a", "b", 2), ("b", nobody, nobody), ("c", nobody, "")]
    network = read(tmp_path, table(*rows, header=("from", "to", "weight")))
    assert arcs(network.game) == spelled("a>b:2") and network.game.labels == ["a", "b", "c"]
    assert repr(nobody) in caveats(network)
    assert arcs(read(tmp_path, table((nobody, "a"), ("a", "b"))).game) == spelled("a>b")


@pytest.mark.parametrize(
    ("rows", "options", "doubted"),
    [
        ([("US", "CA"), ("CA", "NA")], {}, True),
        ([("a", "b"), ("b", "0")], {}, True),
        ([("a", "b"), ("a", "unknown")], {}, True),
        ([("a", "b"), ("b", "none")], {"format": "edges"}, True),
        ([("a", "null"), ("null", "none")], {}, False),
    ],
)
def test_a_word_that_may_be_a_name_stays_one(rows, options, doubted, tmp_path):
    network = read(tmp_path, table(*rows), **options)
    assert list(arcs(network.game)) == rows
    assert ("read as a player" in caveats(network)) == doubted


@pytest.mark.parametrize("cell", ["b;c", "b; c;", "b|c", "b, c", "b\nc", "['b', 'c']", "{b,c}"])
def test_a_list_in_a_cell_makes_an_edge_for_each_name(cell, tmp_path):
    rows = [("a", cell), ("b", "c")]
    assert arcs(read(tmp_path, table(*rows)).game) == spelled("a>b a>c b>c")
    turned = table(*(row[::-1] for row in rows))
    assert arcs(read(tmp_path, turned).game) == spelled("b>a c>a c>b")
    assert ("a", cell) in arcs(read(tmp_path, table(*rows), format="edges").game)
    weighted = table(*((*row, 3) for row in rows), header=("from", "to", "weight"))
    with pytest.raises(gne.GameError, match=r"several players.*--weight none"):
        read(tmp_path, weighted)
    assert arcs(read(tmp_path, weighted, weight="none").game) == spelled("a>b a>c b>c")


@pytest.mark.parametrize(
    ("text", "format"), [("a -> b\nb -> -\nc -> n/a\n", None), ("a on b\nb on -\nc on -\n", "sif")]
)
def test_placeholders_in_other_lists(text, format, tmp_path):
    game = read(tmp_path, text, format=format).game
    assert arcs(game) == spelled("a>b") and game.labels == list("abc")


def test_an_amount_that_cannot_be_read_is_still_asked_about(tmp_path):
    with pytest.raises(gne.GameError, match="--weight 'fee'"):
        read(tmp_path, "from,to,fee\na,b,$10/month\nb,c,<$5\n")
    assert arcs(read(tmp_path, "from,to,url\na,b,%40x/b%201\n").game) == spelled("a>b")


def test_lists_in_json_records(tmp_path):
    needs = {"a": ["b", "c"], "b": ["c"], "d": []}
    text = json.dumps([{"source": name, "target": others} for name, others in needs.items()])
    game = read(tmp_path, text).game
    assert arcs(game) == spelled("a>b a>c b>c") and game.labels == list("abcd")


@pytest.mark.parametrize(
    "rows",
    [
        [("a", "b c"), ("b", "c")],
        [("a", "b and c"), ("b", "c")],
        [("a", "x;y"), ("b", "x;z")],
        [("Acme", "b"), ("b", "Acme, Inc.")],
        [("a;b", "c"), ("a", "b;c"), ("b", "a")],
    ],
)
def test_a_cell_that_may_be_a_list_or_a_name_is_refused(rows, tmp_path):
    with pytest.raises(gne.GameError, match=r"several players.*--format edges"):
        read(tmp_path, table(*rows))
    assert set(arcs(read(tmp_path, table(*rows), format="edges").game)) == set(rows)


@pytest.mark.parametrize(
    "rows",
    [
        [("Lee, Ann", "Lee, Bo"), ("Lee, Bo", "Ann")],
        [("a", "Acme, Inc."), ("b", "Beta, Inc.")],
        [("web", "web server"), ("a", "org/web")],
        [("[0, 1]", "[1, 1]")],
    ],
)
def test_names_that_hold_a_mark_stay_whole(rows, tmp_path):
    assert set(arcs(read(tmp_path, table(*rows)).game)) == set(rows)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$48,000", "$1,200"], [48000, 1200]),
        (["1.200,50 €", "3 €"], [1200.5, 3]),
        (["£ 5", "7"], [5, 7]),
        (["USD 1,200.00", "USD 3"], [1200, 3]),
        (["CHF 1'200", "3 CHF"], [1200, 3]),
        (["$1.5M", "$250k"], [1.5e6, 250e3]),
        (["35%", "2.5 %"], [0.35, 0.025]),
        (["12,5%", "0"], [0.125, 0]),
        (["%35", "%5"], [0.35, 0.05]),
        (["$5 USD", "$10 USD"], [5, 10]),
        (["10 Gbps", "1 Gbps"], [10, 1]),
        (["($5)", "-$2"], [5, 2]),
    ],
)
def test_amounts_with_a_unit_are_asked_about_and_then_read(cells, values, tmp_path):
    text = table(("a", "b", cells[0]), ("b", "c", cells[1]), header=("from", "to", "spend"))
    with pytest.raises(gne.GameError, match="--weight 'spend'"):
        read(tmp_path, text)
    game = read(tmp_path, text, weight="spend", negative="abs").game
    assert game.influence.tolist() == pytest.approx(values)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "€5"], "differ in their unit"),
        (["35%", "0.35"], "differ in their unit"),
        (["10 GB", "5 MB"], "differ in their unit"),
        (["€1.200", "€3"], "ambiguous"),
        (["($5)", "$2"], "negative"),
        (["5m", "2m"], "not a finite number"),
    ],
)
def test_amounts_that_cannot_be_compared_are_refused(cells, message, tmp_path):
    text = table(("a", "b", cells[0]), ("b", "c", cells[1]), header=("from", "to", "weight"))
    with pytest.raises(gne.GameError, match=message):
        read(tmp_path, text)


def test_units_in_matrices_node_tables_and_attention(tmp_path):
    nodes = write(tmp_path, 'player,cost\na,"$1,500"\nb,$20.50\n', "nodes.csv")
    network = read(tmp_path, ",a,b\na,0%,50%\nb,25%,0%\n", nodes=nodes)
    assert arcs(network.game) == spelled("a>b:0.5 b>a:0.25")
    assert network.game.cost.tolist() == [1500, 20.5]
    seen = write(tmp_path, "from,to,share\na,b,40%\nb,a,100%\n", "seen.csv")
    with pytest.raises(gne.GameError, match="--attention-column 'share'"):
        gne.files.read_attention(seen, network)
    assert gne.files.read_attention(seen, network, attention="share").m.tolist() == [0.4, 1]


@pytest.mark.parametrize("line", ["some more words", "x -> y", "# a heading", "a;b;c"])
def test_the_lines_inside_a_quoted_cell_are_no_rows(line, tmp_path):
    rows = [("a", "b", "\n".join([line] * 9)), ("b", "c", "fine")]
    text = table(*rows, header=("from", "to", "notes"))
    assert arcs(read(tmp_path, text).game) == spelled("a>b b>c")


@pytest.mark.parametrize(
    "titles", [("friend1", "friend2"), ("1st choice", "2nd choice"), ("best", "other")]
)
@pytest.mark.parametrize("gap", ["", "-", "NA"])
@pytest.mark.parametrize("labels", ["abc", "123"])
def test_a_table_of_nominations_is_sent_to_a_reading_that_works(titles, gap, labels, tmp_path):
    a, b, c = labels
    text = table((a, b, c), (b, a, gap), (c, gap, gap), header=("pupil", *titles))
    with pytest.raises(gne.GameError, match="If so, say --format adjlist --header"):
        read(tmp_path, text)
    game = read(tmp_path, text, format="adjlist", header=True).game
    assert arcs(game) == spelled(f"{a}-{b} {a}>{c}") and game.labels == list(labels)


def test_nominations_in_a_workbook_or_beside_other_columns(tmp_path):
    survey = pd.DataFrame({"who": [*"abc"], "age": [9, 8, 9], "f1": [*"bab"], "f2": ["c", "", ""]})
    with pytest.raises(gne.GameError, match="keep only the columns 'who', 'f1', 'f2', and say"):
        read(tmp_path, survey.to_csv(index=False))
    first_only = read(tmp_path, survey.to_csv(), player="who", neighbor="f1", weight="none")
    assert "'f2' makes no edges" in caveats(first_only)
    assert "'age' is read as neighbors" in caveats(
        read(tmp_path, survey.to_csv(index=False), format="adjlist", header=True)
    )
    kept = survey.drop(columns="age")
    with pytest.raises(gne.GameError, match="--header or --no-header"):
        read(tmp_path, kept.to_csv(index=False), format="adjlist")
    kept.to_excel(tmp_path / "survey.xlsx", index=False)
    game = gne.read_game(tmp_path / "survey.xlsx", format="adjlist", header=True, quiet=True)
    assert arcs(game) == spelled("a-b a>c c>b")


@pytest.mark.parametrize("shape", ["records", "nodes"])
def test_rare_keys_take_no_memory_where_they_are_absent(shape, tmp_path):
    def peak(kinds):
        rare = [{f"k{i % kinds}": i} for i in range(3000)]
        links = [{"source": "hub", "target": f"n{i}"} for i in range(3000)]
        if shape == "records":
            content = [link | more for link, more in zip(links, rare, strict=True)]
            content[7]["weight"] = 2
        else:
            nodes = [{"id": f"n{i}"} | more for i, more in enumerate(rare)]
            content = {"nodes": [*nodes, {"id": "hub"}], "links": links}
        path = write(tmp_path, json.dumps(content))
        tracemalloc.start()
        network = gne.files.read_network(path, weight="none")
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        columns = network.pairs if shape == "records" else network.players
        assert columns.numbers("k0", missing=0)[:3000].tolist() == [
            i if i % kinds == 0 else 0 for i in range(3000)
        ]
        return used

    assert peak(900) < 3 * peak(1)


def test_a_rare_key_serves_as_weight_and_in_a_node_table(tmp_path):
    flows = [{"src_ip": "a", "dst_ip": f"n{i}", f"k{i % 900}": 5} for i in range(1800)]
    flows[1]["action"] = "DROP"
    hosts = [{"id": f"n{i}", f"k{i % 900}": i} for i in reversed(range(2, 1800))]
    nodes = write(tmp_path, json.dumps(hosts), "nodes.json")
    network = read(tmp_path, json.dumps(flows), weight="k3", nodes=nodes)
    assert {pair: w for pair, w in arcs(network.game).items() if w} == spelled("a>n3:5 a>n903:5")
    assert "n1" not in network.game.labels
    by_label = dict(zip(network.game.labels, network.players.numbers("k4", 0), strict=True))
    assert {label: x for label, x in by_label.items() if x} == {"n4": 4, "n904": 904}
