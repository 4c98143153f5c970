"""Which results survive a poor choice of the parameters: the tables of docs/practice.md.

    python benchmarks/poor_choices.py

A true game is drawn on each of three networks. An analyst gets one thing wrong, and their results
are compared with those of the true game. Unless alpha is the mistake, they set it as the page
advises, so that the share of pairs watched is right.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq
from torch import Tensor

import torchgne as gne

COUPLING, WATCHED, TEMPERATURE, TOP = 0.5, 0.4, 0.3, 10
BUDGET, CAP = 0.05, 0.25  # Of all r, and of each player's own.


class Results(NamedTuple):
    most_watched: set[int]
    key_players: set[int]
    shortfall: float
    """Of total investment, against that with full attention."""
    what_if: float
    """The relative rise in total investment if every effort is halved."""
    plan: gne.design.Plan


def networks() -> Iterator[nx.DiGraph]:
    yield nx.karate_club_graph().to_directed()
    yield nx.les_miserables_graph().to_directed()
    # Without cycles, like a tree of packages: each depends on three older ones, popular ones first.
    grown = nx.barabasi_albert_graph(60, 3, seed=0)
    random = np.random.default_rng(0)
    arcs = [(max(edge), min(edge), {"weight": random.lognormal(0, 0.7)}) for edge in grown.edges]
    yield nx.DiGraph(arcs)


def price_for(game: gne.Game, share: float = WATCHED) -> float:
    def excess(log_alpha: float) -> float:
        return float(gne.solve(game, np.exp(log_alpha), temperature=TEMPERATURE).m.mean()) - share

    return float(np.exp(brentq(excess, -20, 20, xtol=1e-6)))


def choices(graph: nx.DiGraph, seed: int) -> Iterator[tuple[str, gne.Game, dict]]:
    """The true game, and then each mistaken one, with its price or budget."""
    random, bare = np.random.default_rng(seed), gne.Game.from_networkx(graph)
    size, ends = bare.num_players, (bare.player, bare.neighbor)
    alone, effort = (torch.tensor(random.lognormal(0, s, size)) for s in (0.3, 0.5))
    noise = torch.tensor(random.lognormal(0, np.log(2), len(bare.player)))

    def build(ends=ends, influence=bare.influence, scale="row", alone=alone, effort=effort):
        game = gne.Game.from_edges(*ends, influence, coupling=COUPLING, scale=scale)
        return game.replace(r=game.cost * alone, effort=effort[game.neighbor])

    truth = build()
    alpha = price_for(truth)
    yield "none", truth, {"alpha": alpha}
    yield "alpha 3 times too low", truth, {"alpha": alpha / 3}
    yield "alpha 3 times too high", truth, {"alpha": alpha * 3}
    m = gne.solve(truth, alpha, temperature=TEMPERATURE).m
    yield "a budget for a price", truth, {"beta": gne.analysis.attention_cost(truth, m, 1.0)}
    for name, game in {
        "coupling 0.25 for 0.5": truth.replace(influence=truth.influence / 2),
        "coupling 0.75 for 0.5": truth.replace(influence=truth.influence * 1.5),
        "each influence off by about a factor of 2": build(influence=bare.influence * noise),
        "all influence equal": build(influence=1.0),
        "all effort equal": build(effort=torch.ones(size)),
        "r = cost": build(alone=1.0),
        'scale="max" for "row"': build(scale="max"),
    }.items():
        yield name, game, {"alpha": price_for(game)}


def analyze(game: gne.Game, level: dict) -> Results:
    setting = level | {"temperature": TEMPERATURE}
    eq = gne.solve(game, **setting)
    eased = gne.solve(game.replace(effort=game.effort / 2), **setting)
    limits = {"budget": BUDGET * float(game.r.sum()), "cap": CAP * game.r, "spend": "linear"}
    return Results(
        set(gne.analysis.critical_players(game, eq.m, TOP).tolist()),
        set(gne.design.key_players(game, **setting).players[:TOP].tolist()),
        1 - float(eq.u.sum() / gne.nash(game).sum()),
        float(eased.u.sum() / eq.u.sum()) - 1,
        gne.design_subsidy(game, **setting, **limits, starts=2, progress=False),
    )


def delivered(truth: gne.Game, level: dict, shares: Tensor) -> float:
    """The true gain in welfare if each player's r rises by this share of itself.

    The analyst's r may be off, so the plan is cut back to the true budget, or topped up to it.
    """
    subsidy, budget = shares * truth.r, BUDGET * truth.r.sum()
    if subsidy.sum() > budget:
        subsidy = subsidy * budget / subsidy.sum()
    room = CAP * truth.r - subsidy
    subsidy = subsidy + room * (budget - subsidy.sum()) / room.sum()

    def welfare(game: gne.Game) -> float:
        eq = gne.solve(game, **level, temperature=TEMPERATURE)
        paid = gne.analysis.attention_cost(game, eq.m, level["alpha"], TEMPERATURE)
        return -float((gne.analysis.true_cost(game, eq.u) + paid).sum())

    return welfare(truth.replace(r=truth.r + subsidy)) - welfare(truth)


def compare(graph: nx.DiGraph, seed: int) -> Iterator[dict]:
    (_, truth, level), *mistaken = choices(graph, seed)
    right = analyze(truth, level)
    for name, game, assumed in mistaken:
        found = analyze(game, assumed)
        gain = delivered(truth, level, found.plan.subsidy / game.r)
        yield {
            "mistake": name,
            "most watched": len(found.most_watched & right.most_watched),
            "key players": len(found.key_players & right.key_players),
            "share of the best gain": gain / right.plan.gain,
            "shortfall, over the true one": found.shortfall / right.shortfall,
            "what if, over the true one": found.what_if / right.what_if,
        }
    dependents = gne.analysis.attention_received(truth, 1.0)
    order = dependents.argsort(descending=True, stable=True)
    top, caps = set(order[:TOP].tolist()), CAP * truth.r[order]
    left = BUDGET * truth.r.sum() - (caps.cumsum(0) - caps)
    shares = (CAP * (left / caps).clamp(0, 1))[order.argsort()]
    yield {
        "mistake": "no model: go by the number of dependents",
        "most watched": len(top & right.most_watched),
        "key players": len(top & right.key_players),
        "share of the best gain": delivered(truth, level, shares) / right.plan.gain,
    }
    alike = delivered(truth, level, torch.zeros_like(truth.r))
    yield {
        "mistake": "no model: raise every r alike",
        "share of the best gain": alike / right.plan.gain,
    }


def widest_trap(graph: nx.DiGraph, coupling: float) -> float:
    """The most by which the greatest equilibrium's total investment exceeds the least's."""
    game = gne.Game.from_networkx(graph, coupling=coupling, scale="row")
    prices = gne.analysis.alpha_range(game).high * torch.logspace(-2, 1, 200)[:, None]
    trap = gne.analysis.find_trap(game, prices)
    return float((trap.greatest.u.sum(-1) / trap.least.u.sum(-1)).max()) - 1


def summary(values: pd.Series) -> str:
    if values.isna().all():
        return ""
    return f"{values.median():.2f} ({values.min():.2f} to {values.max():.2f})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    warnings.filterwarnings("ignore", "The gain is fragile")
    rows = [row for graph in networks() for seed in seeds for row in compare(graph, seed)]
    print(
        f"Median and range over {3 * len(seeds)} games; of the true top {TOP}, how many are found"
    )
    print(pd.DataFrame(rows).groupby("mistake", sort=False).agg(summary).to_string())
    for coupling in (0.3, 0.5, 0.7, 0.9):
        gaps = ", ".join(f"{widest_trap(graph, coupling):.1%}" for graph in networks())
        print(f"The widest trap on each network at a coupling of {coupling}: {gaps}")
