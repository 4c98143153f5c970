"""The result of a solve."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .errors import GameError
from .transforms import map_tensors, tensor_tree

_STATUS = ("converged", "residual", "iterations", "runaway")


@tensor_tree
@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A Gestalt Nash equilibrium, with a status for each game in the batch.

    The status has the batch's shape, ``[...]``, or ``[..., G]`` for G collated games.

    Attributes:
        u: investment, ``[..., N]``.
        m: attention; ``[..., N, N]`` for a dense game, else ``[..., E]`` in the game's edge order.
        converged: whether u is known to be within ``tol`` of the selected equilibrium.
        residual: a bound on the largest relative error in u; infinite where none is known. Where
            terms of both signs cancel, it is relative to a quarter of their size if u is less.
            With strong negative influence it may be only an estimate.
        iterations: evaluations of the best response, or rounds of the unrolled method.
        runaway: whether the game failed because investment grows without bound.
        u_history: with ``history=True``, the unrolled method's start and every round, along a
            new first dimension; else None.
        m_history: the same for m.
    """

    u: Tensor
    m: Tensor
    converged: Tensor
    residual: Tensor
    iterations: Tensor
    runaway: Tensor
    u_history: Tensor | None = None
    m_history: Tensor | None = None

    @property
    def unique(self) -> Tensor | None:
        """With negative influence, whether each game is proven to have no other equilibrium.

        False means only that the proof failed. It solves a game of twice the size, when this is
        first read. It is None where no influence is negative, since ``select`` then says which
        equilibrium this is, and for a result that came out of ``torch.func`` or a traced program.
        """
        if callable(found := vars(self).get("_unique")):
            found = vars(self)["_unique"] = found()
        return None if found is None else found.to(self.u.device)

    def detach(self) -> "Equilibrium":
        """The same result, cut off from the autograd graph."""
        return self._map(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> "Equilibrium":
        """The result on another device or in another dtype.

        Args:
            *args, **kwargs: those of ``Tensor.to``.

        Returns:
            A new result, whose flags and counts keep their types.

        Raises:
            GameError: if the dtype is not a floating-point one.
        """
        like = self.u.new_empty(0).to(*args, **kwargs)
        if not like.is_floating_point():
            raise GameError(f"an equilibrium needs a floating-point dtype, not {like.dtype}")
        return self._map(
            lambda x: x.to(*args, **kwargs) if x.is_floating_point() else x.to(like.device)
        )

    def cpu(self) -> "Equilibrium":
        """The result on the CPU."""
        return self.to("cpu")

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Equilibrium":
        if (status := vars(self).get("_status")) is None:
            mapped = map_tensors(function, self)
        else:
            values = map_tensors(function, (self.u, self.m, self.u_history, self.m_history))
            mapped = with_deferred_status(lambda: map_tensors(function, status()), *values)
        return with_uniqueness(mapped, vars(self).get("_unique"))

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state if self.unique is None else state | {"_unique": self.unique}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor:
            if name in _STATUS and (status := vars(self).get("_status")) is not None:
                vars(self).update(zip(_STATUS, status(), strict=True), _status=None)
            return object.__getattribute__(self, name)


def with_deferred_status(
    status: Callable[[], tuple[Tensor, ...]],
    u: Tensor,
    m: Tensor,
    u_history: Tensor | None = None,
    m_history: Tensor | None = None,
) -> Equilibrium:
    """A result that calls ``status`` for those four fields when one of them is first read."""
    eq = object.__new__(Equilibrium)
    vars(eq).update(u=u, m=m, u_history=u_history, m_history=m_history, _status=status)
    return eq


def with_uniqueness(eq: Equilibrium, unique: Tensor | Callable[[], Tensor] | None) -> Equilibrium:
    """The same result, whose ``unique`` is this, or comes from this call when it is first read."""
    if unique is not None:
        vars(eq)["_unique"] = unique
    return eq


torch.serialization.add_safe_globals([Equilibrium])
