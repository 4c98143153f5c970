"""How time and memory grow with the number of arcs."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
from memory import bytes_per_edge
from workload import TOL, edge_workload, random_arcs, side_by_side, table, train_step

import torchgne as gne

SIZES = (10_000, 100_000, 1_000_000, 3_000_000, 10_000_000)


def main() -> None:
    columns, seconds = {}, []
    for arcs in SIZES:
        edges = edge_workload(*random_arcs(arcs // 10, arcs))
        game = edges.game()
        times = side_by_side(
            {
                "one SciPy product": edges.unit(),
                "forward": partial(gne.solve, game, edges.alpha, tol=TOL),
                "forward and backward": partial(train_step, edges, game),
            },
            rounds=5,
        )
        seconds.append(times)
        columns[f"{arcs:,}"] = {f"{name}, in ms": f"{1000 * t:,.4g}" for name, t in times.items()}
        if arcs >= 1_000_000:
            columns[f"{arcs:,}"]["peak bytes an edge"] = f"{bytes_per_edge(edges):.0f}"
    columns["growth, 1M to 10M"] = {
        f"{name}, in ms": f"x {seconds[-1][name] / seconds[2][name]:.1f}" for name in times
    }
    table("arcs", columns)

    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for name in reversed(times):
        ax.loglog(SIZES, [row[name] for row in seconds], marker="o", label=name)
    ax.set(xlabel="arcs (10 for each player)", ylabel="seconds")
    ax.legend(frameon=False)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/scaling.png", dpi=110)


if __name__ == "__main__":
    main()
