"""``log det(I - s A)`` as a function of s, for a sparse matrix A with a zero diagonal.

For a small matrix it is ``sum_i log |1 - s lambda_i|``, from the eigenvalues. For a large one it is

    log det(I - s A) = -sum_k s^k tr(A^k) / k

with each trace estimated as the mean of ``z' A^k z`` over random signs z (Barry and Pace, 1999).
Either way the work is done once, and a new s costs next to nothing.
"""

import math

import numpy as np
from scipy import sparse

LARGEST_DENSE = 500  # Players. Their eigenvalues then take a fraction of a second.
_POWER_ITERATIONS = 200
_TERMS = 100
# The error of Hutchinson's estimate, in standard errors of a fit, falls as 1 / sqrt(probes).
_LEAST_PROBES, _MOST_PROBES, _PROBE_ENTRIES = 8, 128, 400_000


class LogDeterminant:
    """The log-determinant of one matrix, to be called with s.

    Attributes:
        radius: the spectral radius of A, or of ``|A|`` if A is large. The function holds for
            ``|s| < 1 / radius``.
        exact: whether it is free of sampling error.
    """

    def __init__(self, matrix: sparse.csr_array, seed: int) -> None:
        cyclic = _cycles(matrix)
        self.exact = cyclic.shape[0] <= LARGEST_DENSE
        if self.exact:
            self._eigenvalues = np.linalg.eigvals(cyclic.toarray())
            self.radius = float(np.abs(self._eigenvalues).max(initial=0.0))
        else:
            self.radius = _spectral_radius(abs(cyclic))
            self._traces = _traces(cyclic / self.radius, seed)

    def __call__(self, s: float) -> float:
        if self.exact:
            return float(np.log(np.abs(1 - s * self._eigenvalues)).sum())
        x, k = s * self.radius, np.arange(1, _TERMS + 1)
        # Later traces are taken to stay at the last ones, and the series of -log(1 - x) sums them.
        last = self._traces[-2:].mean()
        return float(last * math.log1p(-x) - (self._traces - last) @ (x**k / k))


def _cycles(matrix: sparse.csr_array) -> sparse.csr_array:
    """The submatrix of the arcs that lie on a cycle. No others bear on the determinant."""
    from scipy.sparse.csgraph import connected_components

    arcs = sparse.coo_array(matrix)
    arcs.eliminate_zeros()
    _, component = connected_components(arcs, connection="strong")
    kept = component[arcs.row] == component[arcs.col]
    cyclic = sparse.csr_array((arcs.data[kept], (arcs.row[kept], arcs.col[kept])), arcs.shape)
    players = np.flatnonzero(np.bincount(component)[component] > 1)
    return cyclic[players][:, players]


def _spectral_radius(matrix: sparse.csr_array) -> float:
    """The spectral radius by power iteration, damped so that it settles on periodic graphs."""
    vector, radius = np.ones(matrix.shape[0]), math.inf
    for _ in range(_POWER_ITERATIONS):
        image = matrix @ vector
        last, radius = radius, float(np.linalg.norm(image) / np.linalg.norm(vector))
        if math.isclose(last, radius, rel_tol=1e-8):
            break
        vector = (vector + image / radius) / 2
    return radius


def _traces(matrix: sparse.csr_array, seed: int) -> np.ndarray:
    """The traces of the matrix's powers. The first two would be the noisiest, and are exact."""
    size = matrix.shape[0]
    count = min(max(_PROBE_ENTRIES // size, _LEAST_PROBES), _MOST_PROBES)
    probes = np.random.default_rng(seed).choice([-1.0, 1.0], (size, count))
    traces, images = np.zeros(_TERMS), probes
    for k in range(_TERMS):
        images = matrix @ images
        traces[k] = np.vdot(probes, images) / count
        # In a well-mixed network all but the leading eigenvalue soon die out.
        if k > 2 and np.ptp(traces[k - 2 : k + 1]) < 1e-4:
            traces[k:] = traces[k]
            break
    traces[:2] = 0.0, matrix.multiply(matrix.T).sum()
    return traces
