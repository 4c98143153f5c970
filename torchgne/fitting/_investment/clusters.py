"""Clusters: sets of rows whose errors may be related, while those of different sets are not."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from ..._core import Game, GameError, as_groups

FEW_CLUSTERS = 20
"""With fewer, a clustered standard error is itself rough."""
_LARGEST_PART = 0.2  # The share of the rows that one part of the network may hold.


class Clusters(NamedTuple):
    of_row: np.ndarray
    """The number of each row's cluster, from 0 and without gaps."""
    size: int
    """How many clusters there are."""
    kind: str
    """What they are, in words."""

    def sum(self, values: np.ndarray) -> np.ndarray:
        """``[rows, ...]`` summed to ``[clusters, ...]``."""
        rows = len(self.of_row)
        members = sparse.csr_array((np.ones(rows), (self.of_row, np.arange(rows))))
        return members @ values

    def critical(self, probability: float) -> float:
        """Student's quantile, with the degrees of freedom of a clustered standard error."""
        return float(stdtrit(self.size - 1, probability))


def clusters_of(game: Game, labels: Any, player: np.ndarray) -> Clusters:
    """The clusters of rows that belong to these players of an edge-list game.

    Without labels they are the unconnected parts of the network if there are many, as in an
    experiment, and else the players.
    """
    if labels is None:
        parts = _numbered(_components(game)[player], "unconnected parts of the network")
        largest = np.bincount(parts.of_row).max() / len(player)
        if parts.size >= FEW_CLUSTERS and largest <= _LARGEST_PART:
            return parts
        found = _numbered(player, "players")
    else:
        try:
            member_of = as_groups(game, labels).member_of.cpu().numpy()
        except GameError as error:
            raise GameError(str(error).replace("groups", "clusters", 1)) from None
        found = _numbered(member_of[player], "given clusters")
    if found.size < 2:
        raise GameError(
            f"all usable values belong to one of the {found.kind}. Standard errors need at least "
            f"2 clusters, and are rough with fewer than {FEW_CLUSTERS}"
        )
    return found


def _numbered(labels: np.ndarray, kind: str) -> Clusters:
    names, of_row = np.unique(labels, return_inverse=True)
    return Clusters(of_row, len(names), kind)


def _components(game: Game) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    linked = (game.influence != 0).reshape(-1, len(game.player)).any(0)
    ends = (game.player[linked].cpu().numpy(), game.neighbor[linked].cpu().numpy())
    arcs = sparse.csr_array((np.ones(len(ends[0])), ends), (game.num_players,) * 2)
    return connected_components(arcs, connection="weak")[1]
