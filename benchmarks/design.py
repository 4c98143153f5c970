"""Designs against SciPy's differential evolution, which is given ten times their solves.

    python benchmarks/design.py --seeds 1000 1060
    python benchmarks/design.py --seeds 0 0 tech-RL-caida.edges.gz
    python benchmarks/design.py --annealing
    python benchmarks/design.py --net
    python benchmarks/design.py --max-players 2

A solve is one equilibrium of one game. Those of a design's baselines and sensitivity count too.
Each undirected network that is named gets a subsidy plan, whose solves are counted.
With --annealing the rival is our own search without annealing, also on larger networks.
With --net the subsidies are for the net gain, on a budget that is often more than they need.
With --max-players the rival is a grid of plans for every set of that many players.
"""

import argparse
import time
import warnings
from contextlib import contextmanager
from functools import partial
from unittest import mock

import networkx as nx
import numpy as np
from design_judge import MOST_DISCOUNT, Case, best_on_every_set, random_case
from scipy.optimize import differential_evolution
from workload import edge_workload

import torchgne as gne
from torchgne.design import _setting
from torchgne.design._search import SearchProblem
from torchgne.design._subsidy.problem import SubsidyProblem

RIVAL_SOLVES, TARGET, ROUNDING = 10, 0.99, 1e-8
NET_BUDGETS = (1, 10, 100)  # Multiples of a case's own budget, taken in turn.
POPULATION = 4  # Times the number of unknowns.
SEARCH_TOL = 1e-8  # For the rival's own solves. Its best plans are then judged in full.


@contextmanager
def counting():
    solves = []

    def counted(*arguments, **options):
        eq = gne.solve(*arguments, **options)
        solves.append(eq.converged.numel())
        return eq

    with mock.patch.object(_setting, "solve", counted):
        yield solves


def judged(case: Case, plans: np.ndarray, tol: float = 1e-13) -> np.ndarray:
    """The gain of each plan, or minus its breach if it is not allowed."""
    if case.is_insurance:
        gain, breach = case.insurance(*np.hsplit(plans, 2), tol)
    else:
        gain, breach = case.subsidy(plans, tol)
    # What a rough solve allows must still be allowed in full.
    exact = tol < SEARCH_TOL or case.options.get("spend") in ("linear", "quadratic")
    return np.nan_to_num(
        np.where(breach <= (ROUNDING if exact else -1e-4), gain, -1e3 - breach), nan=-1e9
    )


def ours(case: Case, **options) -> tuple[float, int]:
    effort = case.effort if (case.effort != 1).any() else None
    game = gne.Game(case.W + np.eye(len(case.r)), case.r, effort=effort)
    design = gne.design_insurance if case.is_insurance else gne.design_subsidy
    with counting() as solves:
        found = design(game, case.alpha, **case.options, **options, progress=False)
    plan = np.hstack([found.coverage, found.discount]) if case.is_insurance else found.subsidy
    return judged(case, np.asarray(plan.tolist())[None])[0], sum(solves)


def decoded(case: Case, genes: np.ndarray) -> np.ndarray:
    """Plans from points of the unit cube, so that sparse ones that spend the budget are common."""
    if case.is_insurance:
        # A level that all share, times each player's own factor.
        k, q = (2 * half[:, :1] ** 2 * half[:, 1:] for half in np.hsplit(genes, 2))
        return np.hstack([k.clip(max=1), MOST_DISCOUNT * q.clip(max=1)])
    options, (share, cut, weights) = case.options, np.hsplit(genes, [1, 2])
    shape = np.maximum(weights - cut**0.3 * weights.max(1, keepdims=True), 0) ** 2 + 1e-30
    power = 2 if options["spend"] == "quadratic" else 1
    share = 1.3 * share if options["spend"] == "payout" else np.minimum(3 * share, 1)
    if options["objective"] == "net":  # Its best plan may spend very little.
        share = genes[:, :1] ** 3
    cap = case.alpha if options["lever"] == "attention" else np.inf
    for _ in range(5):  # What the cap cuts off goes to the others.
        factor = share * options["budget"] / (shape**power).sum(1, keepdims=True)
        shape = np.minimum(shape * factor ** (1 / power), cap) + 1e-300
    return shape


