"""Layers for graph neural networks, called as PyTorch Geometric's are and without needing it."""

import numpy as np
import torch
from torch import Tensor

from ._core import GameError, Options, as_number, in_range, multigraph, solve

__all__ = ["GNEConv"]

_SETTINGS = ("coupling", "watch", "temperature")


class GNEConv(torch.nn.Module):
    """Propagation to an equilibrium, in which each node watches only some of its neighbors.

    Each channel is a game. With A for the adjacency matrix, normalized as in GCN, the output is

    ``u_i = (1 - coupling) x_i + coupling sum_j A_ij (m_ij u_j + (1 - m_ij) x_j)``

    So a watched neighbor counts at its output, and an unwatched one at its input. Each node sees
    itself, and spends its attention m where that changes the sum most. At ``watch=1`` this is
    APPNP run to convergence, with a teleport probability of ``1 - coupling``.

    The layer has no weights. Each of the first three arguments is part of its state and may be
    set again later. It is a number, or a tensor of one number; an ``nn.Parameter`` is learned.

    Args:
        coupling: how much of the output comes from the graph; at least 0 and below 1.
        watch: the share of its neighbors that a node can watch, from 0 to 1.
        temperature, sweeps: as in :class:`~torchgne.GNELayer`.

    Raises:
        GameError: if an argument is wrong.

    Example:
        >>> import torch, torchgne as gne
        >>> x, edge_index = torch.tensor([[1.0], [-1.0]]), torch.tensor([[0, 1], [1, 0]])
        >>> gne.nn.GNEConv(coupling=0.5, watch=1.0)(x, edge_index)
        tensor([[ 0.5000],
                [-0.5000]])
    """

    coupling: Tensor | float
    watch: Tensor | float
    temperature: Tensor | float

    def __init__(
        self,
        coupling: Tensor | float = 0.9,
        watch: Tensor | float = 0.5,
        temperature: Tensor | float = 0.0,
        sweeps: int | None = None,
    ) -> None:
        super().__init__()
        self.sweeps = Options(sweeps=sweeps).sweeps
        for name, value in zip(_SETTINGS, (coupling, watch, temperature), strict=True):
            is_meta = isinstance(value, Tensor) and value.is_meta
            number = None if is_meta else _as_setting(name, value)
            if isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value if isinstance(value, Tensor) else number)

    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        return_attention_weights: bool | None = None,
    ) -> Tensor | tuple[Tensor, tuple[Tensor, Tensor]]:
        """Propagate the features over a graph, or over a mini-batch of graphs side by side.

        The last few graphs stay prepared, and are recognized by the values of ``edge_index``.

        Args:
            x: ``[..., N, H]``, of either sign.
            edge_index: ``[2, E]``, the sources and then the targets, who watch them. Repeated
                edges are one neighbor, and their weights add up. As in PyTorch Geometric, a
                node's own weight is that of its last self-loop, or 1 if it has none.
            edge_weight: ``[E]``, not negative; 1 by default. It may be learned.
            return_attention_weights: whether to return the attention too.

        Returns:
            The output, shaped like x. On request, ``(output, (edge_index, attention))``, with
            the attention ``[..., E, H]`` on each given edge.

        Raises:
            GameError: if a shape or a value is wrong.
            ConvergenceError: if a channel's game fails, as with a coupling too near 1.
        """
        features = _checked_features(x)
        # A game needs a player, so an empty graph gets one, who is dropped again.
        if empty := x.shape[-2] == 0:
            features = torch.nn.functional.pad(features, (0, 0, 0, 1))
        graph = multigraph(edge_index, features.shape[-2])
        game, weights = graph.game, _checked_weights(edge_weight, edge_index, features)
        coupling, watch = _setting(self, "coupling"), _setting(self, "watch")

        weights, own = graph.merge(weights)
        degree = own.index_add(0, game.player, weights)
        scale = torch.where(degree > 0, degree, 1.0).rsqrt() * (degree > 0)
        influence = coupling * scale[game.player] * weights * scale[game.neighbor]
        own = coupling * own * scale.square()
        neighbors = torch.zeros_like(own).index_add(0, game.player, torch.ones_like(weights))

        # The game with default=x, solved for u - x. That has the returns coupling (A x - x).
        r = graph.product(influence, features) + (own - coupling).unsqueeze(-1) * features
        game = game.replace(influence=influence, cost=1 - own, r=r.mT, signed=True)
        temperature = _setting(self, "temperature")
        eq = solve(game, beta=watch * neighbors, temperature=temperature, sweeps=self.sweeps)

        output = (features + eq.u.mT).to(x.dtype)
        output = output[..., :0, :] if empty else output
        if not return_attention_weights:
            return output
        return output, (edge_index, graph.on_given_edges(eq.m).mT.to(x.dtype))

    def get_extra_state(self) -> Tensor:
        """The settings that are numbers, with 0 for each tensor, which has an entry of its own."""
        values = [getattr(self, name) for name in _SETTINGS]
        return torch.from_numpy(np.array([0 if torch.is_tensor(v) else v for v in values], float))

    def set_extra_state(self, state: Tensor) -> None:
        """Take the settings that are numbers from what :meth:`get_extra_state` returned."""
        if state.is_meta:
            return
        for name, value in zip(_SETTINGS, state.tolist(), strict=True):
            if not isinstance(getattr(self, name), Tensor):
                setattr(self, name, _as_setting(name, value))

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in (*_SETTINGS, "sweeps")}
        return ", ".join(f"{k}={v}" for k, v in values.items() if isinstance(v, int | float))


def _as_setting(name: str, value: Tensor | float) -> float:
    number = as_number(name, value, most=np.inf if name == "temperature" else 1.0)
    if name == "coupling" and number == 1:
        raise GameError("coupling must be below 1, or nothing of the input would be left")
    return number


def _setting(conv: GNEConv, name: str) -> Tensor | float:
    """A setting as it stands, checked again since a user or an optimizer may have changed it."""
    value = getattr(conv, name)
    if isinstance(value, Tensor):
        value = value.reshape(()).to(torch.promote_types(value.dtype, torch.float32))
        return value if name == "temperature" else in_range(name, value, most=1.0)
    return value if 0 <= value < 1 or (name, value) == ("watch", 1) else _as_setting(name, value)


def _checked_features(x: Tensor) -> Tensor:
    """The features, in at least float32."""
    if not (isinstance(x, Tensor) and x.is_floating_point() and x.layout == torch.strided):
        raise GameError("x must be a dense tensor of floating-point numbers")
    if x.dim() < 2:
        raise GameError(f"x must have shape [..., N, H], not {list(x.shape)}")
    return in_range("x", x if x.dtype == torch.float64 else x.float(), signed=True)


def _checked_weights(edge_weight: Tensor | None, edge_index: Tensor, x: Tensor) -> Tensor:
    if edge_index.device != x.device:
        raise GameError(f"edge_index is on {edge_index.device}, but x is on {x.device}")
    count = edge_index.shape[1]
    if edge_weight is None:
        return x.new_ones(count)
    if not isinstance(edge_weight, Tensor) or edge_weight.shape != (count,):
        raise GameError(f"edge_weight must be a tensor of shape [{count}], one for each edge")
    return in_range("edge_weight", edge_weight.to(x.dtype))
