"""The unrolled method: against its depth, against release 0.1, and compiled against eager.

python benchmarks/unrolled.py [depths] [release] [compiled]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from memory import bytes_per_edge
from workload import (
    Edges,
    dense_workload,
    edge_workload,
    random_arcs,
    relative_error,
    side_by_side,
    table,
    train_step,
)

import torchgne as gne

RELEASE = "7f4ad00"
TO_TOLERANCE = {"method": "unrolled", "tol": 1e-8}
BLOCK = {"method": "unrolled", "depth": 1, "proximal": "point"}


def workload(arcs: int) -> Edges:
    return edge_workload(*random_arcs(arcs // 10, arcs))


def depths() -> None:
    settings: dict[str, dict[str, Any]] = {"implicit": {}}
    for step in ("gradient", "point"):
        chosen = {"method": "unrolled", "proximal": step}
        settings |= {f"{step}, depth {k}": chosen | {"depth": k} for k in (10, 20, 40)}
        settings[f"{step}, to 1e-8"] = chosen | TO_TOLERANCE
    for arcs in (300, 100_000):
        table(f"{arcs:,} arcs", against_implicit(workload(arcs), settings))


def against_implicit(edges: Edges, settings: dict[str, dict[str, Any]]) -> dict[str, Any]:
    game = edges.game()
    exact_u, exact = gne.solve(game, edges.alpha, tol=1e-12).u, train_step(edges, game, tol=1e-12)
    work = {name: partial(train_step, edges, game, **chosen) for name, chosen in settings.items()}
    times, columns = side_by_side(work, rounds=1), {}
    for name, chosen in settings.items():
        eq = gne.solve(game, edges.alpha, **chosen)
        errors = [(a - b).norm() / b.norm() for a, b in zip(work[name](), exact, strict=True)]
        columns[name] = {
            "time, over implicit": f"{times[name] / times['implicit']:.1f}",
            "rounds or sweeps": f"{eq.iterations}",
            "largest error in u": f"{(eq.u / exact_u - 1).abs().max():.0e}",
            "error in the worst input's gradient": f"{max(errors):.0e}",
        }
        if len(edges.player) >= 100_000:
            columns[name]["peak bytes an edge"] = f"{bytes_per_edge(edges, **chosen):,.0f}"
    return columns


def release() -> None:
    """Each side runs in a process of its own. The release comes from this repository's history."""
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", root, "archive", RELEASE, "torchgne"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        old, new = (
            json.loads(
                subprocess.check_output(
                    [sys.executable, __file__, "--one-side"], env=os.environ | {"PYTHONPATH": path}
                )
            )
            for path in (folder, str(root))
        )
    table(
        "100,000 arcs, to 1e-8",
        {
            name: {
                "processor seconds, forward and backward": f"{side['seconds']:.2f}",
                "times faster": f"{old['seconds'] / side['seconds']:.1f}",
                "peak bytes an edge": f"{side['bytes']:,.0f}",
            }
            for name, side in ((RELEASE, old), ("this tree", new))
        },
    )


def one_side() -> None:
    edges = workload(100_000)
    game = edges.game()
    train_step(edges, game, method="unrolled", depth=1)  # The release imports more on first use.
    start = time.process_time()
    train_step(edges, game, **TO_TOLERANCE)
    seconds = time.process_time() - start
    print(json.dumps({"seconds": seconds, "bytes": bytes_per_edge(edges, **TO_TOLERANCE)}))


def compiled() -> None:
    """With the default backend, which needs a C++ compiler."""
    R, r, alpha = dense_workload(32, 64)
    edges = workload(10_000)
    games = {"64 dense games of 32": (gne.Game(R, r), alpha)}
    games["10,000 arcs"] = (edges.game(), edges.alpha)
    table("depth 1, point steps", {name: compare(*inputs) for name, inputs in games.items()})


def compare(game: gne.Game, alpha: torch.Tensor) -> dict[str, str]:
    layer, leaf = gne.GNELayer(**BLOCK), alpha.clone().requires_grad_()

    def loss(alpha: torch.Tensor) -> torch.Tensor:
        eq = layer(game, alpha)
        return eq.u.square().sum() + eq.m.sum()

    def forward(function: Any) -> None:
        function(leaf)

    def gradient(function: Any) -> torch.Tensor:
        return torch.autograd.grad(function(leaf), leaf)[0]

    torch.compiler.reset()
    whole, start = torch.compile(loss, fullgraph=True), time.perf_counter()
    error = relative_error(gradient(whole), gradient(loss))
    column = {"seconds to compile": f"{time.perf_counter() - start:.0f}"}
    for name, run in (("forward", forward), ("forward and backward", gradient)):
        times = side_by_side({"eager": partial(run, loss), "compiled": partial(run, whole)})
        column[f"times faster, {name}"] = f"{times['eager'] / times['compiled']:.1f}"
    return column | {"difference in the gradient": f"{error:.0e}"}


if __name__ == "__main__":
    parts = {"depths": depths, "release": release, "compiled": compiled, "--one-side": one_side}
    for part in sys.argv[1:] or ("depths", "release", "compiled"):
        parts[part]()
