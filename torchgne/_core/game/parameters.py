"""The tensors that define a game: their checks, and their stored form."""

from __future__ import annotations  # The compiler trips on nested functions' types.

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import GameError
from ..network.graph import DenseGraph, EdgeGraph, Graph
from ..transforms import is_mapped, opaque, symbolic
from .checker import Checker
from .inputs import Labels, Values, broadcast, check_range, finite_or
from .sharding import batch_shapes, refuse_sharded

# Version 2 adds effort, and version 3 the default, the bounds and signs. A game is written in the
# oldest version that holds it, so that as many releases as possible can open it.
_STATE_VERSIONS = (1, 2, 3)
_GENERAL = ("lower", "upper", "default", "signed")
_SIGNED_ADVICE = ". Pass signed=True to allow negative values"

ABSENT = {"lower": -math.inf, "upper": math.inf, "default": 0.0}
"""The value of each of these for a player who has none."""


class Parameters(NamedTuple):
    """The caller's own tensors, neither cast nor expanded, so that changes to them show."""

    graph: Graph
    influence: Tensor
    cost: Tensor | None
    """None if it is the diagonal of ``influence``, from which each use reads it afresh."""
    r: Tensor
    labels: Labels
    dtype: torch.dtype
    effort: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None
    default: Tensor | None = None
    signed: bool = False

    def changed(self, **changes: Any) -> Parameters:
        """``_replace``, which the compiler of PyTorch 2.6 cannot follow."""
        fields: list[Any] = [changes.get(name, self[k]) for k, name in enumerate(_FIELDS)]
        return Parameters(*fields)

    def cost_or_diagonal(self) -> Tensor:
        return self.influence.diagonal(0, -2, -1) if self.cost is None else self.cost

    def or_absent(self, name: str) -> Tensor:
        """A bound or the default, or if it was not given, the number that stands for that."""
        given = getattr(self, name)
        return self.r.new_full((), ABSENT[name], dtype=self.dtype) if given is None else given

    def bounds(self) -> tuple[Tensor | None, Tensor | None]:
        """Both bounds, or neither."""
        if self.lower is None and self.upper is None:
            return None, None
        return self.or_absent("lower"), self.or_absent("upper")

    def check_shapes(self) -> Checker:
        """Returns the checker for whatever else is passed with these parameters."""
        if not isinstance(self.signed, bool):
            raise GameError(f"signed must be True or False, not {self.signed!r:.40}")
        about = (self.graph, self.labels, self.influence.device, self.dtype)
        unbatched = Checker.for_players(*about)
        shapes = {"influence": unbatched.edge_batch("influence", self.influence)}
        for name in ("r", "cost", "lower", "upper", "default"):
            if (values := getattr(self, name)) is not None:
                shapes[name] = unbatched.player_shaped(name, values).shape[:-1]
        if self.effort is not None:
            shapes["effort"] = unbatched.edge_batch("effort", self.effort)
        return Checker(*about, broadcast(shapes), self.signed)

    def check_values(self, checker: Checker) -> None:
        if symbolic(self.influence):
            return
        whole = self.cost is None
        signs: dict[str, Any] = {"signed": self.signed, "if_negative": _SIGNED_ADVICE}
        try:
            check_range("R" if whole else "influence", self.influence, checker.whose_edge, **signs)
        except GameError:
            if whole and not self.signed:
                opaque(_refuse_signed_matrix, self.influence)
            raise
        name = "cost (the diagonal of R)" if whole else "cost"
        check_range(name, self.cost_or_diagonal(), checker.whose, positive=True)
        check_range("r", self.r, checker.whose, **signs)
        for name, absent in ABSENT.items():
            if (values := getattr(self, name)) is not None:
                present = checker.for_everyone(values.detach())
                check_range(name, present.masked_fill(present == absent, 0), checker.whose, **signs)
        if self.lower is not None and self.upper is not None:
            bounds = (checker.for_everyone(bound) for bound in (self.lower, self.upper))
            opaque(partial(_refuse_crossed_bounds, checker), *torch.broadcast_tensors(*bounds))
        if self.effort is not None:
            effort = checker.for_every_edge(self.effort, diagonal=1.0)
            check_range("effort", effort, checker.whose_edge, positive=True)

    def check_new_values(self, checker: Checker) -> None:
        """As ``check_values``, but a batch may hold NaN and infinity until it is used.

        Only then is it known whether those are to raise, or to fail their own game alone.
        """
        try:
            self.check_values(checker)
        except GameError:
            tensors = {k: v for k, v in self._asdict().items() if isinstance(v, Tensor)}
            if not (
                checker.batch_shape or self.graph.sizes or any(map(is_mapped, tensors.values()))
            ):
                raise
            finite: dict[str, Any] = {k: finite_or(v, ABSENT.get(k, 1)) for k, v in tensors.items()}
            self.changed(**finite).check_values(checker)

    def outline(self) -> dict[str, Any]:
        """What the ranks' parts of a sharded game must have in common."""
        return {"the dtype": self.dtype, "signed": self.signed, **batch_shapes(self._asdict())}

    def state(self) -> dict[str, Any]:
        refuse_sharded(self.graph)
        edges = self.graph if isinstance(self.graph, EdgeGraph) else None
        state = {
            "format_version": 1,
            "num_players": self.graph.size,
            "player": edges and edges.player,
            "neighbor": edges and edges.neighbor,
            "sizes": edges and edges.sizes,
            "influence": self.influence,
            "cost": self.cost,
            "r": self.r,
            "labels": self.labels,
            "dtype": self.dtype,
        }
        if any(getattr(self, name) is not None for name in ABSENT) or self.signed:
            general = {name: getattr(self, name) for name in _GENERAL}
            return state | {"format_version": 3, "effort": self.effort} | general
        if self.effort is not None:
            return state | {"format_version": 2, "effort": self.effort}
        return state

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Parameters:
        if (found := state.get("format_version")) not in _STATE_VERSIONS:
            raise GameError(
                f"this game state has format version {found}, and this release of torchgne "
                f"reads up to version {max(_STATE_VERSIONS)}"
            )
        size = state["num_players"]
        graph = (
            DenseGraph(size)
            if state["player"] is None
            else EdgeGraph(state["player"], state["neighbor"], size, state["sizes"])
        )
        stored = (state[key] for key in ("influence", "cost", "r", "labels", "dtype"))
        added = {name: state[name] for name in ("effort", *_GENERAL) if name in state}
        return cls(graph, *stored)._replace(**added)


