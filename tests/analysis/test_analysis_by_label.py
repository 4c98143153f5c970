"""Tables in any order give what the same values give by position."""

import pandas as pd
import pytest
import torch
from games import random_game

import torchgne as gne
from torchgne import analysis

NAMES = list("abcd")
R, RETURNS, ALPHA = random_game(0, 4)
GAME = gne.Game(R, RETURNS, labels=NAMES)
U, M = RETURNS / 3, R / R.max()


def shuffled(values):
    if values.dim() == 1:
        return pd.Series(values.numpy(), NAMES).iloc[[2, 0, 3, 1]]
    return pd.DataFrame(values.numpy(), NAMES, NAMES).iloc[[2, 0, 3, 1], ::-1]


@pytest.mark.parametrize(
    "call",
    [
        lambda u, m, alpha: gne.rbp(GAME, u, m),
        lambda u, m, alpha: gne.brne(GAME, m),
        lambda u, m, alpha: analysis.true_cost(GAME, u),
        lambda u, m, alpha: analysis.perceived_cost(GAME, u, m),
        lambda u, m, alpha: analysis.attention_cost(GAME, m, alpha, temperature=alpha),
        lambda u, m, alpha: analysis.attention_paid(GAME, m),
        lambda u, m, alpha: analysis.attention_received(GAME, m),
        lambda u, m, alpha: analysis.critical_players(GAME, m),
        lambda u, m, alpha: analysis.best_attention(GAME, u, alpha),
        lambda u, m, alpha: analysis.best_responses(GAME, m, 2, init=u),
        lambda u, m, alpha: analysis.certificate(GAME, u, m, alpha).attention,
        lambda u, m, alpha: analysis.find_trap(GAME, alpha).least.u,
        lambda u, m, alpha: analysis.hysteresis(GAME, [0.5, 1.0], profile=alpha).rising,
    ],
)
def test_a_question_about_a_game_matches_tables_by_label(call):
    assert call(*map(shuffled, (U, M, ALPHA))).equal(call(U, M, ALPHA))


def test_algorithm_one_matches_prices_to_the_rows_of_its_matrix():
    matrix, start = R + R.T, torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64)
    table = pd.DataFrame(matrix.numpy(), NAMES, NAMES).iloc[:, ::-1]
    by_label = analysis.form_attention(table, shuffled(ALPHA), init=shuffled(start))
    assert by_label.path.equal(analysis.form_attention(matrix, ALPHA, init=start).path)
