"""The exact inverse."""

import numpy as np
import pytest
import reference
import torch
from games import as_matrix, assert_close, build, noise, random_game

import torchgne as gne


@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_are_where_the_reference_attention_starts_to_change(seed, layout):
    R, r, alpha = random_game(seed, 12, density=0.7)
    game = build(R, r, layout)
    eq = gne.solve(game, alpha)
    low, high = gne.implied_alpha(game, eq.m)
    pinned, m = low == high, as_matrix(game, eq.m)
    assert pinned.any()
    assert_close(low[pinned], alpha[pinned], 1e-7)
    stakes = (R - torch.diag(R.diagonal())) * eq.u
    for i in (~pinned).nonzero().flatten():
        for price, same in (
            (low[i] * 0.999, False),
            (low[i] * 1.001, True),
            (high[i] * 0.999, True),
            (high[i] * 1.001, False),
        ):
            row = reference.exact_row(stakes[i].numpy(), np.ones(12), price=float(price * R[i, i]))
            assert torch.allclose(torch.as_tensor(row), m[i]) == same


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_papers_budgets_imply_the_known_prices(dtype):
    for case, prices in (
        (gne.cases.homogeneous(), [375 / 578] * 10),
        (gne.cases.partisanship(), [625 / 289] * 5 + [1301 / 578] * 10),
    ):
        game = case.game.to(dtype)
        bounds = gne.implied_alpha(game, gne.solve(game, beta=3).m)
        assert bounds.explained.all()
        assert_close(torch.stack(bounds), prices, 1e-5)


def test_a_row_that_watches_the_smaller_stake_is_flagged():
    game = gne.Game.from_edges([0, 0, 1], [1, 2, 2], [2.0, 1.0, 1.0], 10.0, 10.0, num_players=4)
    bounds = gne.implied_alpha(game, [0.0, 1.0, 0.0])
    assert bounds.explained.tolist() == [False, True, True, True]
    assert_close(bounds.low, [0.4, 0.1, 0, 0])
    assert_close(bounds.high, [0.2, torch.inf, torch.inf, torch.inf])


@pytest.mark.parametrize("missing", [0.1, 0.5, 1.0])
def test_bounds_from_part_of_the_attention_contain_the_truth(missing, layout):
    R, r, alpha = random_game(0, 15, batch=(6,))
    game = build(R, r, layout)
    eq = gne.solve(game, alpha)
    m = eq.m.masked_fill(torch.special.ndtr(noise(eq.m.shape)) < missing, torch.nan)
    wide, narrow = gne.implied_alpha(game, m), gne.implied_alpha(game, m, u=eq.u)
    chain = torch.stack([wide.low, narrow.low, alpha, narrow.high, wide.high])
    assert (chain[:-1] <= chain[1:] * (1 + 1e-7)).all()
    if missing == 0.1:
        assert (wide.high / wide.low).median() < 1.2


def test_the_bounds_follow_the_effort():
    # Stakes of 4, 3 and 1 at efforts of 8, 2 and 1: the second ranks first, and the first last.
    game = gne.Game.from_edges([0, 0, 0], [1, 2, 3], [4.0, 3.0, 1.0], 2.0, 2.0, effort=[8.0, 2, 1])
    assert_close(torch.stack(gne.implied_alpha(game, [0.0, 1.0, 0.5]))[:, 0], 4.5 / 2)
    assert_close(torch.stack(gne.implied_alpha(game, [0.0, 1.0, 0.0]))[:, 0], [5 / 2, 7.5 / 2])
    assert not gne.implied_alpha(game, [1.0, 1.0, 0.0]).explained[0]
    low, high = gne.implied_alpha(game, [torch.nan, 1.0, 0.5])
    assert_close(torch.stack([low, high])[:, 0], 4.5 / 2)
