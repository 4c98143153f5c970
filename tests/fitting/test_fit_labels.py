"""Values that carry labels or masks give the fit that plain arrays in the game's order give."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from games import noise
from studies import study
from torch import nn

import torchgne as gne
from torchgne.fitting import cross_validate, fit_beta, fit_investment, simulate

SIZE = 10
NAMES = [f"firm{k}" for k in range(SIZE)]


def observed(layout="edges", **options):
    """A game with labels, and noisy observations of it."""
    game, _, alpha = study(size=SIZE, layout=layout)
    if game.is_dense:
        game = gne.Game(game.influence + game.cost.diag(), game.r, labels=NAMES)
    else:
        ends = (game.player, game.neighbor)
        game = gne.Game.from_edges(*ends, game.influence, game.cost, game.r, labels=NAMES)
    return game, simulate(game, alpha, temperature=0.5, trials=8, investment_noise=0.1, **options)


def by_player(values, columns=None):
    """A table with a row for each player, in another order than the game's."""
    values = np.asarray(values)
    table = pd.Series(values, NAMES) if values.ndim == 1 else pd.DataFrame(values, NAMES, columns)
    return table.sample(frac=1, random_state=1)


def by_pair(game, values):
    """A table with the pairs in another order than the game's."""
    if game.is_dense:
        return by_player(values, NAMES).sample(frac=1, axis=1, random_state=2)
    ends = [np.array(NAMES)[end.numpy()] for end in (game.player, game.neighbor)]
    table = pd.Series if values.ndim == 1 else pd.DataFrame
    return table(np.asarray(values), pd.MultiIndex.from_arrays(ends)).sample(frac=1, random_state=2)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.table(), expected.table(), rtol=1e-9)


@pytest.mark.parametrize("fit", [gne.fit_alpha, fit_beta])
def test_observations_groups_and_the_start_are_matched_by_label(fit, layout):
    game, seen = observed(layout)
    repeats = 1 + (noise(seen.m.shape, 1) > 0)
    m, trials = repeats * seen.m, 8 * repeats
    each = {"u": seen.u, "groups": np.arange(SIZE) % 3, "init": 0.5 + torch.arange(SIZE) / 10}
    tables = {name: by_player(values) for name, values in each.items()}
    found = fit(game, by_pair(game, m), trials=by_pair(game, trials), **tables)
    assert_same(found, fit(game, m, trials=trials, **each))


def test_features_and_pair_features_are_matched_by_label(layout):
    game, seen = observed(layout)
    features, pairs = noise((SIZE, 2), 1), noise(seen.m.shape, 2)
    options = {"trials": 8, "model": nn.Linear(2, 1)}
    found = gne.fit_alpha(
        game, seen.m, features=by_player(features), pair_features=by_pair(game, pairs), **options
    )
    expected = gne.fit_alpha(game, seen.m, features=features, pair_features=pairs, **options)
    assert_same(found, expected)


@pytest.mark.parametrize("form", ["rows", "columns", "list"])
def test_snapshots_may_be_the_rows_or_columns_of_a_table_or_a_list_of_tables(form):
    game, seen = observed(snapshots=2)
    m, u = by_pair(game, seen.m.T), by_player(seen.u.T)
    if form == "rows":
        m, u = m.T, u.T
    if form == "list":
        m, u = [m[0], m[1][::-1]], [u[0], u[1].to_dict()]
    options = {"trials": 8, "shared": True}
    found = gne.fit_alpha(game, m, u=u, **options)
    assert_same(found, gne.fit_alpha(game, seen.m, u=seen.u, **options))


