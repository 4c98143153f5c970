"""One graph on two ranks against one process: time, memory and traffic. It needs Linux.

    python benchmarks/sharding.py [arcs]

Each process has one thread, and builds the game, solves it and takes every gradient. Memory is its
peak beyond the libraries, and so includes its inputs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist
from memory import resident
from workload import TOL, Edges, edge_workload, random_arcs, table

import torchgne as gne

RANKS, DEGREE = 2, 10


def part_of(edges: Edges, rank: int, ranks: int) -> Edges:
    first, last = (len(edges.r) * k // ranks for k in (rank, rank + 1))
    own = (edges.player >= first) & (edges.player < last)
    return Edges(*(x[own] for x in edges[:3]), *(x[first:last].clone() for x in edges[3:]))


def step(edges: Edges) -> gne.Equilibrium:
    influence, cost, r, alpha = (x.requires_grad_() for x in edges[2:])
    game = gne.Game.from_edges(*edges[:2], influence, cost, r, group=dist.group.WORLD)
    eq = gne.solve(game, alpha, tol=TOL)
    (eq.u.square().sum() + eq.m.sum()).backward()
    return eq


def measure(folder: Path, rank: int, ranks: int) -> dict[str, float]:
    if ranks > 1:
        store = dist.FileStore(str(folder / "store"), ranks)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=ranks)
    # A small run first pages in the libraries' own code.
    step(part_of(edge_workload(*random_arcs(1000, 10_000)), rank, ranks))
    messages, exchange = [], dist.all_to_all_single

    def counted(result, values, received, sent, group):
        messages.append(values.nbytes - values[: sent[rank]].nbytes)
        exchange(result, values, received, sent, group)

    dist.all_to_all_single = counted
    libraries = resident("VmRSS")
    edges = Edges(*torch.load(folder / f"{rank} of {ranks}.pt"))
    processor, wall = time.process_time(), time.perf_counter()
    eq = step(edges)
    large = sorted(size for size in messages if size > 1000) or [0]
    return {
        "processor seconds": time.process_time() - processor,
        "wall seconds": time.perf_counter() - wall,
        "peak MB": (resident("VmHWM") - libraries) / 1e6,
        "best responses": int(eq.iterations),
        "MB sent for a sweep": large[len(large) // 2] / 1e6,
        "MB sent in all": sum(messages) / 1e6,
        "messages": len(messages),
    }


def launch(folder: str, ranks: int) -> dict[str, str]:
    """Each figure of the rank for which it is largest."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    commands = [[sys.executable, __file__, folder, str(k), str(ranks)] for k in range(ranks)]
    runs = [subprocess.Popen(c, env=environment, stdout=subprocess.PIPE) for c in commands]
    found = [json.loads(run.communicate()[0]) for run in runs]
    return {name: f"{max(each[name] for each in found):.4g}" for name in found[0]}


def main(arcs: int = 10_000_000) -> None:
    edges = edge_workload(*random_arcs(arcs // DEGREE, arcs))
    with tempfile.TemporaryDirectory() as folder:
        for rank, ranks in [(0, 1), *((k, RANKS) for k in range(RANKS))]:
            torch.save(list(part_of(edges, rank, ranks)), Path(folder, f"{rank} of {ranks}.pt"))
        columns = {
            "one process": launch(folder, 1),
            f"each of {RANKS} ranks": launch(folder, RANKS),
        }
    table(f"{arcs:,} arcs", columns)


if __name__ == "__main__":
    if len(sys.argv) == 4:
        print(json.dumps(measure(Path(sys.argv[1]), *map(int, sys.argv[2:]))))
    else:
        main(*map(int, sys.argv[1:]))
