"""Batches of small dense games against the peers: building, forward and backward."""

import time
from functools import partial

import peers
from torch import Tensor
from workload import TOL, dense_workload, relative_error, side_by_side, table

import torchgne as gne

# For the convex solvers, by the number of players. Stopping early at 50 flatters them.
ROUNDS = {10: 60, 50: 10}


def ours(R: Tensor, r: Tensor, alpha: Tensor, tol: float = TOL) -> Tensor:
    return gne.solve(gne.Game(R, r), alpha, tol=tol).u


def step(solver: peers.Solver, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """u, and the gradient in r."""
    leaves = [x.detach().requires_grad_() for x in inputs]
    u = solver(*leaves)
    u.square().sum().backward()
    return u.detach(), leaves[1].grad


def loosest_torchdeq(inputs: tuple[Tensor, ...], exact: tuple[Tensor, Tensor]) -> peers.Solver:
    """The loosest stopping rule at which it is as accurate as TOL asks."""
    for tol in (1e-8, 3e-9, 1e-9, 3e-10, 1e-10, 3e-11, 1e-11):
        solver = peers.torchdeq(tol, tol)
        if max(map(relative_error, step(solver, inputs), exact)) <= TOL:
            break
    return solver


def measure(players: int, batch: int) -> dict[str, str]:
    inputs = dense_workload(players, batch)
    exact = step(partial(ours, tol=1e-12), inputs)
    solvers = {"torchgne": ours, "TorchDEQ": loosest_torchdeq(inputs, exact)}
    times = side_by_side(
        {name: partial(step, solver, inputs) for name, solver in solvers.items()}, 15
    )
    results = {name: step(solver, inputs) for name, solver in solvers.items()}
    if players in ROUNDS:
        for name, attend in {"cvxpylayers": peers.by_cvxpylayers, "qpth": peers.by_qpth}.items():
            step(peers.algorithm_two(attend, 1), inputs)
            start = time.perf_counter()
            results[name] = step(peers.algorithm_two(attend, ROUNDS[players]), inputs)
            times[name] = time.perf_counter() - start
    rows = {"torchgne, in ms": f"{1000 * times['torchgne']:.1f}"}
    for name, result in results.items():
        if name != "torchgne":
            rows[f"{name}, times slower"] = f"{times[name] / times['torchgne']:,.1f}"
        errors = (f"{error:.0e}" for error in map(relative_error, result, exact))
        rows[f"{name}, error in u and gradient"] = ", ".join(errors)
    return rows


def main() -> None:
    sizes = [(10, 32), (50, 8), (100, 64), (3, 1), (1000, 1)]
    table("players x batch", {f"{n} x {batch}": measure(n, batch) for n, batch in sizes})


if __name__ == "__main__":
    main()
