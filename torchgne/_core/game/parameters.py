"""The tensors that define a game: their checks, and their stored form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import GameError
from ..network.graph import DenseGraph, EdgeGraph, Graph
from ..transforms import is_mapped, opaque, symbolic
from .checker import Checker
from .inputs import Labels, broadcast, check_range, finite_or

# Version 2 adds effort. A game without it is written as version 1, which every release opens.
_STATE_VERSIONS = (1, 2)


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

    def changed(self, **changes: Any) -> "Parameters":
        """``_replace``, which the compiler of PyTorch 2.6 cannot follow."""
        fields: list[Any] = [changes.get(name, self[k]) for k, name in enumerate(_FIELDS)]
        return Parameters(*fields)

    def cost_or_diagonal(self) -> Tensor:
        return self.influence.diagonal(0, -2, -1) if self.cost is None else self.cost

    def check_shapes(self) -> Checker:
        """Returns the checker for whatever else is passed with these parameters."""
        about = (self.graph, self.labels, self.influence.device, self.dtype)
        unbatched = Checker.for_players(*about)
        shapes = {"influence": unbatched.edge_batch("influence", self.influence)}
        for name, values in (("r", self.r), ("cost", self.cost)):
            if values is not None:
                shapes[name] = unbatched.player_shaped(name, values).shape[:-1]
        if self.effort is not None:
            shapes["effort"] = unbatched.edge_batch("effort", self.effort)
        return Checker(*about, broadcast(shapes))

    def check_values(self, checker: Checker) -> None:
        if symbolic(self.influence):
            return
        self.graph.check()
        whole = self.cost is None
        try:
            check_range("R" if whole else "influence", self.influence, checker.whose_edge)
        except GameError:
            if whole:
                opaque(_refuse_signed_matrix, self.influence)
            raise
        name = "cost (the diagonal of R)" if whole else "cost"
        check_range(
            name, checker.for_everyone(self.cost_or_diagonal()), checker.whose, positive=True
        )
        check_range("r", self.r, checker.whose)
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
            finite: dict[str, Any] = {k: finite_or(v, 1) for k, v in tensors.items()}
            self.changed(**finite).check_values(checker)

    def state(self) -> dict[str, Any]:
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
        return (
            state if self.effort is None else state | {"format_version": 2, "effort": self.effort}
        )

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Parameters":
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
        return cls(graph, *stored)._replace(effort=state.get("effort"))


_FIELDS = Parameters._fields


def _refuse_signed_matrix(R: Tensor) -> tuple[Tensor, ...]:
    cost = R.diagonal(0, -2, -1)
    if (cost > 0).all() and (torch.diag_embed(cost) >= R).all() and (R < 0).any():
        player, neighbor = (R < 0).nonzero()[0, -2:].tolist()
        raise GameError(
            f"R has negative influence, first for player {player} and neighbor {neighbor}, and "
            "none that is positive. It looks like the paper's signed matrix, from R u = r. "
            "Flip the signs off the diagonal: R.abs()"
        ) from None
    return ()
