"""Other ways to differentiate through a dense game. Each maps R, r and alpha to u."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

Solver = Callable[[Tensor, Tensor, Tensor], Tensor]
Attend = Callable[[Tensor], Tensor]


def split(R: Tensor) -> tuple[Tensor, Tensor]:
    cost = R.diagonal(0, -2, -1)
    return R - torch.diag_embed(cost), cost


def best_response_map(R: Tensor, r: Tensor, alpha: Tensor) -> Callable[[Tensor], Tensor]:
    """The closed form with one sort, in the fewest operations found."""
    influence, cost = split(R)
    price = (alpha * cost).unsqueeze(-1)

    def respond(u: Tensor) -> Tensor:
        # The smallest stake is the diagonal's zero.
        stakes = (influence * u.unsqueeze(-2)).sort(-1).values[..., 1:]
        running = stakes.cumsum(-1)
        return (r + running[..., -1] - torch.minimum(running, price / stakes).amax(-1)) / cost

    return respond


def torchdeq(forward_tol: float, backward_tol: float) -> Solver:
    """Broyden's method both ways, with implicit gradients."""
    from torchdeq import get_deq

    deq = get_deq(
        ift=True,
        **{f"{way}_solver": "broyden" for way in "fb"},
        **{f"{way}_stop_mode": "rel" for way in "fb"},
        **{f"{way}_max_iter": 60 for way in "fb"},
        f_tol=forward_tol,
        b_tol=backward_tol,
    )

    def solve(R: Tensor, r: Tensor, alpha: Tensor) -> Tensor:
        start = (r / R.diagonal(0, -2, -1)).detach()
        return deq(best_response_map(R, r, alpha), start)[0][-1]

    return solve


def algorithm_two(attend: Attend, rounds: int) -> Solver:
    """Attention from a convex solver, then investment from a linear solve, in turn."""

    def solve(R: Tensor, r: Tensor, alpha: Tensor) -> Tensor:
        (influence, cost), size = split(R), R.shape[-1]
        others, u = ~torch.eye(size, dtype=torch.bool), r / R.diagonal(0, -2, -1)
        for _ in range(rounds):
            stakes = (influence * u.unsqueeze(-2))[:, others].reshape(-1, size - 1)
            m = attend(stakes / (alpha * cost).reshape(-1, 1).sqrt())
            seen = torch.zeros_like(R).masked_scatter(others, m) * influence
            u = torch.linalg.solve(torch.diag_embed(cost) - seen, r)
        return u

    return solve


def by_cvxpylayers(c: Tensor) -> Tensor:
    """Minimize ``(c . (1 - m))^2 / 2 + sum(m)`` for each row of scaled stakes."""
    return _convex_layer(c.shape[-1])(c, solver_args={"eps": 1e-10})[0]


@functools.cache
def _convex_layer(size: int) -> Callable[..., tuple[Tensor, ...]]:
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    m, c = cvxpy.Variable(size), cvxpy.Parameter(size)
    loss = cvxpy.square(c @ (1 - m)) / 2 + cvxpy.sum(m)
    return CvxpyLayer(cvxpy.Problem(cvxpy.Minimize(loss), [m >= 0, m <= 1]), [c], [m])


def by_qpth(c: Tensor) -> Tensor:
    """The same problem. qpth needs a definite matrix, hence the small ridge."""
    from qpth.qp import QPFunction

    eye, none = torch.eye(c.shape[-1], dtype=c.dtype), c.new_empty(0)
    Q = c.unsqueeze(-1) * c.unsqueeze(-2) + 1e-8 * eye
    bounds = torch.cat([eye, -eye]), torch.cat([eye.sum(0), 0 * eye.sum(0)])
    solver = QPFunction(verbose=-1, check_Q_spd=False)
    return solver(Q, 1 - c * c.sum(-1, keepdim=True), *bounds, none, none)
