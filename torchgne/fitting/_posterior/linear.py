"""Linear algebra for mixed models: a few shared unknowns, and many sparse effects.

A shared unknown, such as a slope, bears on every row of the design matrix. An effect belongs to one
player or one neighbor, and bears on their rows only. The precision is therefore a matrix

    [ A  B' ]    A: among the shared unknowns, small and dense
    [ B  D  ]    D: among the effects, large, sparse and nearly diagonal

and its inverse is ``R S^-1 R' + diag(0, D^-1)``, with ``R = [I; -D^-1 B]`` and the Schur complement
``S = A - B' D^-1 B``. Conjugate gradients give R. Only the diagonal of ``D^-1`` is kept.

A fit is linearized into such a model at every stage, and the logistic baselines are such models.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

Effect = tuple[np.ndarray, np.ndarray]
"""One term of a model: the column of its entry in each row of the design, and its value."""

_SMALLEST_EIGENVALUE = 1e-14  # With a unit diagonal, any smaller eigenvalue is rounding.


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().to(torch.float64).numpy()


def design_matrix(effects: Sequence[Effect], columns: int) -> sparse.csr_array:
    """The sparse matrix in which each row has one entry from each effect."""
    entries = [np.broadcast_arrays(*effect) for effect in effects]
    index, values = (np.stack(side, 1) for side in zip(*entries, strict=True))
    starts = np.arange(len(index) + 1) * len(effects)
    return sparse.csr_array((values.ravel(), index.ravel(), starts), (len(index), columns))


def gram(design: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array:
    """The weighted Gram matrix ``design' diag(weights) design``."""
    return sparse.csr_array(design.T @ (sparse.diags_array(weights) @ design))


class Covariance(NamedTuple):
    """A covariance of low rank plus a diagonal: ``factor @ factor.T + diag(diagonal)``."""

    factor: np.ndarray
    diagonal: np.ndarray

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.factor @ (vector @ self.factor) + self.diagonal * vector

    def variances(self, design: sparse.csr_array) -> np.ndarray:
        """The variance of each entry of ``design @ x``."""
        return np.square(design @ self.factor).sum(1) + design.power(2) @ self.diagonal


def approximate_inverse(
    precision: sparse.csr_array, shared: np.ndarray, free: np.ndarray
) -> Covariance:
    """The inverse of a precision, with the effects taken as uncorrelated given the shared unknowns.

    Args:
        shared: the positions of the shared unknowns, in whose rows the inverse is exact.
        free: a mask of the unknowns that are fitted. The others get no variance.
    """
    shared, local = shared[free[shared]], free.copy()
    local[shared] = False
    inverse_diagonal = local / precision.diagonal()
    # Column k of `response` moves shared unknown k by 1, and the effects to their best values.
    border = precision[shared].toarray().T * local[:, None]
    response = -solve(lambda v: local[:, None] * (precision @ v), border, inverse_diagonal)
    response[shared, np.arange(len(shared))] = 1.0
    # The Schur complement, in the form that stays positive when the solve is inexact.
    schur = response.T @ (precision @ response)
    # The Neumann series of the inverse, to second order: what crossed effects add to a variance.
    crossed = precision.power(2) @ inverse_diagonal * inverse_diagonal
    return Covariance(response @ inverse_root(schur), inverse_diagonal * np.maximum(crossed, 1.0))


def solve(
    multiply: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    inverse_diagonal: np.ndarray,
    tolerance: float = 1e-4,
) -> np.ndarray:
    """Conjugate gradients with Jacobi's preconditioner, on all columns of ``right`` at once."""
    from scipy.sparse.linalg import LinearOperator, cg

    scale = np.sqrt(inverse_diagonal)[:, None]
    norms = np.maximum(np.linalg.norm(right * scale, axis=0), np.finfo(float).tiny)

    def scaled(flat: np.ndarray) -> np.ndarray:
        return (scale * multiply(scale * flat.reshape(right.shape))).ravel()

    operator = LinearOperator((right.size,) * 2, scaled, dtype=float)
    flat, _ = cg(operator, (right * scale / norms).ravel(), rtol=tolerance, maxiter=100)
    return flat.reshape(right.shape) * scale * norms


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """A root L of the inverse ``L @ L.T``. A direction lost in rounding gets a huge variance."""
    scale = matrix.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * (matrix + matrix.T) / 2 * scale)
    return scale[:, None] * vectors * np.maximum(values, _SMALLEST_EIGENVALUE) ** -0.5
