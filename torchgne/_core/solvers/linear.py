"""Solving ``x = J x + b`` for every game in a batch."""

import torch
from torch import Tensor

from ..network.base import Blocks, Network
from ..precision import limits

_MOST_GRADIENT_STEPS = 48
_SWEEPS_PER_CYCLE = 48
_SWEEPS_PER_CHECK = 2
_DIRECTIONS = 16


class LinearSystem:
    """Small dense systems are factorized. Others get BiCGSTAB, then surer steps if it fails."""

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

        A game is given up once the surer steps have used ``patience`` products.
        """
        if self._network.factorizable:
            x = torch.linalg.lu_solve(*self._factors, b, adjoint=not self._transpose)
            return x, self._network.game_max(x.abs()) < torch.inf
        x, solved = self._stabilized_gradients(b, goal)
        # BiCGSTAB's running residual can drift from the true one, which a sweep checks.
        return self._persist(x, b, goal, torch.zeros_like(solved), patience)

    def newton_step(
        self, b: Tensor, size: Tensor, target: Tensor, patience: int
    ) -> tuple[Tensor, Tensor]:
        """``solve``, only as well as helps to bring a residual of this size to its target."""
        if self._network.factorizable:
            return self.solve(b, 0.0, patience)
        # While rows still change their regime, a step gains only a digit or so however exact.
        goal = torch.maximum(
            (size * 100.0).clamp_(1e-3, 0.1).mul_(size), target.minimum(size / 4) / 2
        )
        x, solved = self._stabilized_gradients(b, goal)
        return (x, solved) if solved.all() else self._persist(x, b, goal, solved, patience)

    def _persist(
        self, x: Tensor, b: Tensor, goal: Tensor | float, solved: Tensor, patience: int
    ) -> tuple[Tensor, Tensor]:
        network = self._network
        x, solved = self._sweep(x, b, goal, solved)
        for _ in range(patience // (_SWEEPS_PER_CYCLE + _DIRECTIONS)):
            finished = solved | ~(network.game_max(x.abs()) < limits(x.dtype).ceiling)
            if finished.all():
                break
            x = torch.where(finished, x, x + self._krylov(self._product(x, b) - x))
            x, solved = self._sweep(x, b, goal, solved)
        return x, solved

    def _stabilized_gradients(self, b: Tensor, goal: Tensor | float) -> tuple[Tensor, Tensor]:
        """BiCGSTAB. A game in which it does not converge gets b, which is where sweeps start."""
        network, dot = self._network, self._network.game_dot

        def ratio(top: Tensor, bottom: Tensor) -> Tensor:
            return (top / bottom).nan_to_num_(0.0, 0.0, 0.0).mul_(going)

        # The usual shadow, b itself, breaks down at once if b is sparse and the graph directed.
        shadow, size = network.uneven(b), network.game_max(b.abs())
        goal = (size * 8 * limits(b.dtype).eps).clamp_min(goal)
        x, residual, direction, going = torch.zeros_like(b), b.clone(), b.clone(), size > goal
        overlap, worst = dot(shadow, b), size
        for _ in range(_MOST_GRADIENT_STEPS):
            if not going.any():
                break
            image = self._product(direction, direction, -1.0)
            length = ratio(overlap, dot(shadow, image))
            x.addcmul_(length, direction)
            residual.addcmul_(length, image, value=-1)
            second = self._product(residual, residual, -1.0)
            damping = ratio(dot(second, residual), dot(second, second))
            x.addcmul_(damping, residual)
            residual.addcmul_(damping, second, value=-1)
            worst = network.game_max(residual.abs())
            going = going & (worst > goal) & (worst < 1e6 * size)
            before, overlap = overlap, dot(shadow, residual)
            direction.addcmul_(damping, image, value=-1)
            direction = residual.addcmul(ratio(overlap * length, before * damping), direction)
        solved = worst <= goal
        # One more sweep is free, since the residual is known.
        return torch.where(worst <= size, x.add_(residual), b), solved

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
        correction = torch.zeros_like(residual)
        directions = residual.new_empty(_DIRECTIONS, *residual.shape)
        images = torch.empty_like(directions)
        noise = dot(residual.square()) * limits(residual.dtype).eps ** 1.5
        for k in range(_DIRECTIONS):
            image = self._product(residual, residual, -1.0)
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
