"""Peak memory beyond the inputs, measured in a process of its own. It needs Linux."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
from workload import Edges, edge_workload, random_arcs, train_step


def bytes_per_edge(edges: Edges, **options: Any) -> float:
    """For building the game, solving it, and the backward pass to every input."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "inputs.pt")
        torch.save(list(edges), path)
        command = [sys.executable, __file__, str(path), json.dumps(options)]
        return float(subprocess.check_output(command)) / len(edges.player)


def resident(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert found is not None
    return 1024 * int(found[1])


if __name__ == "__main__":
    chosen = json.loads(sys.argv[2])
    # A small run first pages in PyTorch's own code, which is not the solver's memory.
    train_step(edge_workload(*random_arcs(1000, 10_000)), **chosen)
    inputs = Edges(*torch.load(sys.argv[1]))
    before = resident("VmRSS")
    train_step(inputs, **chosen)
    print(resident("VmHWM") - before)
