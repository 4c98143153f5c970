"""Large edge lists, in units of one SciPy matrix-vector product on the same graph."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torch import Tensor
from workload import TOL, edge_workload, random_arcs, side_by_side, table, train_step, uniform

import torchgne as gne


def measure(player: Tensor, neighbor: Tensor, size: int) -> dict[str, str]:
    edges = edge_workload(player, neighbor, size)
    game, solve = edges.game(), partial(gne.solve, tol=TOL)

    def variant(**changes: float) -> Callable[[], object]:
        other = edge_workload(player, neighbor, size, **changes)
        changed = game.replace(influence=other.influence, cost=other.cost, r=other.r)
        return partial(solve, changed, other.alpha)

    influence, cost, r, alpha = (x * uniform(0.99, 1.01, len(x)) for x in edges[2:])
    nudged, start = game.replace(influence=influence, cost=cost, r=r), solve(game, edges.alpha)
    work = {
        "forward": partial(solve, game, edges.alpha),
        "forward and backward": partial(train_step, edges, game),
        "budget of 3, forward": partial(solve, game, beta=3),
        "budget of 3, forward and backward": partial(train_step, edges, game, beta=3),
        "temperature 0.3, forward": partial(solve, game, edges.alpha, temperature=0.3),
        "temperature 0.3, forward and backward": partial(train_step, edges, game, temperature=0.3),
        "coupling 0.9, forward": variant(coupling=0.9),
        "unweighted and full of ties, forward": variant(tied=True),
        "building the game and its topology, forward": lambda: solve(edges.game(), edges.alpha),
    }
    starts = {
        "cold": partial(solve, nudged, alpha),
        "warm": partial(solve, nudged, alpha, init=start),
    }
    times = side_by_side({"unit": edges.unit(), **work, **starts})
    return {name: f"{times[name] / times['unit']:.0f}" for name in work} | {
        "cold over warm, after a 1% change": f"{times['cold'] / times['warm']:.2f}",
        "one product, in ms": f"{1000 * times['unit']:.2f}",
    }


def main(networks: list[str]) -> None:
    columns = {"1M random arcs": measure(*random_arcs(100_000, 1_000_000))}
    for path in networks:
        game = gne.read_game(path, undirected=True, quiet=True)
        columns[Path(path).name] = measure(game.player, game.neighbor, game.num_players)
    table("products", columns)


if __name__ == "__main__":
    main(sys.argv[1:])
