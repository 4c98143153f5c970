"""A recovery study: simulate observations from known parameters, fit them, and count the hits.

python training/fit_alpha.py --repeats 100 --log-dir runs/fit
python training/fit_alpha.py --only "shared budget" --data FOLDER

FOLDER holds a real network to simulate on, in place of random ones: pairs.csv with player, neighbor
and influence, and players.csv with cost and r. Designs marked * break the fit's assumptions.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from simulated import random_game, typical_price
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

import torchgne as gne
from torchgne.fitting import fit_beta, fit_investment, simulate

TEMPERATURE, SPREAD, BUDGET, COUPLING = 0.5, 0.5, 4.0, 0.8
Outcome = dict[str, float]


class Trial:
    """One simulation: its game, its random numbers, and where its fit logs to."""

    def __init__(self, game: gne.Game, seed: int, log_dir: Path | None) -> None:
        self.game, self.seed, self.size = game, seed, game.num_players
        self.random = np.random.default_rng([1, seed])
        self.quiet = {"log_dir": log_dir, "progress": False}

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.random.normal(size=shape))

    def prices(self, spread: float = SPREAD) -> Tensor:
        return typical_price(self.game) * (spread * self.normal(self.size)).exp()

    def observe(self, alpha: Tensor | None, **options) -> gne.fitting.Sample:
        options = {"game": self.game, "temperature": TEMPERATURE} | options
        return simulate(alpha=alpha, seed=self.seed, **options)


def covered(fit, parameter: str, truth) -> float:
    rows = fit.table().query("parameter == @parameter")
    if rows.empty:
        return np.nan
    truth = np.asarray(truth)
    return np.mean((rows.low.to_numpy() <= truth) & (truth <= rows.high.to_numpy()))


def scored(fit: gne.fitting.Fit, truth: Tensor) -> Outcome:
    name, fitted = ("alpha", fit.alpha) if fit.beta is None else ("beta", fit.beta)
    inside = (fit.low <= truth * (1 + 1e-6)) & (truth <= fit.high * (1 + 1e-6))
    return {
        "median error": float((fitted / truth - 1).abs().median()),
        f"{name} covered": float(inside.double().mean()),
        "temperature covered": covered(fit, "temperature", TEMPERATURE),
        "converged": fit.converged,
    }


def prices(trial: Trial, observing: dict, shared: bool = False) -> Outcome:
    alpha = trial.prices(0.0 if shared else SPREAD)
    seen = trial.observe(alpha, **observing)
    u = seen.u if "investment_noise" in observing else None
    trials = observing.get("trials") if observing.get("trials", 1) > 1 else None
    fit = gne.fit_alpha(trial.game, seen.m, u=u, trials=trials, shared=shared, **trial.quiet)
    return scored(fit, alpha)


def hidden_pair_effects(trial: Trial) -> Outcome:
    """Answers persist because each pair has an effort that nobody records."""
    alpha, effort = trial.prices(), (0.5 * trial.normal(len(trial.game.player))).exp()
    seen = trial.observe(alpha, game=trial.game.replace(effort=effort), trials=1, snapshots=5)
    return scored(gne.fit_alpha(trial.game, seen.m, **trial.quiet), alpha)


def noise_features(trial: Trial, heavy_tails: bool = False, **options) -> Outcome:
    alpha = trial.prices()
    if heavy_tails:
        effects = torch.from_numpy(trial.random.standard_t(3, trial.size))
        alpha = typical_price(trial.game) * (SPREAD * effects).exp()
    m, features = trial.observe(alpha, trials=1, snapshots=3).m, trial.normal(trial.size, 3)
    options |= {"model": nn.Linear(3, 1), "features": features, **trial.quiet}
    fit = gne.fit_alpha(trial.game, m, **options)
    return scored(fit, alpha) | {"noise significant": 1 - covered(fit, "weight", 0.0)}


def effort(trial: Trial, learn: tuple[str, ...] = ("effort",)) -> Outcome:
    """Effort differs between neighbors, and follows the first of two pair features."""
    game, alpha, weights = trial.game, trial.prices(), torch.tensor([0.3, 0.0]).double()
    features = trial.normal(len(game.player), 2)
    log_effort = 0.4 * trial.normal(trial.size)[game.neighbor] + features @ weights
    truth = game.replace(effort=(log_effort - log_effort.mean()).exp())
    m = trial.observe(alpha, game=truth, trials=1).m
    given = features if learn else None
    fit = gne.fit_alpha(game, m, learn=learn, pair_features=given, **trial.quiet)
    return scored(fit, alpha) | {"slope covered": covered(fit, "pair weight", weights)}


def budgets(trial: Trial, shared: bool = False) -> Outcome:
    beta = BUDGET * ((0.0 if shared else 0.3) * trial.normal(trial.size)).exp()
    m = trial.observe(None, beta=beta, trials=1).m
    return scored(fit_beta(trial.game, m, shared=shared, **trial.quiet), beta)


def limited_survey(trial: Trial) -> Outcome:
    """Everyone names exactly their top few, as they rank them with logistic errors."""
    game = trial.game
    stakes = game.influence * gne.solve(game, beta=BUDGET, temperature=TEMPERATURE).u[game.neighbor]
    scores = stakes.log().numpy() + TEMPERATURE * trial.random.logistic(size=len(stakes))
    named = pd.Series(scores).groupby(game.player.numpy()).rank(ascending=False) <= BUDGET
    fit = fit_beta(game, named.to_numpy(), shared=True, **trial.quiet)
    return scored(fit, torch.tensor(BUDGET))


def investment(trial: Trial, errors: str = "normal", priced: bool = False) -> Outcome:
    """Each player has a cost of 1, and r = 2 + 0.4 x + e."""
    game, size = trial.game, trial.size
    game = game.replace(influence=game.influence / game.cost[game.player], cost=1.0)
    feature, e = trial.normal(size).clamp(-2, 2), trial.normal(size)
    if errors == "heavy":
        e = torch.from_numpy(trial.random.standard_t(3, size)) / 3**0.5
    if errors == "unequal":
        e = e * (0.6 * feature).exp() / 1.4
    if errors == "shared":
        e = (e + torch.zeros(size).double().index_add(0, game.player, e[game.neighbor]) / 2) / 1.4
    r = (2 + 0.4 * feature + 0.3 * e).clamp_min(0.0)
    truth = game.replace(influence=COUPLING * game.influence, r=r)
    alpha = typical_price(truth) / 2 if priced else 0.0
    u = gne.solve(truth, alpha, temperature=TEMPERATURE if priced else 0.0).u
    fit = fit_investment(game, u, features=feature, alpha=None if priced else 0.0)
    return {
        "median error": abs(float(fit.influence_scale) / COUPLING - 1),
        "coupling covered": covered(fit, "influence scale", COUPLING),
        "alpha covered": covered(fit, "alpha", alpha),
        "slope covered": covered(fit, "coefficient", [2.0, 0.4]),
    }


PERSISTENT = {"trials": 1, "snapshots": 5, "persistence": 0.8}
DESIGNS: dict[str, Callable[[Trial], Outcome]] = {
    "yes/no": partial(prices, observing={"trials": 1}),
    "counts of 10, 30% missing": partial(prices, observing={"trials": 10, "missing": 0.3}),
    "fractions": partial(prices, observing={"concentration": 10.0}),
    "yes/no and u, 3 snapshots": partial(
        prices, observing={"trials": 1, "investment_noise": 0.05, "snapshots": 3}
    ),
    "yes/no, one alpha": partial(prices, observing={"trials": 1}, shared=True),
    "exact, 30% missing": partial(prices, observing={"temperature": 0.0, "missing": 0.3}),
    "persistent answers": partial(prices, observing=PERSISTENT),
    "persistent answers, one alpha": partial(prices, observing=PERSISTENT, shared=True),
    "persistent answers, from hidden effort *": hidden_pair_effects,
    "noise features": noise_features,
    "noise features, attention model": partial(noise_features, learn="effort"),
    "noise features, heavy tails *": partial(noise_features, heavy_tails=True),
    "effort": effort,
    "effort, ignored *": partial(effort, learn=()),
    "shared budget": partial(budgets, shared=True),
    "budgets": budgets,
    "shared budget, exactly 4 names *": limited_survey,
    "investment": investment,
    "investment, alpha fitted": partial(investment, priced=True),
    "investment, heavy tails *": partial(investment, errors="heavy"),
    "investment, unequal variances *": partial(investment, errors="unequal"),
    "investment, neighbors share errors *": partial(investment, errors="shared"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--players", type=int, default=50, help="four times as many for investment")
    parser.add_argument("--only", default="", help="a regular expression for the designs to run")
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--log-dir", type=Path, default=Path("runs/fit_alpha"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # The table counts the fits that did not converge.
    folder, means = options.data, {}
    real = folder and gne.read_game(folder / "pairs.csv", nodes=folder / "players.csv", quiet=True)
    with SummaryWriter(options.log_dir / "study") as writer:
        for number, name in enumerate(name for name in DESIGNS if re.search(options.only, name)):
            results = []
            # One value for each player says little where everyone has many neighbors.
            sparse = name.startswith("investment")
            size = (4 * options.players, 4) if sparse else (options.players, 20)
            for seed in tqdm(range(options.repeats), name, leave=False, disable=None):
                first = options.log_dir / f"design{number}" if seed == 0 else None
                results.append(DESIGNS[name](Trial(real or random_game(*size, seed), seed, first)))
                means[name] = pd.DataFrame(results).astype(float).mean()
                for column, mean in means[name].dropna().items():
                    writer.add_scalar(f"{column}/{name}", mean, seed)
    print(pd.DataFrame(means).T.to_string(float_format="{:.1%}".format, na_rep=""))


if __name__ == "__main__":
    main()
