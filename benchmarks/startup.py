"""What a new process pays: for compiling, for loading the cache, and for the command line."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from workload import random_arcs, table

FIRST_SOLVE = """
import time, torch, torchgne as gne
r = torch.ones(2, dtype=torch.float64, requires_grad=True)
game, start = gne.Game.from_edges([0, 1], [1, 0], 0.5, 1.0, r), time.perf_counter()
total = gne.solve(game, 0.1).u.sum()
solved = time.perf_counter()
total.backward()
print(solved - start, time.perf_counter() - solved)
"""


def first_solve(cache: str) -> dict[str, str]:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    said = subprocess.check_output([sys.executable, "-c", FIRST_SOLVE], env=environment)
    names = ("first solve", "first backward pass")
    return {name: f"{float(x):.2f}" for name, x in zip(names, said.split(), strict=True)}


def python(*arguments: str) -> str:
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], capture_output=True)
        seconds.append(time.perf_counter() - start)
    return f"{statistics.median(seconds):.2f}"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table("seconds", {"after installing": first_solve(folder), "later": first_solve(folder)})
        player, neighbor, _ = random_arcs(50, 300)
        rows = (f"p{i},p{j}\n" for i, j in zip(player.tolist(), neighbor.tolist(), strict=True))
        (network := Path(folder, "network.csv")).write_text("source,target\n" + "".join(rows))
        solve = ("solve", str(network), "--beta", "2")
        command = partial(python, "-m", "torchgne")
        commands = {
            "--help": command("--help"),
            "a mistyped option": command("solve", "--bta"),
            "solve, 50 players": command(*solve),
            "the same, with a report": command(*solve, "--out", f"{folder}/out"),
            "import torch, alone": python("-c", "import torch"),
        }
    table("torchgne", {"seconds": commands})


if __name__ == "__main__":
    main()
