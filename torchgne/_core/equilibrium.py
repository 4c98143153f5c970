"""The result of a solve."""

from dataclasses import dataclass

from torch import Tensor

from .transforms import tensor_tree


@tensor_tree
@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A Gestalt Nash equilibrium, with a status for each game in the batch.

    Attributes:
        u: investment, ``[..., N]``.
        m: attention; ``[..., N, N]`` for a dense game, else ``[..., E]`` in the game's edge order.
        converged: whether u is known to be within ``tol`` of the selected equilibrium.
        residual: a bound on the largest relative error in u; infinite where none is known.
        iterations: evaluations of the best response, or rounds of the unrolled method.
        runaway: whether the game failed because investment grows without bound.
        u_history, m_history: with ``history=True``, the unrolled method's start and every
            round, along a new first dimension.
    """

    u: Tensor
    m: Tensor
    converged: Tensor
    residual: Tensor
    iterations: Tensor
    runaway: Tensor
    u_history: Tensor | None = None
    m_history: Tensor | None = None
