"""The unrolled method against its depth, beside the implicit one."""

from functools import partial
from typing import Any

from memory import bytes_per_edge
from workload import edge_workload, random_arcs, side_by_side, table, train_step

import torchgne as gne


def measure(arcs: int, settings: dict[str, dict[str, Any]]) -> None:
    edges = edge_workload(*random_arcs(arcs // 10, arcs))
    game = edges.game()
    exact_u, exact = (
        gne.solve(game, edges.alpha, tol=1e-12).u,
        train_step(edges, game, tol=1e-12)[2],
    )
    work = {name: partial(train_step, edges, game, **chosen) for name, chosen in settings.items()}
    times, columns = side_by_side(work, rounds=1), {}
    for name, chosen in settings.items():
        eq = gne.solve(game, edges.alpha, **chosen)
        columns[name] = {
            "time, over implicit": f"{times[name] / times['implicit']:.1f}",
            "rounds or sweeps": f"{eq.iterations}",
            "largest error in u": f"{(eq.u / exact_u - 1).abs().max():.0e}",
            "error in the gradient": f"{(work[name]()[2] - exact).norm() / exact.norm():.0e}",
        }
        if arcs >= 100_000:
            columns[name]["peak bytes an edge"] = f"{bytes_per_edge(edges, **chosen):,.0f}"
    table(f"{arcs:,} arcs", columns)


def main() -> None:
    settings: dict[str, dict[str, Any]] = {"implicit": {}}
    settings |= {f"depth {k}": {"method": "unrolled", "depth": k} for k in (5, 10, 20, 40, 80)}
    settings["to tol = 1e-8"] = {"method": "unrolled", "tol": 1e-8}
    measure(300, settings)
    measure(100_000, settings)


if __name__ == "__main__":
    main()
