"""From the edges that a file lists to the arcs of a game, noting each decision."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from .._core import GameError
from . import _names as names
from ._listing import Listing
from ._numbers import answers_as_digits, parse_numbers
from ._reading import Reading, counted, listed, quoted


@dataclass(frozen=True)
class Origins:
    """Where the arcs came from: the file's edge ``edge[k]`` went into the arc ``arc[k]``."""

    edge: np.ndarray
    arc: np.ndarray
    player: np.ndarray
    """``[E]``, the label at each arc's end, for messages; likewise ``neighbor``."""
    neighbor: np.ndarray


@dataclass(frozen=True, eq=False)
class Pairs:
    """The network file's further columns or edge attributes, in the game's order of arcs."""

    _columns: dict[str, pd.Series] = field(default_factory=dict)
    _origins: Origins | None = None
    _reading: Reading | None = None
    _delimiter: str | None = None

    @property
    def columns(self) -> list[str]:
        """The names of the columns, as the file spells them."""
        return list(self._columns)

    def __contains__(self, name: str) -> bool:
        return names.find(name, self._columns) is not None

    def numbers(self, name: str, missing: float | None = None) -> np.ndarray:
        """One column of the pairs as numbers, with yes and no as 1 and 0.

        Args:
            name: the column, in any case.
            missing: the value of a pair that has none. If None, such a pair is an error.

        Returns:
            ``[E]`` in float64. Both arcs of an undirected edge have its value.

        Raises:
            GameError: the column is absent, a cell is no number, or repeats of a pair disagree.
        """
        title, origins, reading = names.find(name, self._columns), self._origins, self._reading
        if title is None or origins is None or reading is None:
            raise GameError(f"the pairs have no column {name!r}; they have {listed(self.columns)}")

        def refuse(arc: int, cause: str) -> GameError:
            ends = f"{quoted(origins.player[arc])} to {quoted(origins.neighbor[arc])}"
            return reading.error(f"{title} of the pair from {ends} {cause}")

        written = parse_numbers(
            reading,
            answers_as_digits(self._columns[title].reindex(origins.edge, fill_value="")),
            lambda k, cause: refuse(origins.arc[k], f"is wrong: {cause}"),
            missing=np.nan,
            delimiter=self._delimiter,
        )
        values, known = np.full(len(origins.player), np.nan), ~np.isnan(written)
        values[origins.arc[known]] = written[known]
        if len(clashes := np.flatnonzero(known & (values[origins.arc] != written))):
            arc = origins.arc[clashes[0]]
            both = f"{written[clashes[0]]:g} and {values[arc]:g}"
            raise refuse(arc, f"is both {both}; repeats of a pair must agree")
        if missing is not None:
            return np.where(np.isnan(values), missing, values)
        if np.isnan(values).any():
            raise refuse(int(np.isnan(values).argmax()), "is missing")
        return values


class Arcs(NamedTuple):
    """The arcs of the game, sorted by player and then by neighbor."""

    player: np.ndarray
    neighbor: np.ndarray
    influence: np.ndarray
    cost: np.ndarray | None
    """The players' costs, if the file is a matrix whose diagonal is all positive."""
    pairs: Pairs


