"""Train on PyTorch Geometric's batches of graphs of different sizes.

A graph convolution predicts each player's return, and the layer turns returns into investment.
The data are simulated. It needs ``pip install torch-geometric``.
"""

import networkx as nx
import torch
from torch import Tensor, nn
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GraphConv
from torch_geometric.utils import from_networkx

import torchgne as gne

ALPHA, TEMPERATURE, COST = 0.05, 0.3, 6.0


def observed(seed: int) -> Data:
    """A small-world graph with features ``x``, and the investment ``y`` that they lead to."""
    graph = nx.watts_strogatz_graph(8 + seed % 9, 4, 0.2, seed)
    data = from_networkx(graph)
    data.x, data.weight = torch.randn(len(graph), 2), 0.5 + torch.rand(data.num_edges) / 2
    returns = COST * (0.4 * data.x[:, 0] - 0.2 * data.x[:, 1]).exp()
    game = gne.interop.from_pyg(data, cost=COST, r=returns)
    data.y = gne.solve(game, ALPHA, temperature=TEMPERATURE).u
    return data


class Investment(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.convolution = GraphConv(2, 1, aggr="mean")
        self.layer = gne.GNELayer(temperature=TEMPERATURE, throw=False)

    def forward(self, batch: Batch) -> gne.Equilibrium:
        returns = COST * self.convolution(batch.x, batch.edge_index).squeeze(-1).exp()
        return self.layer(gne.interop.from_pyg(batch, cost=COST, r=returns), ALPHA)


def squared_error(model: Investment, batch: Batch) -> Tensor:
    """In log u. A graph that fails is left out, and spoils no other."""
    eq = model(batch)
    solved = eq.converged[batch.batch]
    return (eq.u[solved] / batch.y[solved]).log().square().mean()


def main() -> tuple[float, float]:
    torch.manual_seed(0)
    graphs = [observed(seed) for seed in range(32)]
    model, unseen = Investment(), Batch.from_data_list(graphs[24:])
    before = squared_error(model, unseen).sqrt().item()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.15, momentum=0.5)
    for _ in range(12):
        for batch in DataLoader(graphs[:24], batch_size=6, shuffle=True):
            optimizer.zero_grad()
            squared_error(model, batch).backward()
            optimizer.step()
    after = squared_error(model, unseen).sqrt().item()
    print(f"held-out error in log u: {before:.4f} before training, {after:.4f} after")
    return before, after


if __name__ == "__main__":
    main()
