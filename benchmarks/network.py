"""How well ``fit_network`` recovers a known network, against simple rivals, and where it fails.

    python benchmarks/network.py [--seeds 3] [part of a trial's name ...]

The rivals regress ``cost u - r`` on the others' investment, with no negative slope: by least
squares, and by a lasso with a constant. The lasso gets an advantage that no user has: of eight
penalties, the one that is best against the truth, for each measure by itself.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import networkx as nx
import numpy as np
import torch
from scipy.optimize import brentq, nnls
from scipy.stats import rankdata

import torchgne as gne

COUPLING, TEMPERATURE = 0.7, 0.3
GRAPHS = {
    "karate": lambda size, seed: nx.karate_club_graph(),
    "scale-free": lambda size, seed: nx.barabasi_albert_graph(size, 2, seed),
    "small world": lambda size, seed: nx.watts_strogatz_graph(size, 4, 0.2, seed),
    "directed": lambda size, seed: nx.gnp_random_graph(size, 4 / size, seed, directed=True),
    "grid": lambda size, seed: nx.grid_2d_graph(6, 6),
    "Les Miserables": lambda size, seed: nx.les_miserables_graph(),
}


class Trial(NamedTuple):
    graph: str = "scale-free"
    watched: float = 0.34
    size: int = 40
    snapshots: int = 60
    noise: float = 0.01
    missing: float = 0.0
    temperature: float = TEMPERATURE
    """The true one. The fit always assumes 0.3."""
    scale: str = "row"
    decoys: int | None = None
    """False candidates for each true edge. None makes every pair a candidate."""


TRIALS = {
    "karate club": Trial("karate", 0.26),
    "scale-free": Trial(),
    "small world": Trial("small world", 0.88),
    "directed, random": Trial("directed", 0.5),
    "grid": Trial("grid", 0.5),
    "Les Miserables": Trial("Les Miserables"),
    "karate club, one cost for all": Trial("karate", 0.26, scale="max"),
    "a tenth missing": Trial(missing=0.1),
    "30 snapshots": Trial(snapshots=30),
    "15 snapshots": Trial(snapshots=15),
    "5% noise": Trial(noise=0.05),
    "20% noise": Trial(noise=0.2),
    "true temperature 0": Trial(temperature=0.0),
    "true temperature 1": Trial(temperature=1.0),
    "1,000 players, 5 candidates an edge": Trial(size=1000, decoys=4),
    "1,000 players, all pairs": Trial(size=1000),
}


def simulated(trial: Trial, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The true influence, the returns, the observed investment and the true price."""
    random = np.random.default_rng(seed)
    W = nx.to_numpy_array(GRAPHS[trial.graph](trial.size, seed), weight=None)
    W *= random.uniform(0.5, 1.5, W.shape)
    total = W.sum(1, keepdims=True)
    W *= COUPLING / (total.max() if trial.scale == "max" else total.clip(1e-9))
    r = random.lognormal(0.0, 0.5, (trial.snapshots, len(W)))
    game = gne.Game(W + np.eye(len(W)), r).to_edges()

    def too_many_watched(log_alpha: float) -> float:
        eq = gne.solve(game, np.exp(log_alpha), temperature=trial.temperature)
        return float(eq.m.mean()) - trial.watched

    alpha = float(np.exp(brentq(too_many_watched, -12, 3, xtol=0.01)))
    errors = {"investment_noise": trial.noise, "missing": trial.missing, "seed": seed + 1000}
    u = gne.fitting.simulate(game, alpha, temperature=trial.temperature, **errors).u
    return W, r, u.numpy(), alpha


def regressions(u: np.ndarray, r: np.ndarray, allowed: np.ndarray) -> list[np.ndarray]:
    """Least squares, and then the lasso at each penalty."""
    u = np.where(np.isnan(u), r + np.nanmean(u - r, 0), u)
    plain = np.zeros(allowed.shape)
    for i, row in enumerate(allowed):
        if row.any():
            plain[i, row] = nnls(u[:, row], (u - r)[:, i], maxiter=100 * len(row))[0]
    x, y = u - u.mean(0), (u - r) - (u - r).mean(0)
    step, largest = np.linalg.norm(x, 2) ** -2, (y.T @ x * allowed).max(1, keepdims=True)
    found, W = [plain], np.zeros(allowed.shape)
    for share in 0.5 ** np.arange(1, 9):
        ahead = W
        for k in range(200):  # Accelerated proximal gradient steps, on all the rows at once.
            new = (ahead - step * ((x @ ahead.T - y).T @ x + share * largest)).clip(0) * allowed
            ahead, W = new + k / (k + 3) * (new - W), new
        found.append(W)
    return found


def auc(found: np.ndarray, W: np.ndarray, allowed: np.ndarray) -> float:
    """The chance that a true edge ranks above a candidate that is none."""
    is_edge = W[allowed] > 0
    return (rankdata(found[allowed])[is_edge].mean() - (is_edge.sum() + 1) / 2) / (~is_edge).sum()


def measured(trial: Trial, seed: int) -> list[float]:
    W, r, u, alpha = simulated(trial, seed)
    allowed = ~np.eye(len(W), dtype=bool)
    if trial.decoys is not None:
        chance = np.random.default_rng(seed + 1).random(W.shape)
        allowed &= (W > 0) | (chance < trial.decoys * (W > 0).mean())
    began = time.process_time()
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        fit = gne.fitting.fit_network(u, r, candidates=None if trial.decoys is None else allowed)
    seconds = time.process_time() - began
    estimates = [fit.game.to_dense().influence.numpy(), *regressions(u, r, allowed)]
    aucs = [auc(found, W, allowed) for found in estimates]
    errors = [np.linalg.norm(found - W) / np.linalg.norm(W) for found in estimates]
    shown = W[allowed][fit.shown.numpy()[allowed] if fit.game.is_dense else fit.shown.numpy()]
    return [
        *(aucs[0], errors[0], aucs[1], errors[1], max(aucs[2:]), min(errors[2:])),
        *(fit.held_out_error, fit.least_squares_error, float(fit.alpha) / alpha),
        *(
            (shown > 0).sum() / (W > 0).sum(),
            (shown == 0).sum() / max(len(shown), 1),
            bool(warned),
            seconds,
        ),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=3, help="at 1,000 players there is one")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(
        "| trial | `fit_network` | least squares | best lasso | held-out error; least squares' "
        "| alpha over the truth | edges shown; false among the shown | warned | seconds |"
    )
    print("|---" * 9 + "|")
    row = (
        "| {} | {:.3f}; {:.0%} | {:.2f}; {:.0%} | {:.2f}; {:.0%} | {:.1%}; {:.1%} | {:.2f} "
        "| {:.0%}; {:.0%} | {:.0%} | {:.0f} |"
    )
    for name, trial in TRIALS.items():
        if any(part in name for part in arguments.only):
            seeds = range(1 if trial.size >= 1000 else arguments.seeds)
            means = np.mean([measured(trial, seed) for seed in seeds], 0)
            print(row.format(name, *means), flush=True)
