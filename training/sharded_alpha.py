"""One graph over several processes: learn a shared price of attention from investment.

    torchrun --nproc-per-node 2 training/sharded_alpha.py edges.txt.gz --undirected

Each line of the file holds a player and a neighbor, as whole numbers. Every rank streams through it
and keeps the rows of its own players. The investment is simulated at --true-alpha, which training
should find again. Without torchrun, one process does the same on the whole graph.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch
import torch.distributed as dist
from torch import Tensor, nn

import torchgne as gne

LINES_AT_ONCE = 1_000_000


def read_arcs(path: Path, undirected: bool) -> Iterator[Tensor]:
    """The file in pieces of shape ``[arcs, 2]``."""
    layout = {"sep": r"\s+", "header": None, "usecols": [0, 1], "comment": "#", "dtype": "int64"}
    with pd.read_csv(path, chunksize=LINES_AT_ONCE, **layout) as pieces:
        for piece in pieces:
            arcs = torch.tensor(piece.to_numpy())
            yield torch.cat([arcs, arcs.flip(1)]) if undirected else arcs


def read_own_part(path: Path, undirected: bool) -> gne.Game:
    players = 1 + max(int(arcs.max()) for arcs in read_arcs(path, undirected))
    own = gne.training.shard(players)
    pieces = read_arcs(path, undirected)
    kept = [arcs[(arcs[:, 0] >= own.start) & (arcs[:, 0] < own.stop)] for arcs in pieces]
    player, neighbor = torch.cat(kept).T.contiguous()
    # WORLD is None in a lone process, which then gets an ordinary game.
    return gne.Game.from_edges(
        player, neighbor, num_players=own.stop - own.start, scale="row", group=dist.group.WORLD
    )


class SharedPrice(nn.Module):
    def __init__(self, alpha: float, temperature: float) -> None:
        super().__init__()
        self.log_alpha = nn.Parameter(torch.tensor(alpha, dtype=torch.float64).log())
        self.layer = gne.GNELayer(temperature=temperature)

    def forward(self, game: gne.Game) -> Tensor:
        return self.layer(game, self.log_alpha.exp()).u


def mean_over_ranks(value: Tensor) -> Tensor:
    if not dist.is_initialized():
        return value
    total = value.detach().clone()
    dist.all_reduce(total)
    return total / dist.get_world_size()


def train(options: argparse.Namespace) -> dict[str, float]:
    game = read_own_part(options.edges, options.undirected)
    observed = gne.solve(game, options.true_alpha, temperature=options.temperature).u
    price = SharedPrice(options.start, options.temperature)
    model = nn.parallel.DistributedDataParallel(price) if dist.is_initialized() else price
    optimizer = torch.optim.LBFGS(
        price.parameters(), max_iter=options.steps, line_search_fn="strong_wolfe"
    )
    share, losses = mean_over_ranks(torch.tensor(float(game.num_players))), []

    def closure() -> Tensor:
        # DDP averages the ranks' gradients, which makes this the mean over all players.
        optimizer.zero_grad()
        loss = (model(game) / observed).log().square().sum() / share
        loss.backward()
        # The line search branches on the loss, so every rank must see the same.
        losses.append(mean_over_ranks(loss).detach())
        return losses[-1]

    optimizer.step(closure)
    return {
        "alpha": price.log_alpha.exp().item(),
        "first loss": losses[0].item(),
        "last loss": losses[-1].item(),
        "solves": len(losses),
    }


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("edges", type=Path)
parser.add_argument("--undirected", action="store_true", help="each line stands for both arcs")
parser.add_argument("--true-alpha", type=float, default=0.2)
parser.add_argument("--start", type=float, default=0.5)
parser.add_argument("--temperature", type=float, default=0.3)
parser.add_argument("--steps", type=int, default=20)

if __name__ == "__main__":
    with gne.training.process_group() as joined:
        result = train(parser.parse_args())
        if not joined or dist.get_rank() == 0:
            print(json.dumps(result))
