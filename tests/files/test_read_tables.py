"""Edge lists, matrices, node tables and attention tables, as people save them."""

import gzip
import math

import openpyxl
import pytest
from samples import arcs, read, write

import torchgne as gne

CLEAN = "source,target,weight\nZoë,007,1.5\n007,7,2000.25\nNA,#c,3\n#c,Zoë,0.5\n"
ARCS = {("Zoë", "007"): 1.5, ("007", "7"): 2000.25, ("NA", "#c"): 3, ("#c", "Zoë"): 0.5}
BODY = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ë", "e\u0308", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("2000", "2.000"),
    "a fullwidth number": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "thousands commas": CLEAN.replace("2000.25", '"2,000.25"'),
    "a stated separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and decimal commas": BODY.replace(",", " ").replace(".", ","),
    "padding": CLEAN.replace(",", " , "),
    "synonyms": " From ,NEIGHBOUR,Value (kg)\n" + BODY,
    "no header": BODY,
    "a commented header": "# my network\n# from,to,weight\n" + BODY,
    "titles and gaps": "Export, 2024\nSource: survey\n\n" + CLEAN.replace("\nNA", "\n,,\n \nNA"),
    "a title and no header": "My network\n\n" + BODY,
    "a trailing separator": CLEAN.replace("\n", ",\n"),
    "a repeated header": CLEAN.replace("\nNA", "\nsource,target,weight\nNA"),
    "other columns": "id,weight,note,target,source\n"
    + "".join(f'{k},{w},"a, b",{j},{i}\n' for k, ((i, j), w) in enumerate(ARCS.items())),
    "a matrix": ",007,Zoë,7,NA,#c\nZoë,1.5,0,0,0,0\n007,,,2000.25\n7,0\nNA,0,0,0,0,3\n#c,0,.5\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(way, tmp_path):
    assert arcs(read(tmp_path, SAVED[way], "NET.DAT").game) == ARCS


REFUSED = {
    "empty": "",
    "no edges": "source,target\n",
    "line 3.*'weight'.*'n/a' is not a finite": "source,target,weight\na,b,1\nb,c,n/a\n",
    "line 2.*'inf' is not a finite": "a,b,1\nb,c,inf\n",
    "line 2.*is empty": "source,target,weight\nTotal,,5\n",
    "line 2: 4 cells": "source,target,weight\na,b,1,5\n",
    "never closed": 'source,target\n"a,b\nc,d\n',
    "ambiguous.*--decimal": 'source,target,weight\na,b,"1,234"\n',
    "'1,200' is ambiguous": 'from,to,weight,day\n10.0.0.1,192.168.100.200,"1,200",1.2.2024\n',
    "line 3: column 4: 'x'": "a,b,c,d\n0,1,0,0\n1,0,1,x\n0,1,0,0\n1,0,0,0\n",
    "'1.234' is ambiguous": "source;target;weight\na;b;1.234\n",
    "--encoding.*'Иван' in cp1251": "Иван,b\n".encode("cp1251"),
    "--weight 'speed'": "source,target,speed\na,b,5\n",
    "--format matrix": "0 1 0\n1 0 1\n0 1 0\n",
    "--comments or --no-comments": "1 2\n#2 3\n3 4\n",
    "must have the same labels\\.": "from,0,1,2,4\n0,,,1,\n2,,1,,1\n3,1,,,\n",
    "same labels; see 'b'": ",a,b\na,0,1\nc,1,0\n",
    "1 negative weight.*--negative drop": "a,b,2\na,b,-1\n",
    "2 columns are called 'target'": "source,target,Target\na,b,c\n",
    "needs a player": "target,weight\na,1\nb,2\n",
    "give it with --nodes": "Id,Label\na,Ann\n",
    "unlikely labels": "b,a,\n0,1.5,2,a\n2,0,1,b\n",
    "cut short": gzip.compress(CLEAN.encode())[:-9],
    "NUL": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR".replace(b"\x89", b""),
    "xlsx": b"PK\x03\x04 not a workbook",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_doubtful_file_is_refused_with_its_cause(message, tmp_path):
    with pytest.raises(gne.GameError, match=message):
        read(tmp_path, REFUSED[message])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('a,b,"1,234"\n', {"decimal": ","}, {("a", "b"): 1.234}),
        ('a,b,"1,234"\n', {"decimal": "."}, {("a", "b"): 1234}),
        ("Иван,b\n".encode("cp1251"), {"encoding": "cp1251"}, {("Иван", "b"): 1}),
        ("from,to,speed\na,b,5\n", {"weight": "Speed"}, {("a", "b"): 5}),
        ("a b 5\n", {"weight": "none"}, {("a", "b"): 1}),
        ("a b 5 7\n", {"weight": "4"}, {("a", "b"): 7}),
        ("0 2\n0 0\n", {"format": "matrix"}, {("0", "1"): 2}),
        ("1 2\n#2 3\n", {"comments": False}, {("1", "2"): 1, ("#2", "3"): 1}),
        ("1 2\n#2 3\n", {"comments": True}, {("1", "2"): 1}),
        ("user,peer\na,b\n", {"header": True}, {("a", "b"): 1}),
        ("user,peer\n1,2\n", {}, {("1", "2"): 1}),
        ("a:b c\n", {"delimiter": ":"}, {("a", "b c"): 1}),
        ('"New York" Rome 2 # by air\n', {}, {("New York", "Rome"): 2}),
        ("a,b,2\n", {"reverse": True}, {("b", "a"): 2}),
        ("a,b,2\nb,a,1\n", {"undirected": True}, {("a", "b"): 3, ("b", "a"): 3}),
        (",a,b\na,0,2\nb,2,0\n", {"undirected": True}, {("a", "b"): 2, ("b", "a"): 2}),
        ("a,b,2\na,b,-3\n", {"negative": "drop"}, {("a", "b"): 2}),
        ("a,b,2\na,b,-3\n", {"negative": "abs"}, {("a", "b"): 5}),
        ("% sym positive\n% 1 2 2\n1 2\t4\t99\n", {}, {("1", "2"): 4, ("2", "1"): 4}),
        ("% bip unweighted\n1 1\n", {}, {("left 1", "right 1"): 1, ("right 1", "left 1"): 1}),
        ("# Directed graph\n# FromNodeId\tToNodeId\n1\t2\n", {}, {("1", "2"): 1}),
        (
            "Source,Target,Type,id\na,b,Undirected,7\nb,c,Directed,8\n",
            {},
            dict.fromkeys([("a", "b"), ("b", "a"), ("b", "c")], 1),
        ),
    ],
)
def test_options_and_statements_in_the_file_settle_it(content, options, expected, tmp_path):
    assert arcs(read(tmp_path, content, **options).game) == expected


