"""A network that predicts r and alpha for the layer, against a graph network without the layer.

    python training/embed.py --log-dir runs/embed
    torchrun --nproc-per-node 2 training/embed.py --checkpoint-dir runs/checkpoints

The data are simulated from this model, which favors the network that contains it.
"""

import argparse
import json
from functools import partial
from pathlib import Path

import torch
from simulated import random_game
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy

import torchgne as gne

FEATURES, DEGREE, TEMPERATURE, NOISE = 4, 8, 0.4, 0.05


def observe(players: int, seed: int, coupling: float = 0.7) -> dict:
    """A graph with features, its observed behaviour, and the equilibrium behind that."""
    game = random_game(players, DEGREE, seed, coupling)
    generator = torch.Generator().manual_seed(10**6 + seed)
    x = torch.randn(players, FEATURES, generator=generator, dtype=torch.float64)
    r = game.cost * (0.5 * x[:, 0].tanh() + 0.2 * x[:, 1] * x[:, 2].tanh()).exp()
    alpha = 0.5 * (0.6 * x[:, 1].sin() - 0.4 * x[:, 3]).exp()
    seen = gne.fitting.simulate(
        game.replace(r=r),
        alpha,
        temperature=TEMPERATURE,
        trials=1,
        investment_noise=NOISE,
        seed=seed,
    )
    truth = {"true_u": seen.equilibrium.u, "true_m": seen.equilibrium.m}
    return {"game": game.replace(r=game.cost), "x": x, "u": seen.u, "m": seen.m, **truth}


def perceptron(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, outputs))


class WithLayer(nn.Module):
    def __init__(self, width: int = 42) -> None:
        super().__init__()
        self.traits = nn.Sequential(
            nn.Linear(FEATURES, width), nn.SiLU(), perceptron(width, width, 2)
        )
        self.log_temperature = nn.Parameter(torch.zeros(()))

    def forward(self, game: gne.Game, x: Tensor) -> tuple[Tensor, Tensor]:
        returns, alpha = self.traits(x).exp().unbind(-1)
        eq = gne.solve(
            game.replace(r=game.cost * returns), alpha, temperature=self.log_temperature.exp()
        )
        return eq.u, eq.m


class GraphNetwork(nn.Module):
    """Three rounds of messages, weighted by influence over cost as the game weights them."""

    def __init__(self, width: int = 12) -> None:
        super().__init__()
        self.embed = nn.Linear(FEATURES + 2, width)
        self.updates = nn.ModuleList(perceptron(2 * width, width, width) for _ in range(3))
        self.investment, self.attention = (
            perceptron(width, width, 1),
            perceptron(2 * width + 1, width, 1),
        )

    def forward(self, game: gne.Game, x: Tensor) -> tuple[Tensor, Tensor]:
        player, neighbor = game.player, game.neighbor
        weight = (game.influence / game.cost[player])[:, None]
        coupling = gne.analysis.check_assumption(game).coupling
        h = self.embed(torch.column_stack([x, game.cost.log() - 2, coupling]))
        for update in self.updates:
            incoming = torch.zeros_like(h).index_add(0, player, weight * h[neighbor])
            h = h + update(torch.cat([h, incoming], 1))
        pairs = torch.column_stack([h[player], h[neighbor], game.influence.log()])
        return self.investment(h).flatten().exp(), self.attention(pairs).flatten().sigmoid()


def negative_log_likelihood(model: nn.Module, data: dict, players: int) -> Tensor:
    """The loss on these graphs, divided by the players of the whole training set."""
    u, m = model(data["game"], data["x"])
    of_u = ((u / data["u"]).log() / NOISE).square().sum() / 2
    return (of_u + binary_cross_entropy(m, data["m"], reduction="sum")) / players


def scores(u: Tensor, m: Tensor, data: dict) -> dict[str, float]:
    return {
        "error in log u": float((u / data["true_u"]).log().square().mean().sqrt()),
        "log loss of m": float(binary_cross_entropy(m, data["m"])),
    }


def main(options: argparse.Namespace, distributed: bool) -> None:
    own = range(options.graphs)[gne.training.shard(options.graphs)]
    training = gne.collate([observe(options.players, seed) for seed in own])
    held_out = {
        name: gne.collate([observe(size, 1000 + k, coupling) for k in range(3)])
        for name, size, coupling in [
            ("10 times larger", 10 * options.players, 0.7),
            ("larger, and coupling 0.85 for 0.7", 10 * options.players, 0.85),
        ]
    }
    results: dict[str, dict] = {
        "truth": {name: scores(d["true_u"], d["true_m"], d) for name, d in held_out.items()}
    }
    for kind in (WithLayer, GraphNetwork):
        torch.manual_seed(options.seed)
        model, label = kind().double(), kind.__name__
        trained = gne.training.train(
            model,
            partial(negative_log_likelihood, model, training, options.graphs * options.players),
            steps=options.steps,
            seed=options.seed,
            log_dir=options.log_dir / label,
            checkpoint=options.checkpoint_dir and options.checkpoint_dir / f"{label}.pt",
            distributed=distributed,
        )
        with torch.no_grad():
            tests = {name: scores(*model(d["game"], d["x"]), d) for name, d in held_out.items()}
        size = sum(parameter.numel() for parameter in model.parameters())
        results[label] = {"parameters": size, "training loss": trained.loss, **tests}
    if own.start == 0:
        print(json.dumps(results, indent=2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", type=int, default=40)
    parser.add_argument("--players", type=int, default=40)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log-dir", type=Path, default=Path("runs/embed"))
    parser.add_argument("--checkpoint-dir", type=Path)
    with gne.training.process_group() as joined:
        main(parser.parse_args(), joined)
