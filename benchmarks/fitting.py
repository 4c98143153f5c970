"""The fits at scale: 100,000 players and 1M arcs. Each runs in a process of its own.

python benchmarks/fitting.py [effort] [budget] [investment] [investment_alpha]
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from functools import partial

import torch
from memory import resident
from workload import edge_workload, random_arcs, table

import torchgne as gne
from torchgne.fitting import fit_beta, fit_investment, simulate

PLAYERS, ARCS, TEMPERATURE, SCALE = 100_000, 1_000_000, 0.5, 0.8
Task = tuple[Callable[[], object], str, float]
"""The fit, one of its parameters, and the true value of that."""


def attention(game: gne.Game, alpha: torch.Tensor, budget: bool) -> Task:
    feature = torch.randn(len(game.player), dtype=torch.float64)
    log_effort = 0.4 * torch.randn(PLAYERS, dtype=torch.float64)[game.neighbor] + 0.3 * feature
    level = {"beta": 3.0} if budget else {"alpha": alpha}
    truth = game.replace(effort=log_effort.exp())
    m = simulate(truth, temperature=TEMPERATURE, trials=1, **level).m
    options = {"learn": "effort", "pair_features": feature, "progress": False}
    return partial(fit_beta if budget else gne.fit_alpha, game, m, **options), "pair weight", 0.3


def investment(game: gne.Game, alpha: torch.Tensor, priced: bool) -> Task:
    game = game.replace(influence=game.influence / game.cost[game.player], cost=1.0)
    feature, error = torch.randn(2, PLAYERS, dtype=torch.float64).clamp(-4, 4)
    truth = game.replace(influence=SCALE * game.influence, r=2 + 0.25 * (feature + error))
    u = gne.solve(truth, 0.05 * priced, temperature=TEMPERATURE * priced).u
    options = {"features": feature, "alpha": None if priced else 0.0}
    return partial(fit_investment, game, u, **options), "influence scale", SCALE


TASKS = {
    "effort": partial(attention, budget=False),
    "budget": partial(attention, budget=True),
    "investment": partial(investment, priced=False),
    "investment_alpha": partial(investment, priced=True),
}


def measure(name: str) -> dict[str, str]:
    torch.manual_seed(0)
    edges = edge_workload(*random_arcs(PLAYERS, ARCS))
    task, parameter, truth = TASKS[name](edges.game(), edges.alpha)
    start = time.process_time()
    fit = task()
    seconds, peak = time.process_time() - start, resident("VmHWM") / 1e9
    row = fit.table().set_index("parameter").loc[parameter]
    return {
        "CPU seconds": f"{seconds:.0f}",
        "peak GB": f"{peak:.1f}",
        "truth": f"{truth:g}",
        "estimate": f"{row.estimate:.4f}",
        "standard error": f"{row.std_error:.4f}",
    }


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        table("fit", {name: pool.apply(measure, [name]) for name in sys.argv[1:] or TASKS})