def test_every_decision_is_printed(tmp_path, capsys):
    game = gne.read_game(write(tmp_path, "a b\na b\nb b\nb c\n"))
    assert arcs(game) == {("a", "b"): 2, ("b", "c"): 1}
    said = capsys.readouterr().err
    for decision in ("1 self-loop", "1 repeated", "directed", "3 players and 2 edges", "0.5 = 4"):
        assert decision in said
    gne.read_game(write(tmp_path, "a b\n"), quiet=True)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(("diagonal", "cost"), [(5, [4, 5]), (0, [4, 4])])
def test_a_positive_diagonal_gives_the_costs(diagonal, cost, tmp_path):
    game = read(tmp_path, f"player;b;a\na;1;4\nb;{diagonal};2\n").game
    assert arcs(game) == {("a", "b"): 1, ("b", "a"): 2}
    assert game.cost.tolist() == game.r.tolist() == cost


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("links")
    for row in (["Links"], [], ["From", "To", "Weight"], [7, 7.0, 1.5], ["NA", 12, 2]):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save(tmp_path / "net.xlsx")
    expected = {("007", "7"): 1.5, ("NA", "12"): 2}
    assert arcs(gne.read_game(tmp_path / "net.xlsx")) == expected
    book.copy_worksheet(sheet)
    book.save(tmp_path / "net.xlsx")
    with pytest.raises(gne.GameError, match="--sheet"):
        gne.read_game(tmp_path / "net.xlsx")
    assert arcs(gne.read_game(tmp_path / "net.xlsx", sheet="links")) == expected


def test_a_node_table_supplies_columns_and_isolated_players(tmp_path):
    table = "Name: export\n\nID ;Cost;R;Group;alpha\nb;4,5;2;x;\nZoë;3;1;NA;0,1\nc;1;0;x;2\n"
    network = read(tmp_path, "Zoë,b\n", nodes=write(tmp_path, table.encode("cp1252"), "nodes.csv"))
    assert network.game.labels == ["Zoë", "b", "c"]
    assert network.game.cost.tolist() == [3, 4.5, 1]
    assert network.game.r.tolist() == [1, 2, 0]
    assert network.players.text("group") == ["NA", "x", "x"]
    with pytest.raises(gne.GameError, match="alpha of player 'b' is missing"):
        network.players.numbers("alpha")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("player,cost\na,1\n", "cost of player 'b' is missing"),
        ("player,cost\na,1\nb,0\n", "cost must be positive.*'b'"),
        ("player,cost\na,1\nb,2\na,3\n", "line 4: player 'a' is listed twice"),
        ("player,cost\nx,1\n", "none of its players"),
        ("player,cost\na,1\nb,2\nTotal,3\n", "line 4: 'Total' looks like"),
        ("a,1\nb,2\n", "needs a header"),
    ],
)
def test_a_wrong_node_table_is_refused(table, message, tmp_path):
    with pytest.raises(gne.GameError, match=message):
        read(tmp_path, "a,b\n", nodes=write(tmp_path, table, "nodes.csv"))


def observe(tmp_path, content, **options):
    network = read(tmp_path, "a,b\na,c\nb,c\n")
    return gne.files.read_attention(write(tmp_path, content, "seen.csv"), network, **options)


def test_a_player_who_appears_is_observed(tmp_path):
    table = "From;To;Attention\na;b;0,5\nc;a;1\n"
    seen = observe(tmp_path, table)
    assert seen.m.tolist() == pytest.approx([0.5, 0, math.nan], nan_ok=True)
    assert seen.without_influence == 1
    sparse = observe(tmp_path, table, unlisted="unobserved")
    assert sparse.m.tolist() == pytest.approx([0.5, math.nan, math.nan], nan_ok=True)


def test_counts_in_snapshots(tmp_path):
    seen = observe(tmp_path, "player,neighbor,count,trials,snapshot\na,b,3,5,may\nb,c,2,2,june\n")
    assert seen.snapshots == ["may", "june"]
    assert seen.m.nan_to_num(-1).tolist() == [[3, 0, -1], [-1, -1, 2]]
    assert seen.trials[seen.m >= 0].tolist() == [5, 5, 2]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,b,1.5", r"line 2: attention 1.5 is outside \[0, 1\]"),
        ("a,z,1", "line 2: unknown player 'z'"),
        ("a,b,1\na,b,0", "line 3: this pair is listed twice"),
    ],
)
def test_a_wrong_attention_table_is_refused(rows, message, tmp_path):
    with pytest.raises(gne.GameError, match=message):
        observe(tmp_path, f"player,neighbor,attention\n{rows}\n")
