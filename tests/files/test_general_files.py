"""Bounds, a default and signs, from columns and from options."""

import math

import pytest
from samples import read, write

import torchgne as gne

PATH = "a,b\nb,c\n"
RIVALS = "from,to,weight\na,b,-0.4\nb,a,-0.4\nb,c,-0.4\nc,b,-0.4\n"
INF = math.inf


def game_of(folder, nodes, content=PATH, **options):
    return read(folder, content, nodes=write(folder, nodes, "nodes.csv"), **options).game


def test_columns_are_used_by_their_names_and_may_leave_players_out(tmp_path):
    game = game_of(tmp_path, "player,Lower,upper,default\nb,2,inf,\na,-inf,3,1.5\n")
    assert game.lower.tolist() == [-INF, 2, -INF]
    assert game.upper.tolist() == [3, INF, INF]
    assert game.default.tolist() == [1.5, 0, 0]


def test_an_option_is_a_number_another_column_or_none(tmp_path):
    nodes = "player;lower;cap;default\na;1;2,5;4\nb;1;;4\n"
    game = game_of(tmp_path, nodes, lower=0.5, upper="cap", default="none")
    assert game.lower.tolist() == [0.5] * 3
    assert game.upper.tolist() == [2.5, INF, INF]
    assert not game.default.any()


@pytest.mark.parametrize("cells", [("yes", "no"), ("main", "")])
def test_a_column_of_words_is_something_else(cells, tmp_path):
    nodes = write(tmp_path, "player,default\na,{}\nb,{}\n".format(*cells), "nodes.csv")
    network = read(tmp_path, PATH, nodes=nodes)
    assert not network.game.default.any()
    assert any("'default' holds no numbers" in note for note in network.notes)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ("player,lower,upper\na,1,2\nb,3,2\n", "lower must not be above upper.*'b'"),
        ("player,upper\na,1\nb,NaN\n", "upper of player 'b'.*NaN"),
        ("player,lower\nb,nan\n", "lower of player 'b'.*NaN"),
        ("player,lower\na,1\nb,inf\n", "lower of player 'b'"),
        ("player,default\na,1\nb,high\n", "default of player 'b'"),
        ("player,default\nb,-1\n", "default must not be negative.*'b'.*--signed"),
        ("player,r\na,1\nb,-1\nc,1\n", "r must not be negative.*'b'.*--signed"),
    ],
)
def test_a_wrong_value_names_its_player(nodes, message, tmp_path):
    with pytest.raises(gne.GameError, match=message):
        game_of(tmp_path, nodes)


def test_negative_weights_need_the_option_and_then_solve(tmp_path):
    nodes = "player,cost,r\na,1,1\nb,1,1\nc,1,1\n"
    with pytest.raises(gne.GameError, match=r"4 negative weights.*--signed"):
        game_of(tmp_path, nodes, RIVALS)
    game = game_of(tmp_path, nodes, RIVALS, signed=True)
    assert gne.solve(game, 0.0).u.tolist() == pytest.approx([15 / 17, 5 / 17, 15 / 17])
    # Twice the influence would take the middle player below 0.
    stronger = game_of(tmp_path, nodes, RIVALS.replace("0.4", "0.8"), signed=True)
    assert gne.solve(stronger, 0.0).u.tolist() == pytest.approx([1, 0, 1])


def test_a_signed_game_has_the_lower_bound_0_unless_another_is_given(tmp_path):
    nodes = "player,lower\na,-2\nb,-inf\n"
    assert game_of(tmp_path, nodes, RIVALS, signed=True).lower.tolist() == [-2, -INF, 0]
    assert (read(tmp_path, RIVALS, signed=True, lower="none").game.lower == -INF).all()
    assert (read(tmp_path, RIVALS, signed=True, negative="abs").game.influence == 0.4).all()


def test_a_signed_matrix_keeps_its_costs(tmp_path):
    game = read(tmp_path, ",a,b\na,2,-1\nb,0.5,3\n", signed=True).game
    assert game.to_dense().R.tolist() == [[2, -1], [0.5, 3]]
