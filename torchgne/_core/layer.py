"""The equilibrium as a function and as a module."""

import dataclasses

from torch import Tensor, nn

from .equilibrium import Equilibrium
from .game.game import Game
from .game.inputs import Values, as_number, as_tensor, check_range
from .solving import Options, solve_game


def solve(
    game: Game,
    alpha: Values | None = None,
    *,
    beta: Values | None = None,
    init: Values | Equilibrium | None = None,
    method: str = "implicit",
    temperature: Values = 0.0,
    select: str = "least",
    tol: float | None = None,
    max_iter: int | None = None,
    throw: bool = True,
    depth: int | None = None,
    proximal_steps: int = 10,
    response_steps: int = 5,
    history: bool = False,
    backend: str = "auto",
) -> Equilibrium:
    """The Gestalt Nash equilibrium of a game. The arguments are those of :class:`GNELayer`."""
    unrolling = (depth, proximal_steps, response_steps, history)
    options = Options(method, select, tol, max_iter, throw, *unrolling, backend)
    return solve_game(game, alpha, beta, temperature, init, options)


class GNELayer(nn.Module):
    """The Gestalt Nash equilibrium (u, m), differentiable in R, r, alpha, beta and temperature.

    With stakes ``c_ij = W_ij u_j`` and the unperceived stake ``s_i = sum_j (1 - m_ij) c_ij``,
    every player i invests ``u_i = (r_i + sum_j m_ij c_ij) / cost_i``, and their attention
    minimizes ``s_i^2 / (2 cost_i)``, at a price alpha a unit or within a budget beta.

    Args:
        method: "implicit" uses closed-form attention and an adjoint solve. "unrolled" runs the
            paper's Algorithm 2, with autograd through every step.
        temperature: 0 for exact attention, positive for smooth. A number, or a tensor or
            parameter shaped like alpha.
        select: the "least" or the "greatest" equilibrium, where a price allows several.
        tol: a bound on the relative error of u. By default 1e-9 in float64 and 1e-6 in float32,
            and ten times that for the unrolled method.
        max_iter: the limit on best responses (10,000) or unrolled rounds (1,000).
        throw: raise :class:`ConvergenceError` if a game fails. Otherwise check ``converged``.
        depth: run exactly this many unrolled rounds, converged or not.
        proximal_steps, response_steps: the steps of each kind in a round, at a fixed depth.
        history: also return the unrolled method's iterates.
        backend: what runs the implicit method: "numba", compiled kernels for the CPU, or
            "torch", tensor operations for any device. "auto" takes the kernels where they apply.
    """

    temperature: Tensor | float
    backend = "auto"  # For layers that were pickled without one.

    def __init__(
        self,
        method: str = "implicit",
        temperature: Values = 0.0,
        select: str = "least",
        tol: float | None = None,
        max_iter: int | None = None,
        throw: bool = True,
        *,
        depth: int | None = None,
        proximal_steps: int = 10,
        response_steps: int = 5,
        history: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.method, self.select, self.tol = method, select, tol
        self.max_iter, self.throw, self.history = max_iter, throw, history
        self.depth, self.proximal_steps, self.response_steps = depth, proximal_steps, response_steps
        self.backend = backend
        self._options()
        checked = as_tensor("temperature", temperature)
        check_range("temperature", checked, lambda _: "")
        if isinstance(temperature, nn.Parameter):
            self.temperature = temperature
        elif isinstance(temperature, Tensor) or checked.dim():
            self.register_buffer("temperature", checked)
        else:
            self.temperature = as_number("temperature", temperature)

    def forward(
        self,
        game: Game,
        alpha: Values | None = None,
        *,
        beta: Values | None = None,
        init: Values | Equilibrium | None = None,
    ) -> Equilibrium:
        """Solve the game at a price ``alpha`` or a budget ``beta``.

        Either is a number, ``[..., 1]`` or ``[..., N]``. With ``init``, an earlier equilibrium
        or an investment, the result is the equilibrium that best responses reach from there.
        """
        return solve_game(game, alpha, beta, self.temperature, init, self._options())

    def _options(self) -> Options:
        return Options(*(getattr(self, field.name) for field in dataclasses.fields(Options)))

    def extra_repr(self) -> str:
        changed = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(Options)
            if field.name == "method" or getattr(self, field.name) != field.default
        }
        if not isinstance(self.temperature, Tensor) and self.temperature:
            changed["temperature"] = self.temperature
        return ", ".join(f"{name}={value!r}" for name, value in changed.items())
