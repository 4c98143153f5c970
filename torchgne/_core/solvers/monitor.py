"""Deciding when the unrolled method has finished, in value and in derivative."""

import torch
from torch import Tensor

from ..precision import limits
from ..transforms import opaque_batch
from .problem import Problem, Solution

_MOST_SWEEPS = 256


def distance(problem: Problem, target: Solution, u: Tensor) -> Tensor:
    """For each game, a bound on the relative error of u."""
    scale = target.u.clamp_min(limits(u.dtype).investment)
    gap = problem.network.game_max((u.detach() - target.u).abs() / scale)
    return (gap + target.error).nan_to_num(nan=torch.inf, posinf=torch.inf)


def sweeps_per_round(problem: Problem, target: Solution) -> Tensor:
    """For each game, how many best responses shrink an error tenfold at the final attention."""

    def count(u: Tensor, *tensors: Tensor) -> tuple[Tensor]:
        plain, network = problem.with_tensors(*tensors), problem.network
        frozen = network.product(_frozen_jacobian(plain, u)[0])
        error, zeros = torch.ones_like(u), torch.zeros_like(u)
        sweeps = torch.ones_like(network.game_max(u), dtype=torch.int64)
        for _ in range(_MOST_SWEEPS - 1):
            error = frozen(error, zeros)
            slow = network.game_max(error) > 0.1
            if not slow.any():
                break
            sweeps = sweeps + slow
        return (sweeps,)

    return opaque_batch(count, target.u, *problem.tensors)[0]


class DerivativeProbe:
    """Follows how much of an initial error in the derivative is left after each round.

    Derivatives obey the iteration linearized at the equilibrium, however close the values
    already are, so the probe runs that linear iteration alongside.
    """

    def __init__(self, problem: Problem, target: Solution, sweeps: Tensor) -> None:
        self._network, self._sweeps = problem.network, sweeps

        def linearize(u: Tensor, *tensors: Tensor) -> tuple[Tensor]:
            frozen, whole = _frozen_jacobian(problem.with_tensors(*tensors), u)
            self._frozen = self._network.product(frozen)
            self._response = self._network.product(list(map(torch.sub, whole, frozen)))
            return (self._network.quasi_random(u).contiguous(),)

        self._start = self._error = opaque_batch(linearize, target.u, *problem.tensors)[0]

    def advance(self, restart: Tensor) -> Tensor:
        """Run one round and return what is left. Games in ``restart`` begin again."""

        def run(error: Tensor, sweeps: Tensor) -> tuple[Tensor]:
            forcing = self._response(error, torch.zeros_like(error))
            for sweep in range(int(sweeps.max())):
                error = torch.where(sweeps > sweep, self._frozen(error, forcing), error)
            return (error,)

        error = opaque_batch(run, self._error, self._sweeps)[0]
        self._error = torch.where(restart, self._start, error)
        return self._network.game_max(self._error.abs())


def _frozen_jacobian(problem: Problem, u: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The relative Jacobian of T with attention held fixed, and the whole one."""
    response = problem.respond(u)
    sizes = problem.network.rows(problem.cost * response.scale)
    parts = zip(problem.attention(response), response.stakes, sizes, strict=True)
    return [m * c / size for m, c, size in parts], list(problem.jacobian(response))
