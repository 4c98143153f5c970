"""What to tell the user about a solve, or a derivative, that failed."""

from torch import Tensor

from ..constants import Status
from ..errors import ConvergenceError

SITS_ON_FOLD = (
    "no derivative was reached: the equilibrium sits on a fold, where two equilibria merge and "
    "the derivative is infinite, so the adjoint system is singular. Move alpha slightly, or "
    "leave that game out of the loss."
)
NOT_SOLVED = (
    "no derivative was reached: the adjoint solve did not converge. The equilibrium is unstable, "
    "or very near a tipping point. Move alpha or beta slightly, or loosen tol."
)

_ADVICE = {
    Status.SLOW: (
        "slow convergence: the error is not yet known to be below tol={tol:g} after {iterations} "
        "iterations. The game may be near a tipping point, or its coupling near 1. "
        "Raise max_iter, loosen tol, or move alpha or beta slightly"
    ),
    Status.RUNAWAY: (
        "runaway investment: it grows without bound, because the influence that players attend "
        "to outweighs their cost. Lower the influence, raise the cost, or limit attention with "
        "a higher alpha or a lower beta"
    ),
    Status.NO_START: (
        "runaway investment: with full attention it grows without bound, so there is no fully "
        "rational equilibrium from which to descend to the greatest one, or with negative r, "
        "default or upper, to climb to the least. Use select='least' if you did not, give bounds "
        "or init, lower the influence or raise the cost"
    ),
    Status.ROUNDING: (
        "slow convergence: rounding limits the error to about {error:.1e}, above tol={tol:g}. "
        "The game is at a tipping point (a fold), its coupling is very near 1, or tol is too "
        "small for the dtype. Loosen tol, use float64, or move alpha or beta slightly"
    ),
    Status.UNROLLED_SLOW: (
        "slow convergence: after {iterations} unrolled rounds the error is {error:.1e} against "
        "tol={tol:g}, or the attention or its derivative is still moving. Raise max_iter, "
        "loosen tol, or use method='implicit'"
    ),
}


def raise_on_failure(status: Tensor, error: Tensor, iterations: Tensor, tol: float) -> tuple[()]:
    """Raise for the first game that failed. The tensors hold one value for each game."""
    if not status.any():
        return ()
    failed = status.nonzero()
    first = tuple(failed[0].tolist())
    advice = _ADVICE[Status(int(status[first]))].format(
        tol=tol, error=float(error[first]), iterations=int(iterations[first])
    )
    if status.numel() == 1:
        raise ConvergenceError(f"no equilibrium was reached; {advice}.")
    raise ConvergenceError(
        f"no equilibrium was reached in {len(failed)} of {status.numel()} games; game "
        f"{list(first)} has {advice}. With throw=False the other games keep their results."
    )
