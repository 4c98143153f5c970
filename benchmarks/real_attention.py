"""Held-out log loss on real attention data, against the strongest simple rivals.

python benchmarks/real_attention.py FOLDER [FOLDER ...] [--seed N]

Each folder has players.csv (player, cost, r) and pairs.csv (player, neighbor, influence, attended,
then any pair features). An empty "attended" is unobserved. It needs scikit-learn, whose two rivals
share no code with the fit and tune themselves on the training pairs alone.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import OneHotEncoder, scale

import torchgne as gne

FOLDS = 5
KEYS = ["player", "neighbor", "influence", "attended"]
# Scaling a column up by 10 all but frees its slope from the penalty that the effects share.
UNPENALIZED = 10.0


def read(folder: Path) -> tuple[gne.Game, pd.DataFrame]:
    pairs, players = (pd.read_csv(folder / name) for name in ("pairs.csv", "players.csv"))
    ends = [pd.Index(players.player).get_indexer(pairs[end]) for end in KEYS[:2]]
    columns = (pairs.influence, players.cost, players.r)
    return gne.Game.from_edges(*ends, *(column.to_numpy(float) for column in columns)), pairs


def scikit_learn(pairs: pd.DataFrame, features: list[str], fold: np.ndarray) -> dict[str, float]:
    """Ridge logistic regression with an indicator of each end; and trees on top of its logits."""
    total = pairs.groupby("player").influence.transform("sum")
    dense = scale(np.column_stack([np.log(pairs.influence), np.log(total), pairs[features]]))
    ends = OneHotEncoder().fit_transform(pairs[KEYS[:2]])
    x, y = sparse.hstack([UNPENALIZED * dense, ends], format="csr"), pairs.attended.to_numpy()
    inner, held_out = KFold(FOLDS, shuffle=True, random_state=0), np.zeros((2, len(y)))
    for k in range(FOLDS):
        train, test = np.flatnonzero((fold != k) & (fold >= 0)), fold == k
        grid, linear = {"C": np.logspace(-1.5, 1, 6)}, LogisticRegression(solver="newton-cg")
        search = GridSearchCV(linear, grid, scoring="neg_log_loss", cv=inner).fit(
            x[train], y[train]
        )
        held_out[0, test] = search.predict_proba(x[test])[:, 1]
        # The trees must see logits that were made without the pair's own answer.
        logits = search.decision_function(x)
        for used, left_out in inner.split(train):
            linear.set_params(**search.best_params_).fit(x[train[used]], y[train[used]])
            logits[train[left_out]] = linear.decision_function(x[train[left_out]])
        stacked = np.column_stack([logits, dense])
        start = LogisticRegression()
        options = {"max_depth": 2, "learning_rate": 0.03, "min_samples_leaf": 20, "random_state": 0}
        trees = GradientBoostingClassifier(
            init=start, n_iter_no_change=10, n_estimators=300, **options
        )
        held_out[1, test] = trees.fit(stacked[train], y[train]).predict_proba(stacked[test])[:, 1]
    seen = fold >= 0
    return dict(
        zip(("ridge", "trees"), (log_loss(y[seen], p[seen]) for p in held_out), strict=True)
    )


def compare(folder: Path, seed: int, checks: bool) -> dict[str, dict[str, float]]:
    game, pairs = read(folder)
    m, features = pairs.attended.to_numpy(float), list(pairs.columns.difference(KEYS))
    fold, seen = np.full(len(m), -1), ~np.isnan(m)
    fold[seen] = np.random.default_rng(seed).permutation(seen.sum()) % FOLDS
    plain = gne.fitting.cross_validate(game, m, folds=fold, checks=False).model
    rows = {}
    for given in [[], features] if features else [[]]:
        options = {
            "learn": "effort",
            "pair_features": pairs[given].to_numpy(float) if given else None,
        }
        start = time.process_time()
        scores = gne.fitting.cross_validate(game, m, folds=fold, checks=checks, **options)
        seconds, rival = time.process_time() - start, "features" if given else "effects"
        row = {"plain fit": np.nan if given else plain, "model": scores.model}
        row |= {"logistic": scores.losses[rival], **scikit_learn(pairs, given, fold)}
        for name in (rival, *("budget", "game_off", "shuffled") * checks):
            label = "logistic" if name == rival else name
            row |= {f"lead: {label}": scores.leads[name], f"se: {label}": scores.std_errors[name]}
        rows[folder.name + " + features" * bool(given)] = row | {"CPU s": seconds}
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER")
    parser.add_argument("--seed", type=int, default=0, help="of the folds")
    parser.add_argument("--no-checks", action="store_true", help="skip the three refits")
    options = parser.parse_args()
    rows = {}
    for folder in options.folders:
        rows |= compare(folder, options.seed, not options.no_checks)
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4f}".format, na_rep=""))


if __name__ == "__main__":
    main()
