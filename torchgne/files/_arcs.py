"""From the edges that a file lists to the arcs of a game, noting each decision."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ._listing import Listing
from ._pairs import Origins, Pairs
from ._reading import Reading, counted, quoted


class Arcs(NamedTuple):
    player: np.ndarray
    neighbor: np.ndarray
    influence: np.ndarray
    cost: np.ndarray | None
    """A matrix's diagonal, where that is all positive."""
    pairs: Pairs


def make_arcs(
    reading: Reading,
    listing: Listing,
    labels: list[str],
    undirected: bool,
    reverse: bool,
    negative: str,
) -> Arcs:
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
                "say --weight none; --negative abs takes their size"
            )
        if negative == "refuse":
            raise reading.error(
                f"{found}, the first from {quoted(labels[player[first]])} to "
                f"{quoted(labels[neighbor[first]])}, but influence cannot be negative. "
                "--negative drop leaves them out, and --negative abs takes their size. If they "
                "are codes, such as CAIDA's for a relationship, say --weight none"
            )
        reading.caveat(
            "negative weights", f"{'dropped' if negative == 'drop' else 'took the size of'} {found}"
        )
        kept &= ~below | (negative == "abs")
    has_weights = listing.weight is not None and (listing.is_matrix or not loops.all())
    if has_weights and not has_costs and not weight[kept].any():
        way_out = "" if listing.is_matrix else ". --weight none gives every edge 1"
        raise reading.error(f"every weight is zero, so nobody influences anybody{way_out}")
    both_ways = _directions(reading, listing, weight, undirected)[kept]
    player, neighbor, weight = player[kept], neighbor[kept], np.abs(weight[kept])
    if reverse:
        reading.note(
            "direction", "reversed: the second of each pair is the player, the first their neighbor"
        )
        player, neighbor = neighbor, player

    low, high = np.minimum(player, neighbor), np.maximum(player, neighbor)
    # One number for each edge; negative for an undirected one, whose ends have no order.
    listed = np.where(both_ways, -1 - low * size - high, player * size + neighbor)
    # np.unique hashes, which is several times slower than sorting once the table leaves the cache.
    if repeats := int((np.diff(np.sort(listed)) == 0).sum()):
        reading.note("repeated edges", f"summed {counted(repeats, 'repeated edge')}")
    keys = np.concatenate([player * size + neighbor, (neighbor * size + player)[both_ways]])
    pairs, position = np.unique(keys, return_inverse=True)
    influence = np.bincount(position, np.concatenate([weight, weight[both_ways]]), len(pairs))
    reading.note(
        "size",
        f"{counted(size, 'player')} and {counted(len(listed) - repeats, 'edge')}, "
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
    stated = listing.both_ways
    both_ways = np.zeros(len(weight), bool) if stated is None else stated
    if not len(weight):
        return both_ways
    if undirected and not both_ways.all():
        if listing.is_matrix and _is_symmetric(listing, weight):
            reading.note("direction", "the matrix is symmetric, so it is undirected already")
            return both_ways
        reading.note(
            "direction",
            "undirected, as asked" + ", though the file says directed" * (stated is not None),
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
        share = f"{both_ways.sum():,} edges are undirected and the rest " * both_ways.any().item()
        reading.note("direction", f"{share}directed, as the file says: {looks}")
    return both_ways


def _is_symmetric(listing: Listing, weight: np.ndarray) -> bool:
    shape = (len(listing.ids),) * 2
    matrix = scipy.sparse.csr_array((weight, (listing.player, listing.neighbor)), shape)
    return (matrix != matrix.T).nnz == 0
