"""A recovery study: simulate observations from known prices, fit them, and count the hits.

python training/fit_alpha.py --repeats 40 --log-dir runs/fit
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
import torch
from simulated import random_game, typical_price
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

import torchgne as gne

TEMPERATURE, SPREAD = 0.5, 0.5

# For each design: how it is observed, and what the fit is told.
DESIGNS = {
    "yes/no": ({"trials": 1}, {}),
    "counts of 10, 30% missing": ({"trials": 10, "missing": 0.3}, {"trials": 10}),
    "fractions": ({"concentration": 10.0}, {}),
    "yes/no and u, 3 snapshots": ({"trials": 1, "investment_noise": 0.05, "snapshots": 3}, {}),
    "yes/no, one alpha": ({"trials": 1}, {"shared": True}),
    "exact, 30% missing": ({"temperature": 0.0, "missing": 0.3}, {}),
}


def replicate(design: str, players: int, seed: int, log_dir: Path | None) -> dict[str, float]:
    observing, fitting = DESIGNS[design]
    observing = {"temperature": TEMPERATURE} | observing
    game = random_game(players, 20, seed)
    draws = torch.randn(players, generator=torch.Generator().manual_seed(10**6 + seed)).double()
    alpha = typical_price(game) * (draws * SPREAD * ("shared" not in fitting)).exp()
    seen = gne.fitting.simulate(game, alpha, seed=seed, **observing)
    u = seen.u if "investment_noise" in observing else None
    fit = gne.fit_alpha(game, seen.m, u=u, log_dir=log_dir, progress=False, **fitting)
    heat = fit.table().query("parameter == 'temperature'")
    inside = (fit.low <= alpha * (1 + 1e-6)) & (alpha <= fit.high * (1 + 1e-6))
    return {
        "median error": float((fit.alpha / alpha - 1).abs().median()),
        "alpha covered": float(inside.double().mean()),
        "temperature covered": (heat.low.le(TEMPERATURE) & heat.high.ge(TEMPERATURE)).mean(),
        "converged": fit.converged,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument("--players", type=int, default=50)
    parser.add_argument("--log-dir", type=Path, default=Path("runs/fit_alpha"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # The table counts the fits that did not converge.
    means = {}
    with SummaryWriter(options.log_dir / "study") as writer:
        for number, design in enumerate(DESIGNS):
            results = []
            for seed in tqdm(range(options.repeats), design, leave=False, disable=None):
                first = options.log_dir / f"design{number}" if seed == 0 else None
                results.append(replicate(design, options.players, seed, first))
                for name, mean in pd.DataFrame(results).mean().dropna().items():
                    writer.add_scalar(f"{name}/{design}", mean, seed)
            means[design] = pd.DataFrame(results).mean()
    print(pd.DataFrame(means).T.to_string(float_format="{:.1%}".format, na_rep=""))


if __name__ == "__main__":
    main()