_FIELDS = Parameters._fields


def read_general(
    checker: Checker, lower: Values | None, upper: Values | None, default: Values | None
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """The bounds and the default as tensors, in the order of the fields."""

    def read(name: str, values: Values | None) -> Tensor | None:
        return None if values is None else checker.by_player(name, values, rest=ABSENT[name])

    return read("lower", lower), read("upper", upper), read("default", default)


def _refuse_crossed_bounds(checker: Checker, lower: Tensor, upper: Tensor) -> tuple[Tensor, ...]:
    if len(crossed := (lower > upper).nonzero()):
        at = tuple(crossed[0].tolist())
        raise GameError(
            f"lower must not be above upper, but they are {lower[at]:g} and {upper[at]:g}"
            f"{checker.whose(list(at))}"
        )
    return ()


def _refuse_signed_matrix(R: Tensor) -> tuple[Tensor, ...]:
    cost = R.diagonal(0, -2, -1)
    if (cost > 0).all() and (torch.diag_embed(cost) >= R).all() and (R < 0).any():
        player, neighbor = (R < 0).nonzero()[0, -2:].tolist()
        raise GameError(
            f"R has negative influence, first for player {player} and neighbor {neighbor}, and "
            "none that is positive. It looks like the paper's signed matrix, from R u = r. "
            "Flip the signs off the diagonal: R.abs(). If free riding is meant, pass signed=True"
        ) from None
    return ()
