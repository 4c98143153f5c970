"""Classify Cora's papers with a perceptron followed by GNEConv.

    python examples/cora.py FOLDER

The folder holds ``edges.csv`` (source, target) and ``nodes.csv`` (label; split, which is train,
validation or test; and words, the numbers of a paper's words with spaces between them). Cora is by
McCallum et al. (2000) and Sen et al. (2008), and its usual split by Yang et al. (2016).
"""

import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor, nn

import torchgne as gne


class Papers(NamedTuple):
    words: Tensor
    """A sparse matrix with a row for each paper, which sums to 1."""
    edge_index: Tensor
    label: Tensor
    split: dict[str, Tensor]


def read(folder: Path) -> Papers:
    nodes, edges = pd.read_csv(folder / "nodes.csv"), pd.read_csv(folder / "edges.csv")
    used = nodes["words"].str.split().explode().astype(int)
    places = torch.stack([torch.tensor(used.index), torch.tensor(used.to_numpy())])
    shares = 1 / places[0].bincount()[places[0]]
    return Papers(
        torch.sparse_coo_tensor(places, shares, check_invariants=True).coalesce(),
        torch.tensor(edges[["source", "target"]].to_numpy().T).contiguous(),
        torch.tensor(nodes["label"].to_numpy()),
        {
            name: torch.tensor(list(nodes["split"] == name))
            for name in ("train", "validation", "test")
        },
    )


def drop_words(words: Tensor, share: float, training: bool) -> Tensor:
    """Dropout for a sparse matrix."""
    kept = words.clone()
    nn.functional.dropout(kept.values(), share, training, inplace=True)
    return kept


class Classifier(nn.Module):
    """Predict each paper's class from its words, and then propagate the predictions."""

    def __init__(self, words: int, classes: int, propagate: nn.Module) -> None:
        super().__init__()
        self.perceptron = nn.Sequential(
            nn.Linear(words, 64), nn.ReLU(), nn.Dropout(0.5), nn.Linear(64, classes)
        )
        self.propagate = propagate

    def forward(self, words: Tensor, edge_index: Tensor) -> Tensor:
        return self.propagate(self.perceptron(drop_words(words, 0.5, self.training)), edge_index)


def train(model: nn.Module, papers: Papers, epochs: int = 100, lr: float = 0.01) -> float:
    """The accuracy on the test papers, when that on the validation papers was best."""
    optimizer = torch.optim.Adam(model.parameters(), lr=lr, weight_decay=5e-4)
    known, history = papers.split["train"], []
    for epoch in range(1, epochs + 1):
        optimizer.zero_grad()
        scores = model.train()(papers.words, papers.edge_index)
        nn.functional.cross_entropy(scores[known], papers.label[known]).backward()
        optimizer.step()
        if epoch % 10 == 0:
            with torch.no_grad():
                right = model.eval()(papers.words, papers.edge_index).argmax(1) == papers.label
            history.append(
                {name: right[rows].float().mean() for name, rows in papers.split.items()}
            )
    return float(max(history, key=lambda accuracy: accuracy["validation"])["test"])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    torch.manual_seed(0)
    papers = read(Path(sys.argv[1]))
    conv = gne.nn.GNEConv(coupling=0.9, watch=0.5, sweeps=10)
    model = Classifier(papers.words.shape[1], int(papers.label.max()) + 1, conv)
    print(f"accuracy on the test papers: {train(model, papers):.1%}")
