"""100M arcs, once: building the game, solving it, and the backward pass. It takes about 12 GB."""

import sys
import time
from pathlib import Path

import torch
from memory import resident
from workload import TOL, edge_workload, random_arcs, table, train_step

import torchgne as gne

DEGREE = 10


def distinct_arcs(arcs: int) -> tuple[torch.Tensor, torch.Tensor, int]:
    """In random order. Each of a player's neighbors lies in another tenth of the network."""
    torch.manual_seed(0)
    players, order = arcs // DEGREE, torch.randperm(arcs)
    player, band = order // DEGREE, players // DEGREE - 1
    offset = order.remainder_(DEGREE).mul_(band).add_(torch.randint(1, band + 1, (arcs,)))
    return player, offset.add_(player).remainder_(players), players


def main(arcs: int = 100_000_000) -> None:
    train_step(edge_workload(*random_arcs(1000, 10_000)))
    edges = edge_workload(*distinct_arcs(arcs))
    influence, cost, r, alpha = (x.requires_grad_() for x in edges[2:])
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before, clock = resident("VmRSS"), [time.perf_counter()]
    game = gne.Game.from_edges(edges.player, edges.neighbor, influence, cost, r)
    clock.append(time.perf_counter())
    eq = gne.solve(game, alpha, tol=TOL)
    clock.append(time.perf_counter())
    (eq.u.square().sum() + eq.m.sum()).backward()
    clock.append(time.perf_counter())
    steps = zip(
        ("building", "forward, with the topology", "backward"), clock, clock[1:], strict=False
    )
    rows = {f"{name}, in s": f"{end - start:.1f}" for name, start, end in steps}
    rows["peak GB, with the inputs"] = f"{resident('VmHWM') / 1e9:.1f}"
    rows["bytes an edge beyond them"] = f"{(resident('VmHWM') - before) / arcs:.0f}"
    table("arcs", {f"{arcs:,}": rows})


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
