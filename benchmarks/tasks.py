"""Whole tasks at scale: reading, fitting and design. Each runs in a process of its own."""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from memory import resident
from workload import edge_workload, random_arcs, side_by_side, table, train_step

import torchgne as gne


def measured(task: Callable[[], object]) -> tuple[float, float]:
    """Seconds, and the peak gigabytes of the whole process."""
    start = time.perf_counter()
    task()
    return time.perf_counter() - start, resident("VmHWM") / 1e9


def fit() -> dict[str, str]:
    edges = edge_workload(*random_arcs(100_000, 1_000_000))
    game = edges.game()
    seen = gne.fitting.simulate(game, edges.alpha, temperature=0.5, trials=1)
    cost = measured(partial(gne.fit_alpha, game, seen.m, progress=False))
    return _column(*cost, partial(train_step, edges, game, temperature=0.5))


def subsidy(path: str) -> dict[str, str]:
    network = gne.read_game(path, undirected=True, quiet=True)
    edges = edge_workload(network.player, network.neighbor, network.num_players)
    game = edges.game()
    cost = measured(partial(gne.design_subsidy, game, edges.alpha, 1e4, progress=False))
    return _column(*cost, partial(train_step, edges, game))


def _column(seconds: float, gigabytes: float, step: Callable[[], object]) -> dict[str, str]:
    passes = seconds / side_by_side({"step": step}, 3)["step"]
    return {
        "in forward and backward passes": f"{passes:.0f}",
        "seconds": f"{seconds:.0f}",
        "peak GB": f"{gigabytes:.1f}",
    }


def read(path: Path) -> tuple[float, float]:
    reader, before = gne.read_game, resident("VmRSS") / 1e9
    seconds, peak = measured(partial(reader, path, quiet=True))
    return seconds, peak - before


def write(folder: str, kind: str, arcs: int) -> Path:
    player, neighbor, size = random_arcs(arcs // 10, arcs)
    pairs, path = np.column_stack([player, neighbor]), Path(folder, f"{arcs}.{kind}")
    if kind == "csv":
        np.savetxt(path, pairs, "n%d,n%d,0.5", header="source,target,weight", comments="")
        return path
    nodes = "".join(f'<node id="n{k}"/>' for k in range(size))
    top = f'<graphml><graph edgedefault="directed">{nodes}'
    edge = '<edge source="n%d" target="n%d"/>'
    np.savetxt(path, pairs, edge, header=top, footer="</graph></graphml>", comments="")
    return path


def main(networks: list[str]) -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        columns = {"fit, 1M random arcs": pool.apply(fit)}
        columns |= {f"subsidy, {Path(p).name}": pool.apply(subsidy, [p]) for p in networks}
        table("task", columns)
        growth = {}
        for kind in ("csv", "graphml"):
            with tempfile.TemporaryDirectory() as folder:
                small, large = (
                    pool.apply(read, [write(folder, kind, n)]) for n in (2 * 10**5, 2 * 10**6)
                )
            growth[kind] = {
                "time": f"x {large[0] / small[0]:.1f}",
                "memory": f"x {large[1] / small[1]:.1f}",
            }
        table("reading 2M arcs over 200,000", growth)


if __name__ == "__main__":
    main(sys.argv[1:])
