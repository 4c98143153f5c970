"""A game whose parameters are those of a module."""

import sys
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .entry import attention_level, solve_rational
from .equilibrium import Equilibrium
from .errors import GameError
from .game.game import (
    Game,
    build_game,
    checker_of,
    constant_copy,
    graph_of,
    parameters_of,
    tensors_of,
)
from .game.inputs import Values, as_number, check_choice
from .game.parameters import ABSENT, Parameters
from .layer import EXTRA_STATE, GNELayer
from .network.graph import DenseGraph, EdgeGraph, Graph
from .options import Options
from .precision import working_dtype

# Version 3 adds the players' scales. A state that needs none is still written as version 2.
_STATE_VERSION = 3
_SCALE = "log_scale"
_MOST_LOG_FACTOR = 20.0  # A product of two such factors, 2e17, is well within float32.
_LARGEST_SCALE = 1e15  # Times an influence and its factor, this is still within float32.
_NO_BOUND = 1e38  # Stands for an infinite bound, as does anything above a tenth of it.
_DIGIT_BITS = 4  # Whole numbers up to 16 are exact in every float type, down to float8_e4m3.
_DIGIT_DRIFT = 0.25  # How far the rounding in a long moving average may have moved a digit.


class TrainableGame(nn.Module):
    """A module that owns a game's tensors, and alpha or beta. A call returns their equilibrium.

    Each parameter is the logarithm of a factor on a starting value. So no sign changes, zeros
    stay zero, and weight decay pulls toward the start. Whatever the optimizer does, an equilibrium
    exists: the total size of the influence on a player stays within ``max_coupling`` times their
    cost, and no upper bound falls below the lower one. If a stable game starts past that bound, as
    one normalized for a GCN does, each player's investment is measured on a fixed scale of its
    own, in which the bound holds.

    Args:
        game: where to start. It is copied.
        alpha, beta: the price or the budget to start from, as in :func:`solve`.
        frozen: any of "influence", "cost", "R" (both), "r", "effort", "lower", "upper",
            "default", and "alpha" or "beta".
        max_coupling: that bound, below 1. It also bounds the spectral radius of
            ``|influence| / cost``.
        layer: how to solve; ``GNELayer()`` by default.

    Raises:
        GameError: if an argument is wrong, or R is trained and that spectral radius does not
            start below ``max_coupling``.

    Example:
        >>> import torchgne as gne
        >>> model = gne.TrainableGame(gne.Game([[2.0, 1.0], [1.0, 2.0]], 3.0), 0.1, frozen="R")
        >>> model().u.sum().backward()
        >>> [name for name, parameter in model.named_parameters() if parameter.grad.any()]
        ['log_r_factor', 'log_alpha_factor']
    """

    _signed = False  # For modules that were pickled without it.

    def __init__(
        self,
        game: Game,
        alpha: Values | None = None,
        *,
        beta: Values | None = None,
        frozen: str | Collection[str] = (),
        max_coupling: float = 0.99,
        layer: GNELayer | None = None,
    ) -> None:
        super().__init__()
        game = constant_copy(game)
        self._mode, level = attention_level(game, alpha, beta)
        starts, self._signed = tensors_of(game), game.signed
        for name in starts.keys() & {"lower", "upper"}:
            # A moving average of infinity would be NaN.
            starts[name] = starts[name].clamp(-_NO_BOUND, _NO_BOUND)
        starts[self._mode] = level.detach().to(game.dtype)
        held = {frozen} if isinstance(frozen, str) else set(frozen)
        for name in held:
            check_choice("frozen", name, ("R", *starts))
        held |= {"influence", "cost"} if "R" in held else set()
        self._trained = [name for name in starts if name not in held]
        self._most = as_number("max_coupling", max_coupling, positive=True)
        if self._most >= 1:
            raise GameError(f"max_coupling must be below 1, not {self._most:g}")
        if not held.issuperset(("influence", "cost")) and game.device.type != "meta":
            scale = _stable_scale(game, self._most)
            if scale is not None:
                self.register_buffer(_SCALE, scale.log().to(game.dtype).contiguous())
        self.layer = GNELayer() if layer is None else layer
        self._labels = parameters_of(game).labels
        # The edges are no buffers, which tools would average and cast like any other tensor.
        edges = None if game.is_dense else (game.player.clone(), game.neighbor.clone())
        self._graph = _graph_from(edges, game.num_players, game.sizes)
        for name, values in starts.items():
            self.register_buffer(
                f"start_{name}", values.clone(memory_format=torch.contiguous_format)
            )
            if name in self._trained:
                zeros = values.new_zeros(values.shape)
                self.register_parameter(f"log_{name}_factor", nn.Parameter(zeros))

    @property
    def game(self) -> Game:
        """The game as it stands, differentiable in the parameters."""
        start = self._start("influence")
        graph = self._graph.to(start.device)
        influence, cost = self._value("influence"), self._value("cost")
        # The cost beyond what stability needs is what gets scaled, so it never runs out.
        # A cast of the state to a coarser type can round a small one away.
        spare = self._start("cost") - self._total(graph, start) / self._most
        spare = torch.where(spare > 0, spare, self._start("cost") * torch.finfo(start.dtype).eps)
        needed = self._total(graph, influence) / self._most
        if "cost" in self._trained:
            cost = needed + spare * self._factor("cost")
        elif "influence" in self._trained:
            influence = influence * graph.at_player(cost / (needed + spare))
        effort, lower, upper, default = [
            self._value(name) if hasattr(self, f"start_{name}") else None
            for name in ("effort", "lower", "upper", "default")
        ]
        if lower is not None and upper is not None:
            # Of two bounds that would cross, one that is trained gives way.
            if "upper" in self._trained:
                upper = torch.where(upper < lower, lower, upper)
            else:
                lower = torch.where(upper < lower, upper, lower)
        own = (graph, influence, cost, self._value("r"), self._labels, start.dtype, effort)
        return build_game(Parameters(*own, lower, upper, default, self._signed))

    @property
    def alpha(self) -> Tensor | None:
        """The price as it stands, or None under a budget."""
        return self._value("alpha") if self._mode == "alpha" else None

    @property
    def beta(self) -> Tensor | None:
        """The budget as it stands, or None at a price."""
        return self._value("beta") if self._mode == "beta" else None

    @property
    def player(self) -> Tensor | None:
        """``[E]``: who looks, on each edge; None for a dense game."""
        return self._graph.player if isinstance(self._graph, EdgeGraph) else None

    @property
    def neighbor(self) -> Tensor | None:
        """``[E]``: who is looked at, on each edge; None for a dense game."""
        return self._graph.neighbor if isinstance(self._graph, EdgeGraph) else None

    def forward(self, init: Values | Equilibrium | None = None) -> Equilibrium:
        """Solve the game as it stands.

        Args:
            init: as in :func:`solve`.

        Returns:
            The :class:`Equilibrium`, differentiable in the module's parameters.

        Raises:
            GameError: if ``init`` does not fit the game.
            ConvergenceError: as the layer does.
        """
        if init is not None and not torch.compiler.is_compiling() and _called_by_sequential():
            warnings.warn(
                "in an nn.Sequential, a TrainableGame takes its input for init, which is only "
                "where the search for the equilibrium starts. So the layers before it get no "
                "gradient. To feed them into the game, call a GNELayer on game.replace(r=...)",
                stacklevel=2,
            )
        return self.layer(self.game, self.alpha, beta=self.beta, init=init)

    def get_extra_state(self) -> Tensor:
        """The format version, ``max_coupling`` and the edges, as a vector of hexadecimal digits.

        Digits come through casts and averages unharmed, where the numbers themselves would not.
        """
        version = _STATE_VERSION if hasattr(self, _SCALE) else 2
        header = np.array([version, np.float64(self._most).view(np.int64)])
        parts = [_to_digits(torch.from_numpy(header), 64)]
        if self.player is not None and self.neighbor is not None:
            edges = torch.cat([self.player, self.neighbor])
            parts.append(_to_digits(edges, self._graph.size.bit_length()))
        return torch.cat([part.to(parts[-1].device) for part in parts])

    def set_extra_state(self, state: Tensor) -> None:
        """Take ``max_coupling`` and the edges from what :meth:`get_extra_state` returned."""
        if state.is_meta:
            return
        header, edges = state.detach().cpu().float().tensor_split([2 * 64 // _DIGIT_BITS])
        version, coupling_bits = _from_digits(header, 64).tolist()
        _check_version(version)
        self._restore(
            float(np.int64(coupling_bits).view(np.float64)),
            _from_digits(edges, self._graph.size.bit_length()),
        )

    def _restore(self, most: float, edges: Tensor) -> None:
        """``edges`` holds the players and then the neighbors; for a dense game, nothing."""
        graph, own = self._graph, 0 if self.player is None else len(self.player)
        if len(edges) != 2 * own:
            raise GameError(f"this state is of another network, not of one with {own} listed edges")
        if self.player is not None:
            player, neighbor = edges.to(self._start("influence").device).view(2, own)
            self._graph = EdgeGraph(player, neighbor, graph.size, graph.sizes)
        self._most = most

    def _load_from_state_dict(self, state: Any, prefix: str, *args: Any) -> None:
        """Version 1 held the edges as buffers, and the rest in a dictionary."""
        if isinstance(old := state.get(prefix + EXTRA_STATE), dict):
            _check_version(old["format_version"])
            keys = [prefix + name for name in ("player", "neighbor") if prefix + name in state]
            ends = [state.pop(key) for key in keys] or [torch.zeros(0, device="cpu")]
            self._restore(old["max_coupling"], torch.cat(ends).long())
            state[prefix + EXTRA_STATE] = self.get_extra_state()
        # The scales go with the starting values, whether or not this module began with any.
        start, scale = self._start("cost"), state.get(prefix + _SCALE)
        if scale is not None and not hasattr(self, _SCALE):
            self.register_buffer(_SCALE, start.new_zeros(scale.shape))
        elif scale is None and hasattr(self, _SCALE) and prefix + "start_cost" in state:
            delattr(self, _SCALE)
        super()._load_from_state_dict(state, prefix, *args)

    def _apply(self, *args: Any, **kwargs: Any) -> "TrainableGame":
        """What ``to`` and the like call. The edges follow, except to or from the meta device."""
        super()._apply(*args, **kwargs)
        start = self._start("influence")
        if not (start.is_meta or (self.player is not None and self.player.is_meta)):
            self._graph = self._graph.to(start.device)
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        graph = state.pop("_graph")
        edges = None if self.player is None else (self.player, self.neighbor)
        return state | {"_edges": edges, "_size": graph.size, "_sizes": graph.sizes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_edges" not in state:
            ends = [state["_buffers"].pop(name) for name in ("player", "neighbor")]
            state["_edges"] = None if ends[0] is None else ends
            del state["_cached"]
        state["_graph"] = _graph_from(*map(state.pop, ("_edges", "_size", "_sizes")))
        super().__setstate__(state)

    def _total(self, graph: Graph, influence: Tensor) -> Tensor:
        """The total size of the influence on each player, ``sum_j |W_ij| scale_j / scale_i``."""
        if not hasattr(self, _SCALE):
            return graph.sum_by_player(influence.abs())
        scale = _at_least_float32(getattr(self, _SCALE)).exp()
        return graph.sum_by_player(influence.abs() * graph.at_neighbor(scale)) / scale

    def _start(self, name: str) -> Tensor:
        return _at_least_float32(getattr(self, f"start_{name}"))

    def _factor(self, name: str) -> Tensor:
        logarithm = _at_least_float32(getattr(self, f"log_{name}_factor"))
        return logarithm.clamp(-_MOST_LOG_FACTOR, _MOST_LOG_FACTOR).exp()

    def _value(self, name: str) -> Tensor:
        start = self._start(name)
        factor = self._factor(name) if name in self._trained else None
        if name in ("lower", "upper"):
            absent = start.abs() > _NO_BOUND / 10
            finite = start.masked_fill(absent, 0.0)
            return (finite if factor is None else finite * factor).masked_fill(absent, ABSENT[name])
        return start if factor is None else start * factor


def _called_by_sequential() -> bool:
    """Whether ``forward`` was called by a container that hands on the last module's output."""
    frame = sys._getframe(2)
    while frame.f_back and frame.f_globals.get("__name__") == nn.Module.__module__:
        frame = frame.f_back
    return isinstance(frame.f_locals.get("self"), nn.Sequential)


def _at_least_float32(values: Tensor) -> Tensor:
    return values if values.dtype == torch.float64 else values.float()


def _graph_from(edges: Any, size: int, sizes: tuple[int, ...] | None) -> Graph:
    return DenseGraph(size) if edges is None else EdgeGraph(edges[0], edges[1], size, sizes)


def _to_digits(numbers: Tensor, bits: int) -> Tensor:
    shifts = torch.arange(0, bits, _DIGIT_BITS, device=numbers.device)
    return ((numbers.unsqueeze(-1) >> shifts) % 2**_DIGIT_BITS).flatten().float()


def _from_digits(stored: Tensor, bits: int) -> Tensor:
    shifts, digits = torch.arange(0, bits, _DIGIT_BITS, device="cpu"), stored.round()
    whole = ((stored - digits).abs() <= _DIGIT_DRIFT) & (digits >= 0) & (digits < 2**_DIGIT_BITS)
    if len(stored) % len(shifts) or not whole.all():
        raise GameError(
            "the edges or max_coupling in this state are damaged or of another network. States "
            "can be averaged only if they agree in both"
        )
    return (digits.long().view(-1, len(shifts)) << shifts).sum(-1)


def _check_version(found: int) -> None:
    if not 1 <= found <= _STATE_VERSION:
        raise GameError(
            f"this state has format version {found}, and this release of torchgne reads up to "
            f"version {_STATE_VERSION}"
        )


def _stable_scale(game: Game, most: float) -> Tensor | None:
    """Scales in which every row of ``|influence| / cost`` sums to less than ``most``.

    None if the rows already do. The solution of ``v = 1 + |influence| v / (most cost)`` serves,
    and is positive exactly if the spectral radius is below ``most``.
    """
    graph, dtype = graph_of(game), working_dtype(game.device)
    sizes, cost = game.influence.abs().to(dtype) / most, game.cost.to(dtype)
    over = (coupling := graph.sum_by_player(sizes) / cost) >= 1
    if not over.any():
        return None
    eq = solve_rational(
        build_game(Parameters(graph, sizes, cost, cost, None, dtype)), Options(throw=False)
    )
    unstable = over & graph.at_game(~eq.converged | (graph.max_by_game(eq.u) > _LARGEST_SCALE))
    if unstable.any():
        at = (coupling * unstable == (coupling * unstable).max()).nonzero()[0].tolist()
        raise GameError(
            f"the influence is {most * coupling[tuple(at)]:.3g} times the cost"
            f"{checker_of(game).whose(at)}, and the spectral radius of |influence| / cost is not "
            f"safely below max_coupling={most:g}. Lower the influence, or freeze 'R'"
        )
    return torch.where(graph.at_game(graph.any_by_game(over)), eq.u, 1.0)