def make_arcs(
    reading: Reading,
    listing: Listing,
    labels: list[str],
    undirected: bool,
    reverse: bool,
    negative: str,
) -> Arcs:
    """Drop the self-loops, settle signs and directions, and sum the repeated edges.

    ``negative`` is as in ``read_network``, or "keep".
    """
    size, player, neighbor = len(labels), listing.player, listing.neighbor
    reading.check_limit("players", size)
    reading.check_limit("edges", len(player))
    weight = np.ones(len(player)) if listing.weight is None else listing.weight
    if listing.weight is None and len(player):
        reading.note("no weights", "no weights, so every edge has influence 1")
    loops = player == neighbor
    cost = np.bincount(player[loops], weight[loops], size)
    has_costs = listing.is_matrix and listing.weight is not None and bool((cost > 0).all())
    if has_costs:
        reading.note("diagonal costs", "the diagonal is all positive, so it gives the costs")
    elif loops.any():
        reading.note("self-loops", f"dropped {counted(loops.sum(), 'self-loop')}")

    kept = ~loops
    if (below := kept & (weight < 0)).any():
        found, first = counted(below.sum(), "negative weight"), below.argmax()
        if negative == "refuse" and not (weight[kept] > 0).any() and (weight[kept] == 0).any():
            raise reading.error(
                "no weight is above zero. If they are codes, such as CAIDA's for a relationship, "
                "say --weight none; --negative abs takes their size, and --signed keeps them"
            )
        if negative == "refuse":
            raise reading.error(
                f"{found}, the first from {quoted(labels[player[first]])} to "
                f"{quoted(labels[neighbor[first]])}, but influence is taken to be positive. "
                "--signed keeps them, as free riding; --negative drop leaves them out, and "
                "--negative abs takes their size. If they are codes, such as CAIDA's for a "
                "relationship, say --weight none"
            )
        if negative == "keep":
            meaning = "the more such a neighbor invests, the less the player does"
            reading.note("negative influence", f"kept {found}: {meaning}")
        elif negative == "drop":
            reading.caveat("negative weights", f"dropped {found}")
            kept &= ~below
        else:
            reading.caveat("negative weights", f"took the size of {found}")
            weight = np.abs(weight)
    has_weights = listing.weight is not None and (listing.is_matrix or not loops.all())
    if has_weights and not has_costs and not weight[kept].any():
        way_out = "" if listing.is_matrix else ". --weight none gives every edge 1"
        raise reading.error(f"every weight is zero, so nobody influences anybody{way_out}")
    both_ways = _directions(reading, listing, weight, undirected)[kept]
    player, neighbor, weight = player[kept], neighbor[kept], weight[kept]
    if reverse:
        reading.note(
            "direction", "reversed: the second of each pair is the player, the first their neighbor"
        )
        player, neighbor = neighbor, player

    low, high = np.minimum(player, neighbor), np.maximum(player, neighbor)
    # One number for each edge; negative for an undirected one, whose ends have no order.
    edge_keys = np.where(both_ways, -1 - low * size - high, player * size + neighbor)
    # np.unique hashes, which is several times slower than sorting once the table leaves the cache.
    if repeats := int((np.diff(np.sort(edge_keys)) == 0).sum()):
        reading.note("repeated edges", f"summed {counted(repeats, 'repeated edge')}")
    keys = np.concatenate([player * size + neighbor, (neighbor * size + player)[both_ways]])
    pairs, position = np.unique(keys, return_inverse=True)
    influence = np.bincount(position, np.concatenate([weight, weight[both_ways]]), len(pairs))
    reading.note(
        "size",
        f"{counted(size, 'player')} and {counted(len(edge_keys) - repeats, 'edge')}, "
        f"which make {counted(len(pairs), 'arc')}",
    )
    player, neighbor, further = pairs // size, pairs % size, Pairs()
    if listing.columns:
        edge, label = np.flatnonzero(kept), np.array(labels, dtype=object)
        edge = np.concatenate([edge, edge[both_ways]])
        origins = Origins(edge, position, label[player], label[neighbor])
        further = Pairs(listing.columns, origins, reading, listing.delimiter)
    return Arcs(player, neighbor, influence.astype(float), cost if has_costs else None, further)


def _directions(
    reading: Reading, listing: Listing, weight: np.ndarray, undirected: bool
) -> np.ndarray:
    """For each edge, whether it makes an arc in both directions."""
    stated = listing.both_ways
    both_ways = np.zeros(len(weight), bool) if stated is None else stated
    if not len(weight):
        return both_ways
    if undirected and not both_ways.all():
        if listing.is_matrix and _is_symmetric(listing, weight):
            reading.note("direction", "the matrix is symmetric, so it is undirected already")
            return both_ways
        conflict = "" if stated is None else ", though the file says directed"
        reading.note(
            "direction",
            f"undirected, as asked{conflict}",
        )
        return np.ones_like(both_ways)
    looks = (
        "a row is the player who looks"
        if listing.is_matrix
        else "the first of each pair looks at the second"
    )
    if stated is None:
        reading.note("direction", f"directed: {looks} (see --undirected and --reverse)")
    elif both_ways.all():
        reading.note("direction", "undirected, as the file says")
    else:
        count = both_ways.sum()
        share = f"{count:,} edges are undirected and the rest " if count else ""
        reading.note("direction", f"{share}directed, as the file says: {looks}")
    return both_ways


def _is_symmetric(listing: Listing, weight: np.ndarray) -> bool:
    shape = (len(listing.ids),) * 2
    matrix = scipy.sparse.csr_array((weight, (listing.player, listing.neighbor)), shape)
    return (matrix != matrix.T).nnz == 0