def rival(case: Case, solves: int, seed: int) -> float:
    size = len(case.r)
    unknowns = 2 * size + 2 if case.is_insurance else size + 2
    each = size + 1 if case.options.get("outside") == "opt-out" else 1
    leaders = []
    result = differential_evolution(
        lambda genes: -judged(case, decoded(case, np.atleast_2d(genes.T)), SEARCH_TOL),
        [(0, 1)] * unknowns,
        popsize=POPULATION,
        maxiter=solves // (each * POPULATION * unknowns),
        tol=0,
        polish=False,
        callback=lambda genes, convergence: leaders.append(genes),
        seed=seed,
        updating="deferred",
        vectorized=True,
    )
    return max(
        judged(case, decoded(case, np.vstack([result.population, *leaders[::10]]))).max(), 0.0
    )


def compare(seeds: range, net: bool = False, max_players: int | None = None) -> None:
    rows = []
    for seed in seeds:
        case, start = random_case(seed), time.process_time()
        if case.is_insurance and (net or max_players):
            continue
        if net:
            case.options["objective"] = "net"
            case.options["budget"] *= NET_BUDGETS[seed // 3 % len(NET_BUDGETS)]
        gain, solves = ours(case, **({"max_players": max_players} if max_players else {}))
        seconds = time.process_time() - start
        if max_players:
            theirs = best_on_every_set(case, max_players)
        else:
            theirs = rival(case, RIVAL_SOLVES * solves, seed)
        rows.append((gain, theirs, solves, seconds))
        kind = " ".join(value for value in case.options.values() if isinstance(value, str))
        print(
            f"{seed:5} {case.name:12} {kind:31} ours {gain:9.3f}  rival {theirs:9.3f}  "
            f"{solves:6} solves {seconds:5.1f} s{'  BEHIND' * bool(gain < TARGET * theirs)}",
            flush=True,
        )
    gain, theirs, solves, seconds = np.array(rows).T
    print(f"within 1% of the rival or ahead: {(gain >= TARGET * theirs).sum()} of {len(rows)}")
    print(f"the rival within 1% of ours or ahead: {(theirs >= TARGET * gain).sum()} of {len(rows)}")
    print(f"lowest share of the rival's gain: {np.min(gain[theirs > 0] / theirs[theirs > 0]):.1%}")
    print(f"median: {np.median(solves):.0f} solves, {np.median(seconds):.1f} s of CPU")


def gain_of_annealing(design) -> float:
    """By what share a design gains more than it would without annealing."""
    with mock.patch.object(SubsidyProblem, "smoothed", SearchProblem.smoothed):
        without = design()
    return design() / without - 1


def compare_annealing(seeds: range) -> None:
    cases = [case for case in map(random_case, seeds) if not case.is_insurance]
    for lever in ("attention", "r"):
        chosen = [case for case in cases if case.options["lever"] == lever]
        if shares := [gain_of_annealing(lambda case=case: ours(case)[0]) for case in chosen]:
            print(f"{len(chosen)} small games, {lever}: {min(shares):+.2%} to {max(shares):+.2%}")
    for size in (300, 5000):
        graph = nx.barabasi_albert_graph(size, 2, seed=0)
        game = gne.Game.from_networkx(graph, coupling=0.8, scale="row")
        for lever, spend in [
            ("attention", "linear"),
            ("attention", "quadratic"),
            ("r", "quadratic"),
        ]:
            plan = partial(gne.design_subsidy, game, 1.5, size / 50, spend=spend, lever=lever)
            share = gain_of_annealing(lambda plan=plan: plan(progress=False).gain)
            print(f"{size:5} players, {lever:9} {spend:9} {share:+.2%}", flush=True)


def count_solves(path: str) -> None:
    network = gne.read_game(path, undirected=True, quiet=True)
    edges = edge_workload(network.player, network.neighbor, network.num_players)
    with counting() as solves:
        plan = gne.design_subsidy(edges.game(), edges.alpha, 1e4, progress=False)
    print(f"{path}: {sum(solves)} solves\n{plan}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*")
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1060))
    parser.add_argument("--annealing", action="store_true")
    parser.add_argument("--net", action="store_true")
    parser.add_argument("--max-players", type=int)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The gain is fragile")
    seeds = range(*arguments.seeds)
    if arguments.annealing:
        compare_annealing(seeds)
    elif seeds:
        compare(seeds, arguments.net, arguments.max_players)
    for path in arguments.networks:
        count_solves(path)
