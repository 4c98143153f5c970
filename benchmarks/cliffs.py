"""Games that are hard for their size: cascades, a deep tree, a hub, and the slowest of many."""

import math
import statistics
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from workload import (
    TOL,
    Edges,
    chain,
    dependency_tree,
    edge_workload,
    grid,
    random_arcs,
    side_by_side,
    star,
    table,
    train_step,
)

import torchgne as gne

GAMES, SLOWEST = 10_000, 100


def measure(edges: Edges, **options: Any) -> dict[str, str]:
    game = edges.game()
    times = side_by_side(
        {
            "unit": edges.unit(),
            "forward": partial(gne.solve, game, edges.alpha, tol=TOL, **options),
            "forward and backward": partial(train_step, edges, game, **options),
        },
        rounds=5,
    )
    unit = times.pop("unit")
    return {name: f"{seconds / unit:,.0f}" for name, seconds in times.items()} | {
        "one product, in ms": f"{1000 * unit:.3f}"
    }


def random_solves() -> Iterator[tuple[dict[str, Any], Edges, dict[str, Any]]]:
    """Games of 50 to 500 players, over shapes, couplings, prices and rules."""
    draw = np.random.default_rng(0)
    for _ in range(GAMES):
        seed = int(draw.integers(2**31))
        size, shape = int(draw.integers(50, 501)), draw.choice(["random", "chain", "grid"])
        if shape == "random":
            arcs = random_arcs(size, size * int(draw.integers(2, 11)), seed)
        else:
            arcs = chain(size) if shape == "chain" else grid(math.isqrt(size))
        coupling, price = 1 - 10 ** draw.uniform(-2, -0.3), draw.uniform(0.3, 1.5)
        tied = bool(draw.random() < 0.2)
        edges = edge_workload(*arcs, coupling, tied, (price, 1.6 * price), seed)
        rule = draw.choice(["least", "greatest", "budget"], p=[0.6, 0.2, 0.2])
        options: dict[str, Any] = {"temperature": float(draw.choice([0, 0, 0.02, 0.1, 0.5]))}
        if rule == "budget":
            options["beta"] = draw.uniform(0.2, 3)
        else:
            options |= {"alpha": edges.alpha, "select": str(rule)}
        yield {"shape": shape, "coupling": coupling, "rule": rule}, edges, options


def slowest() -> None:
    found = []
    for about, edges, options in random_solves():
        solve, seconds = partial(gne.solve, edges.game(), tol=TOL, throw=False, **options), []
        for _ in range(2):
            start = time.perf_counter()
            eq = solve()
            seconds.append(time.perf_counter() - start)
        found.append(about | options | {"ms": 1e3 * min(seconds), "eq": eq})
    found.sort(key=lambda game: -game["ms"])

    def column(games: list[dict[str, Any]]) -> dict[str, str]:
        return {
            "median, in ms": f"{statistics.median(game['ms'] for game in games):.2f}",
            "most, in ms": f"{games[0]['ms']:.1f}",
            "median iterations": f"{statistics.median(int(g['eq'].iterations) for g in games):.0f}",
            "not converged": f"{sum(not game['eq'].converged for game in games)}",
            "median coupling": f"{statistics.median(game['coupling'] for game in games):.3f}",
            "smooth": f"{statistics.mean(game['temperature'] > 0 for game in games):.0%}",
            "under a budget": f"{statistics.mean(game['rule'] == 'budget' for game in games):.0%}",
        }

    table("games", {f"all {GAMES:,}": column(found), f"slowest {SLOWEST}": column(found[:SLOWEST])})


def main() -> None:
    near_the_threshold = partial(edge_workload, price=(1.0, 1.6))
    columns = {
        "chain": measure(near_the_threshold(*chain(20_000), 0.95), temperature=0.05),
        "grid": measure(near_the_threshold(*grid(141), 0.9), temperature=0.05),
        "tree": measure(edge_workload(*dependency_tree(100_000), 0.9)),
        "star": measure(edge_workload(*star(100_000))),
    }
    table("products", columns)
    slowest()


if __name__ == "__main__":
    main()
