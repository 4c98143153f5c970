"""The equilibrium as a function and as a module."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .equilibrium import Equilibrium
from .game.game import Game, is_sharded
from .game.inputs import Values, as_number, as_tensor, check_range
from .ops import solver_for
from .options import Options
from .sharded import solve_sharded

EXTRA_STATE = "_extra_state"  # The key under which PyTorch keeps ``get_extra_state()``.
_OPTIONS = tuple(field.name for field in dataclasses.fields(Options))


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
    proximal: str | None = None,
    sweeps: int | None = None,
) -> Equilibrium:
    """The Gestalt Nash equilibrium of a game.

    Args:
        game: one game, a batch, or collated games.
        alpha: the price of a unit of attention: a number, ``[..., 1]`` or ``[..., N]``.
        beta: the budget, in place of alpha and shaped like it.
        init: an earlier equilibrium, or an investment ``[..., N]``. The result is then the
            equilibrium that best responses reach from there.
        method, temperature, select, tol, max_iter, throw, depth, proximal_steps, response_steps,
            history, backend, proximal, sweeps: as in :class:`GNELayer`.

    Returns:
        Investment ``u``, attention ``m`` and each game's status, in the game's dtype.

    Raises:
        GameError: if an argument is wrong.
        ConvergenceError: if a game fails, unless ``throw=False``.

    Example:
        >>> from torchgne import Game, solve
        >>> eq = solve(Game([[2.0, 1.0], [1.0, 2.0]], r=3.0), beta=0.5)
        >>> [round(u, 6) for u in eq.u.tolist()], eq.m.tolist()
        ([2.0, 2.0], [[0.0, 0.5], [0.5, 0.0]])
    """
    unrolling = (depth, proximal_steps, response_steps, history)
    settings = (method, select, tol, max_iter, throw, *unrolling, backend, proximal, sweeps)
    if is_sharded(game):
        return solve_sharded(game, alpha, beta, temperature, init, settings)
    options = Options(*settings)
    return solver_for(game, options)(game, alpha, beta, temperature, init, options)


class GNELayer(nn.Module):
    """The Gestalt Nash equilibrium (u, m), differentiable in R, r, alpha, beta and temperature.

    With stakes ``c_ij = W_ij u_j`` and the unperceived stake ``s_i = sum_j (1 - m_ij) c_ij``,
    every player i invests ``u_i = (r_i + sum_j m_ij c_ij) / cost_i``, and their attention
    minimizes ``s_i^2 / (2 cost_i)``, at a price alpha a unit or within a budget beta.

    Args:
        method: "implicit" uses closed-form attention and an adjoint solve. "unrolled" runs the
            paper's Algorithm 2, with autograd through every step.
        temperature: 0 for exact attention, positive for smooth. A number, or a tensor or
            parameter shaped like alpha. It may be set again later, and is part of the state.
        select: the "least" or the "greatest" equilibrium, where a price allows several.
        tol: a bound on the relative error of u. By default 1e-9 in float64 and 1e-6 in float32,
            2e-4 on a device without float64, and ten times that for the unrolled method.
        max_iter: the limit on best responses (10,000) or unrolled rounds (1,000).
        throw: raise :class:`ConvergenceError` if a game fails. Otherwise check ``converged``:
            a game that fails, or holds a NaN, does so alone and gets a zero gradient.
        depth: run exactly this many unrolled rounds, converged or not. The layer is then a fixed
            program of ordinary tensor operations.
        proximal_steps: the gradient steps in a round, at a fixed depth. A point step is taken once.
        response_steps: the best responses in a round, at a fixed depth.
        history: also return the unrolled method's iterates.
        backend: what runs the implicit method: "numba", compiled kernels for the CPU, or
            "torch", tensor operations for any device. "auto" takes the kernels where they apply.
        proximal: the unrolled method's step for exact attention: "gradient", the paper's, or
            "point", which needs far fewer. By default the first at a fixed depth or with
            ``history``, and else the second.
        sweeps: a cheap mode for training. The implicit method stops after this many best
            responses, and so does its backward pass. The gradient is kept, but nothing is proven:
            ``converged`` is False and ``residual`` is infinite.

    Raises:
        GameError: if an option is wrong.

    Example:
        >>> import torch, torchgne as gne
        >>> r = torch.tensor([3.0, 3.0], requires_grad=True)
        >>> layer = gne.GNELayer("unrolled", depth=5, proximal="point")
        >>> layer(gne.Game([[2.0, 1.0], [1.0, 2.0]], r), beta=0.5).u.sum().backward()
        >>> r.grad
        tensor([0.6667, 0.6667])
    """

    temperature: Tensor | float
    # For layers that were pickled without these.
    backend = "auto"
    proximal: str | None = None
    sweeps: int | None = None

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
        proximal: str | None = None,
        sweeps: int | None = None,
    ) -> None:
        super().__init__()
        self.method, self.select, self.tol = method, select, tol
        self.max_iter, self.throw, self.history = max_iter, throw, history
        self.depth, self.proximal_steps, self.response_steps = depth, proximal_steps, response_steps
        self.backend, self.proximal, self.sweeps = backend, proximal, sweeps
        self._options()
        # A number is checked on the CPU, whatever the default device.
        device = torch.device("cpu") if isinstance(temperature, (int, float)) else None
        checked = as_tensor("temperature", temperature, device)
        check_range("temperature", checked, lambda _: "")
        if isinstance(temperature, nn.Parameter):
            self.temperature = temperature
        elif isinstance(temperature, Tensor) or checked.dim():
            # Averaging would truncate integers, and safetensors refuses an expanded tensor.
            floats = checked if checked.is_floating_point() else checked.float()
            self.register_buffer("temperature", floats.contiguous())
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
        """Solve the game at a price of attention, or within a budget.

        Args:
            game, alpha, beta, init: as in :func:`solve`.

        Returns:
            Investment ``u``, attention ``m`` and each game's status, in the game's dtype.

        Raises:
            GameError: if an argument is wrong.
            ConvergenceError: if a game fails, unless ``throw=False``.
        """
        if is_sharded(game):
            return solve_sharded(game, alpha, beta, self.temperature, init, self._settings())
        options = self._options()
        return solver_for(game, options)(game, alpha, beta, self.temperature, init, options)

    def _settings(self) -> list[Any]:
        return [getattr(self, name) for name in _OPTIONS]

    def _options(self) -> Options:
        return Options(*self._settings())

    def get_extra_state(self) -> Tensor:
        """The temperature, as a tensor: tools that store or average a state take nothing else."""
        if isinstance(self.temperature, Tensor):
            return self.temperature.detach().clone(memory_format=torch.contiguous_format)
        return as_tensor("temperature", np.asarray(self.temperature, float), torch.device("cpu"))

    def set_extra_state(self, state: Tensor) -> None:
        """Take the temperature from what :meth:`get_extra_state` returned."""
        if not (self._registers_temperature() or state.is_meta):
            check_range("temperature", state, lambda _: " in this state")
            self.temperature = state.clone() if state.dim() else float(state)

    def _registers_temperature(self) -> bool:
        return "temperature" in self._buffers or "temperature" in self._parameters

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._registers_temperature():
            del destination[prefix + EXTRA_STATE]

    def _load_from_state_dict(self, state: Any, prefix: str, *args: Any) -> None:
        """A state with no temperature, as release 0.1 wrote for a number, leaves it as it is."""
        extra, own = prefix + EXTRA_STATE, prefix + "temperature"
        if not self._registers_temperature():
            state.setdefault(extra, state.pop(own, self.get_extra_state()))
        elif extra in state:
            state[own] = state[extra].expand_as(self.temperature)
        else:
            state[extra] = self.get_extra_state()
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        changed = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(Options)
            if field.name == "method" or getattr(self, field.name) != field.default
        }
        if not isinstance(self.temperature, Tensor) and self.temperature:
            changed["temperature"] = self.temperature
        return ", ".join(f"{name}={value!r}" for name, value in changed.items())
