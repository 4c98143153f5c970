"""The cheapest tipping subsidy, against the best of three rules of thumb.

    python benchmarks/tipping.py
    python benchmarks/tipping.py --uniform-only --sizes -- tech-RL-caida.edges.gz

The rules: the same for all; in proportion to degree; and less for all, raised again and again for
whoever stays in the trap. Each is scaled until it only just tips. Spending is the sum of squares.
In the largest networks the last two take a quarter of an hour, which --uniform-only saves.
"""

import argparse
import time
from collections.abc import Iterator

import networkx as nx
import torch

import torchgne as gne

ALPHA, SCALING = 1.5, {"scale": "row", "coupling": 0.85}
SHARES, RAISE = (0.1, 0.25, 0.5, 0.75), 1.1  # Of the uniform subsidy; of a top-up.
HALVINGS = 12


class Rules:
    def __init__(self, game: gne.Game):
        self.game, self.trap = game, gne.analysis.find_trap(game, ALPHA)

    def left_behind(self, subsidy: torch.Tensor, way: float = 1.0) -> torch.Tensor:
        """Who ends short of this share of the way up, once the subsidy is withdrawn."""
        paid = gne.solve(self.game.replace(r=self.game.r + subsidy), ALPHA, throw=False)
        after = gne.solve(self.game, ALPHA, init=paid.u, throw=False)
        return after.u < self.trap.least.u.lerp(self.trap.greatest.u, way) * (1 - 1e-6)

    def just_enough(self, shape: torch.Tensor) -> torch.Tensor:
        fails, tips = 0.0, 1.0
        while self.left_behind(tips * shape).any():
            fails, tips = tips, 2 * tips
        for _ in range(HALVINGS):
            middle = (fails + tips) / 2
            short = self.left_behind(middle * shape).any()
            fails, tips = (middle, tips) if short else (fails, middle)
        return tips * shape

    def topped_up(self, subsidy: torch.Tensor) -> torch.Tensor:
        # One straggler keeps all others a little short, so the furthest behind come first.
        for way in (0.5, 1.0):
            while (left := self.left_behind(subsidy, way)).any():
                subsidy = torch.where(left, RAISE * subsidy, subsidy)
        return self.just_enough(subsidy)

    def spends(self, uniform_only: bool = False) -> list[float]:
        degree = torch.bincount(self.game.neighbor, minlength=self.game.num_players).double()
        uniform = self.just_enough(torch.ones_like(degree))
        if uniform_only:
            return [spend(uniform)]
        topped = min(spend(self.topped_up(share * uniform)) for share in SHARES)
        return [spend(uniform), spend(self.just_enough(degree)), topped]


def spend(subsidy: torch.Tensor) -> float:
    return float(subsidy.square().sum())


def games(sizes: list[int], seeds: list[int], paths: list[str]) -> Iterator[tuple[str, gne.Game]]:
    for size in sizes:
        for seed in seeds:
            graphs = {
                "scale-free": nx.dual_barabasi_albert_graph(size, 1, 3, 0.6, seed=seed),
                "geometric": nx.random_geometric_graph(size, (2 / size) ** 0.5, seed=seed),
            }
            for name, graph in graphs.items():
                yield (
                    f"{name}, seed {seed}",
                    gne.Game.from_networkx(nx.Graph(graph.edges), **SCALING),
                )
    for path in paths:
        yield path, gne.read_game(path, undirected=True, quiet=True, **SCALING)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*")
    parser.add_argument("--sizes", type=int, nargs="*", default=[40, 1000, 8000])
    parser.add_argument("--seeds", type=int, nargs="*", default=[10])
    parser.add_argument("--work", type=float, default=1.0)
    parser.add_argument("--uniform-only", action="store_true")
    arguments = parser.parse_args()
    print("players | ours | our first answer | uniform | degree | topped up | ours / best rule")
    for name, game in games(arguments.sizes, arguments.seeds, arguments.networks):
        start, first = time.process_time(), []
        tip = gne.design.tipping_subsidy(
            game,
            ALPHA,
            work=arguments.work,
            on_first=lambda tip, first=first: first.extend([tip.spent, time.process_time()]),
        )
        seconds = time.process_time() - start
        if not tip.spent:
            print(f"{game.num_players:7} has no trap  {name}")
            continue
        rules = Rules(game)
        theirs = rules.spends(arguments.uniform_only)
        assert not rules.left_behind(tip.subsidy).any()
        spent = " | ".join(f"{each:9.1f}" for each in [tip.spent, first[0], *theirs])
        times = f"first answer in {first[1] - start:.0f} s, all in {seconds:.0f} s"
        ratio = tip.spent / min(theirs)
        print(f"{game.num_players:7} | {spent} | {ratio:.2f}  {name}, {times}", flush=True)
