"""Values that carry labels reach the players whom they name."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from games import assert_close

import torchgne as gne

NAMES = ["cat", "ant", "bee"]
R = [[4.0, 1.0, 0.5], [2.0, 5.0, 0.0], [0.3, 1.5, 6.0]]
RETURNS, PRICES = [3.0, 7.0, 11.0], [0.01, 0.2, 0.6]


def game(labels=NAMES):
    return gne.Game(R, RETURNS, labels=labels)


def shuffled(values, labels=NAMES):
    return pd.Series(values, index=labels).iloc[[2, 0, 1]]


@pytest.mark.parametrize("labels", [NAMES, [2, 0, 1], [10, 20, 30], [(0, 1), (0, 0), (1, 1)], None])
@pytest.mark.parametrize("form", [pd.Series, dict, pd.DataFrame, lambda s: pd.DataFrame(s).T])
def test_prices_in_another_order(labels, form):
    prices = form(shuffled(PRICES, labels or [0, 1, 2]))
    assert_close(gne.solve(game(labels), prices).u.flatten(), gne.solve(game(), PRICES).u)


def test_a_default_index_goes_by_position_even_where_labels_are_numbers():
    assert game([2, 0, 1]).replace(r=pd.Series(PRICES)).r.tolist() == PRICES


def test_numbers_in_an_index_match_the_same_labels_as_text():
    assert game(["7", "8", "9"]).replace(r=shuffled(PRICES, [7, 8, 9])).r.tolist() == PRICES


def test_the_constructors_align_their_tables():
    matrix = pd.DataFrame(R, index=NAMES, columns=NAMES)
    dense = gne.Game(matrix[sorted(NAMES)], shuffled(RETURNS))
    assert (dense.labels, dense.R.tolist(), dense.r.tolist()) == (NAMES, R, RETURNS)
    assert gne.Game(matrix.sort_index(), 1.0, labels=NAMES).R.tolist() == R
    edges = gne.Game.from_edges([0], [1], 0.1, shuffled(PRICES), shuffled(RETURNS), labels=NAMES)
    assert (edges.cost.tolist(), edges.r.tolist()) == (PRICES, RETURNS)


def test_values_on_edges_are_matched_by_their_pair():
    edges = gne.Game.from_edges([0, 1, 2], [1, 2, 0], labels=NAMES)
    pairs = pd.Series({("bee", "cat"): 0.3, ("cat", "ant"): 0.1, ("ant", "bee"): 0.2})
    assert edges.replace(influence=pairs).influence.tolist() == [0.1, 0.2, 0.3]
    with pytest.raises(gne.GameError, match=r"lacks the pair \('bee', 'cat'\)"):
        edges.replace(influence=pairs[1:])


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (["cat", "ant", "dog"], "'dog', which no player has"),
        (["cat", "ant", "ant"], "'ant' twice"),
        (["cat", "ant"], "no value for the label 'bee'"),
        ([2, 0, 1], "2, which no player has"),
    ],
)
def test_labels_that_do_not_match_are_refused(index, message):
    with pytest.raises(gne.GameError, match=message):
        gne.solve(game(), pd.Series(0.1, index=index))


def test_an_index_that_a_game_without_labels_cannot_check_gets_a_warning():
    with pytest.warns(UserWarning, match="read by position"):
        assert game(None).replace(r=pd.Series(PRICES, index=NAMES)).r.tolist() == PRICES


@pytest.mark.parametrize(
    "values",
    [
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        [np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 0])],
        pd.Series([1, None, 3], dtype="Int64"),
    ],
)
def test_a_masked_value_is_missing_and_not_what_lies_under_the_mask(values):
    with pytest.raises(gne.GameError, match="nan for player 'ant'"):
        gne.solve(game(), values)


@pytest.mark.parametrize(
    "players",
    [["bee"], "bee", 2, {"bee"}, np.array(["bee"]), {"bee": True}, shuffled([False, False, True])],
)
def test_players_are_named_by_label_or_by_number(players):
    loss = gne.design.compromise_loss(game(), 0.1, players=players).loss
    assert_close(loss, gne.design.compromise_loss(game(), 0.1, players=[2]).loss)


def test_a_number_that_is_also_the_label_of_another_player_gets_a_warning():
    def loss(players):
        return gne.design.compromise_loss(game([1, 2, 3]), 0.1, players=players).loss

    with pytest.warns(UserWarning, match="read as players' numbers"):
        assert_close(loss([2]), loss(["3"]))
    assert_close(loss([3]), loss(["3"]))


def test_numpy_labels_load_with_weights_only():
    for labels in (np.array(NAMES), np.arange(3) + 5, [(np.int64(k), 0) for k in range(3)]):
        torch.save(game(labels), file := io.BytesIO())
        file.seek(0)
        assert torch.load(file, weights_only=True).labels == list(labels)