def test_what_is_masked_na_or_left_out_is_unobserved():
    game, seen = observed()
    m, u = seen.m.numpy().copy(), seen.u.numpy().copy()
    m[::3], u[:2] = np.nan, np.nan
    options = {"trials": 8, "shared": True}
    expected = gne.fit_alpha(game, m, u=u, **options)
    masked = [
        np.ma.array(np.nan_to_num(values, nan=1.0), mask=np.isnan(values)) for values in (m, u)
    ]
    assert_same(gne.fit_alpha(game, masked[0], u=masked[1], **options), expected)
    nullable = by_pair(game, m).astype("Int64")
    assert_same(gne.fit_alpha(game, nullable, u=by_player(u).dropna(), **options), expected)
    for gaps in (masked[1], by_player(u).dropna()):
        with pytest.raises(gne.GameError, match=r"needs for every player.*firm0"):
            fit_investment(game, gaps)


@pytest.mark.filterwarnings("ignore:the returns vary")
def test_a_fit_of_investment_matches_rows_and_columns_and_takes_dummies():
    game, seen = observed(snapshots=2)
    features = torch.stack([noise((2, SIZE), 1), (noise((2, SIZE), 2) > 0).double()], -1)
    tables = [by_player(one, ["size", "bank"]).astype({"bank": bool}) for one in features]
    for u, plain, labelled in [
        (seen.u[0], features[0], tables[0]),
        (seen.u, features, [tables[0], tables[1][["bank", "size"]][::-1]]),
    ]:
        found = fit_investment(game, by_player(u.numpy().T), features=labelled)
        expected = fit_investment(game, u, features=plain)
        assert found.table().estimate.tolist() == pytest.approx(expected.table().estimate.tolist())
        assert found.table().of.tolist()[-2:] == ["size", "bank"]


def test_folds_and_exact_attention_are_matched_by_label(layout):
    game, seen = observed(layout)
    folds, options = (noise(seen.m.shape, 1) > 0).long(), {"trials": 8, "shared": True}
    found = cross_validate(
        game, by_pair(game, seen.m), folds=by_pair(game, folds), checks=False, **options
    )
    assert_same(found, cross_validate(game, seen.m, folds=folds, checks=False, **options))
    eq = gne.solve(game, study(size=SIZE)[2])
    bounds = gne.implied_alpha(game, by_pair(game, eq.m), u=by_player(eq.u))
    torch.testing.assert_close(bounds, gne.implied_alpha(game, eq.m, u=eq.u))


def test_new_players_features_are_matched_to_the_fits_by_column():
    game, seen = observed()
    table = by_player(noise((SIZE, 2), 1), ["size", "age"])
    fit = gne.fit_alpha(game, seen.m, trials=8, model=nn.Linear(2, 1), features=table)
    fit, expected = pickle.loads(pickle.dumps(fit)), fit.predict_alpha(table.to_numpy())
    assert torch.equal(fit.predict_alpha(table[["age", "size"]]), expected)
    assert torch.equal(fit.predict_alpha(pd.DataFrame(table.to_numpy())), expected)
    torch.testing.assert_close(fit.predict_alpha(table.iloc[0][::-1]), expected[:1])
    for wrong in (table.rename(columns={"age": "staff"}), table[["age"]], table.assign(more=1.0)):
        with pytest.raises(gne.GameError, match=r"the fit's are \['size', 'age'\]"):
            fit.predict_alpha(wrong)
    with pytest.raises(gne.GameError, match=r"features of shape \[10, 3\]"):
        fit.predict_alpha(np.ones((SIZE, 3)))


def test_labels_that_are_not_the_games_are_refused():
    game, seen = observed()
    other = by_player(seen.u).rename({"firm3": "nobody"})
    for call in [
        lambda: gne.fit_alpha(game, u=other),
        lambda: gne.fit_alpha(game, by_pair(game, seen.m).rename({"firm3": "nobody"}), trials=8),
        lambda: gne.fit_alpha(game, u=seen.u, model=nn.Linear(1, 1), features=other),
        lambda: fit_investment(game, other),
        lambda: fit_investment(game, seen.u, features=other),
    ]:
        with pytest.raises(gne.GameError, match="'nobody', which no player has"):
            call()
