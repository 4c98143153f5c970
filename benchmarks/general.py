"""What a default, bounds and signs cost beside the paper's game, on a million random arcs."""

import subprocess
import sys
from functools import partial
from typing import Any

import torch
from memory import resident
from workload import TOL, Edges, edge_workload, random_arcs, side_by_side, table

import torchgne as gne

KINDS = ("plain", "bounds", "trust", "negative r", "negative influence")
RULES: dict[str, dict[str, float]] = {
    "price": {},
    "budget of 3": {"beta": 3},
    "temperature 0.3": {"temperature": 0.3},
}


def changes(kind: str, edges: Edges) -> dict[str, Any]:
    """The arguments of ``replace`` for this kind of game. Half of the signs are flipped."""

    def flipped(values: torch.Tensor) -> torch.Tensor:
        return values * torch.randn_like(values).sign()

    torch.manual_seed(0)
    if kind == "negative r":
        return {"r": flipped(edges.r), "signed": True}
    if kind == "negative influence":
        return {"influence": flipped(edges.influence), "lower": 0.0, "signed": True}
    return {"plain": {}, "bounds": {"lower": 1.3, "upper": 2.2}, "trust": {"default": 5.0}}[kind]


def step(game: gne.Game, alpha: torch.Tensor, **rule: Any) -> None:
    leaves = {name: getattr(game, name).detach().requires_grad_() for name in ("influence", "r")}
    eq = gne.solve(game.replace(**leaves), None if "beta" in rule else alpha, tol=TOL, **rule)
    (eq.u.square().sum() + eq.m.sum()).backward()


def peak_memory(kind: str) -> int:
    """Bytes beyond the inputs, for building the game and one step at a price."""
    for arcs in (10_000, 1_000_000):  # The small run pages in the libraries.
        edges = edge_workload(*random_arcs(arcs // 10, arcs))
        changed = changes(kind, edges)
        with open("/proc/self/clear_refs", "w") as peak:
            peak.write("5")
        before = resident("VmRSS")
        step(edges.game().replace(**changed), edges.alpha)
    return resident("VmHWM") - before


def main() -> None:
    edges, columns = edge_workload(*random_arcs(100_000, 1_000_000)), {}
    plain = edges.game()
    games = {kind: plain.replace(**changes(kind, edges)) for kind in KINDS}
    for name, rule in RULES.items():
        work = {kind: partial(step, game, edges.alpha, **rule) for kind, game in games.items()}
        columns[name] = side_by_side(work, rounds=3)
    run = partial(subprocess.check_output, text=True)
    columns["memory"] = {kind: float(run([sys.executable, __file__, kind])) for kind in KINDS}
    ratios = {
        name: {kind: f"{column[kind] / column['plain']:.1f}" for kind in KINDS[1:]}
        for name, column in columns.items()
    }
    table("times the plain game", ratios)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(peak_memory(sys.argv[1]))
    else:
        main()
