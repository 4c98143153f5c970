"""GNEConv on Cora against PyTorch Geometric's layers, and the error of ``sweeps=`` there.

python benchmarks/cora.py FOLDER [accuracy] [sweeps]

examples/cora.py describes the folder. The rivals have their papers' sizes, and nothing is tuned.
"""

import runpy
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.nn import APPNP, GATConv, GCNConv
from workload import table

import torchgne as gne

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "cora.py"))
WORDS, CLASSES, SEEDS = 1433, 7, 3
classifier = partial(EXAMPLE["Classifier"], WORDS, CLASSES)


class TwoLayers(nn.Module):
    def __init__(self, first: nn.Module, activation: nn.Module, second: nn.Module, drop: float):
        super().__init__()
        self.first, self.second, self.drop = first, second, drop
        self.between = nn.Sequential(activation, nn.Dropout(drop))

    def forward(self, words: Tensor, edge_index: Tensor) -> Tensor:
        hidden = self.first(EXAMPLE["drop_words"](words, self.drop, self.training), edge_index)
        return self.second(self.between(hidden), edge_index)


MODELS: dict[str, Callable[[], nn.Module]] = {
    "GCN": lambda: TwoLayers(
        GCNConv(WORDS, 16, cached=True), nn.ReLU(), GCNConv(16, CLASSES, cached=True), 0.5
    ),
    "GAT": lambda: TwoLayers(
        GATConv(WORDS, 8, heads=8, dropout=0.6), nn.ELU(), GATConv(64, CLASSES, dropout=0.6), 0.6
    ),
    "APPNP": lambda: classifier(APPNP(10, 0.1, cached=True)),
    "watch=0.5": lambda: classifier(gne.nn.GNEConv(watch=0.5)),
    "watch=0.5, sweeps=10": lambda: classifier(gne.nn.GNEConv(watch=0.5, sweeps=10)),
}


def with_random_edges(papers: Any) -> Any:
    """As many again, in both directions and after the real ones."""
    added = torch.randint(len(papers.label), (2, papers.edge_index.shape[1] // 2))
    return papers._replace(edge_index=torch.cat([papers.edge_index, added, added.flip(0)], 1))


@torch.no_grad()
def attention_by_kind(model: Any, papers: Any) -> list[float]:
    """The mean attention on the real edges and on the random ones."""
    x = model.eval().perceptron(papers.words)
    attention = model.propagate(x, papers.edge_index, return_attention_weights=True)[1][1]
    return [float(half.mean()) for half in attention.chunk(2)]


def accuracy(clean: Any) -> None:
    for build in MODELS.values():
        EXAMPLE["train"](build(), clean, epochs=10)  # Compiling is not timed.
    found: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(SEEDS):
        torch.manual_seed(seed)
        for graph, papers in {"clean": clean, "noisy": with_random_edges(clean)}.items():
            for name, build in MODELS.items():
                torch.manual_seed(seed)
                model, start = build(), time.process_time()
                score = 100 * EXAMPLE["train"](model, papers)
                seconds = time.process_time() - start
                found[name][f"{graph} time"].append(seconds)
                found[name][graph].append(score)
                if graph == "noisy" and name.startswith("watch"):
                    found[name]["attention"].append(attention_by_kind(model, papers))
                print(
                    f"seed {seed}, {graph}, {name}: {score:.1f} in {seconds:.1f} s", file=sys.stderr
                )
    table("Cora", {name: summary(runs, found["APPNP"]) for name, runs in found.items()})


def summary(runs: dict[str, list[Any]], appnp: dict[str, list[Any]]) -> dict[str, str]:
    column = {}
    for graph in ("clean", "noisy"):
        scores, seconds = runs[graph], f"{graph} time"
        column[f"accuracy, {graph}"] = f"{np.mean(scores):.1f} ± {np.std(scores, ddof=1):.1f}"
        column[f"time over APPNP's, {graph}"] = f"{sum(runs[seconds]) / sum(appnp[seconds]):.1f}"
    shares = np.mean(runs["attention"], 0) if runs["attention"] else ()
    return column | {"attention, real and random": ", ".join(f"{m:.2f}" for m in shares)}


def sweeps(papers: Any) -> None:
    """Against a solve to 1e-10, for a trained model's features and the gradient of its loss."""
    torch.manual_seed(0)
    model = MODELS["APPNP"]()
    EXAMPLE["train"](model, papers)
    x = model.eval().perceptron(papers.words).detach().double().T.requires_grad_()
    neighbor, player = papers.edge_index
    degree, known = player.bincount().double(), papers.split["train"]
    weights = ((degree[player] + 1) * (degree[neighbor] + 1)).rsqrt()

    def outcome(coupling: float, **options: Any) -> tuple[Tensor, Tensor]:
        # The game of GNEConv, which has no choice of backend.
        own = (coupling * weights, 1 - coupling / (degree + 1), (1 - coupling) * x)
        game = gne.Game.from_edges(player, neighbor, *own, default=x, signed=True)
        u = gne.solve(game, beta=degree / 2, **options).u
        loss = nn.functional.cross_entropy(u.T[known], papers.label[known])
        return u.detach(), torch.autograd.grad(loss, x)[0]

    for coupling in (0.5, 0.9):
        exact, columns = outcome(coupling, tol=1e-10), defaultdict(dict)
        for count in (5, 10, 20, 40):
            for backend in ("numba", "torch"):
                found = outcome(coupling, sweeps=count, backend=backend)
                for what, a, b in zip(("u", "gradient"), found, exact, strict=True):
                    error = (a - b).norm() / b.norm()
                    columns[f"{count} sweeps"][f"{what}, {backend}"] = f"{error:.1e}"
        table(f"relative error at a coupling of {coupling}", columns)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    torch.set_num_threads(1)
    for part in sys.argv[2:] or ("accuracy", "sweeps"):
        {"accuracy": accuracy, "sweeps": sweeps}[part](EXAMPLE["read"](Path(sys.argv[1])))
