"""Solving ``x = J x + b`` for every game in a batch."""

import torch
from torch import Tensor

from .._network.base import Blocks, Network
from .._precision import limits

_SWEEPS_PER_CYCLE = 48
_SWEEPS_PER_CHECK = 2
_DIRECTIONS = 16


class LinearSystem:
    """Small dense systems are factorized. Others get sweeps, and Krylov steps if those crawl."""

    def __init__(self, network: Network, jacobian: Blocks, transpose: bool = False) -> None:
        self._network = network
        self._transpose = transpose
        if network.factorizable:
            matrix = jacobian[0].neg()
            matrix.diagonal(0, -2, -1).add_(1.0)
            # LAPACK wants columns first, so factorizing the transpose saves a copy.
            self._factors = torch.linalg.lu_factor_ex(matrix.mT)[:2]
        else:
            self._product = network.product(jacobian, transpose)

    def solve(self, b: Tensor, goal: Tensor | float, patience: int) -> tuple[Tensor, Tensor]:
        """Return x, and for each game whether no entry of its residual exceeds ``goal``.

        A game is given up once it has used ``patience`` products.
        """
        network = self._network
        if network.factorizable:
            x = torch.linalg.lu_solve(*self._factors, b, adjoint=not self._transpose)
            return x, network.game_max(x.abs()) < torch.inf
        x, solved = self._sweep(b, b, goal, network.game_max(b.abs()) == 0)
        for _ in range(patience // (_SWEEPS_PER_CYCLE + _DIRECTIONS)):
            finished = solved | ~(network.game_max(x.abs()) < limits(x.dtype).ceiling)
            if finished.all():
                break
            x = torch.where(finished, x, x + self._krylov(self._product(x, b) - x))
            x, solved = self._sweep(x, b, goal, solved)
        return x, solved

    def _sweep(
        self, x: Tensor, b: Tensor, goal: Tensor | float, solved: Tensor
    ) -> tuple[Tensor, Tensor]:
        network, eps = self._network, limits(x.dtype).eps
        for check in range(_SWEEPS_PER_CYCLE // _SWEEPS_PER_CHECK):
            if solved.all():
                break
            if check % 8 == 0:
                # Rounding sets a floor under the residual.
                reachable = network.game_max(x.abs()).mul_(8 * eps).clamp_min(goal)
            new = x
            for _ in range(_SWEEPS_PER_CHECK):
                old, new = new, self._product(new, b)
            x = torch.where(solved, x, new) if solved.any() else new
            solved = solved | (network.game_max((new - old).abs_()) <= reachable)
        return x, solved

    def _krylov(self, residual: Tensor) -> Tensor:
        """The correction that generalized conjugate residuals finds, which equals GMRES's."""
        dot = self._network.game_sum
        zeros, correction = torch.zeros_like(residual), torch.zeros_like(residual)
        directions = residual.new_empty(_DIRECTIONS, *residual.shape)
        images = torch.empty_like(directions)
        noise = dot(residual.square()) * limits(residual.dtype).eps ** 1.5
        for k in range(_DIRECTIONS):
            image = residual - self._product(residual, zeros)
            overlap = dot(images[:k] * image)
            direction = residual - (overlap * directions[:k]).sum(0)
            image = image - (overlap * images[:k]).sum(0)
            length = dot(image.square())
            unit = torch.where(length > noise, length.rsqrt(), 0.0)
            directions[k], images[k] = direction * unit, image * unit
            step = dot(images[k] * residual)
            correction = correction + step * directions[k]
            residual = residual - step * images[k]
        return correction
