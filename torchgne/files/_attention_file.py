"""Observed attention from a table."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core import check_choice
from . import _names as names
from ._formats import read_table
from ._formats.tables.ends import Ends, edge_header_test, end_columns, with_edge_header
from ._network_file import NetworkFile
from ._numbers import answers_as_digits, holds_quantities
from ._reading import PathLike, Reading, as_name, counted, quoted
from ._table import Table


@dataclass(frozen=True)
class AttentionFile:
    """Observed attention, in the game's order of arcs, for ``fit_alpha``.

    Attributes:
        m: ``[E]`` or ``[snapshots, E]``, with NaN where unobserved. Counts, if there are trials.
        trials: shaped like ``m``, or None.
        snapshots: their names, or None.
        without_influence: the rows left out, because the network has no influence on that pair.
        notes: every decision taken in reading.
        off_network: ``[N]`` or ``[snapshots, N]``, each player's total attention in those rows.
    """

    m: Tensor
    trials: Tensor | None
    snapshots: list[str] | None
    without_influence: int
    notes: list[str]
    off_network: Tensor | None = None


def read_attention(
    path: PathLike,
    network: NetworkFile,
    *,
    unlisted: str = "zero",
    player: str | None = None,
    neighbor: str | None = None,
    attention: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> AttentionFile:
    """Read rows of player, neighbor and attention, optionally with trials and a snapshot.

    With a column of trials, the attention is a count out of them. Without a column of attention,
    every listed pair has 1. A player who never appears is unobserved.

    Args:
        path: the table.
        network: what :func:`read_network` returned.
        unlisted: the other neighbors of a player who appears count as "zero", or as "unobserved".
        player, neighbor: the columns of the two ends, by name or by number from 1. By default,
            those that were named for the network, if this table has them too.
        attention: its column, or "none" for 1 on every listed pair.
        encoding, decimal: as in :func:`read_network`.

    Returns:
        The attention on each of the game's arcs.

    Raises:
        GameError: the columns are unclear, a player is unknown, a pair is listed twice, or a value
            is out of range.
    """
    check_choice("unlisted", unlisted, ("zero", "unobserved"))
    reading = Reading(Path(path), encoding, decimal=decimal, subject="attention")
    reading.player, reading.neighbor, reading.weight = map(as_name, (player, neighbor, attention))
    table = read_table(reading, edge_header_test(reading))
    if player is None and neighbor is None:
        named = [None if str(name).isdecimal() else name for name in network._named_ends]
        like_network = replace(reading, player=named[0], neighbor=named[1])
        if table.find_row(edge_header_test(like_network)) is not None:
            table.reading = like_network
    table = with_edge_header(table, lambda cell: network.players.index([cell])[0] >= 0)
    return _observations(table, network, unlisted)


def _observations(table: Table, network: NetworkFile, unlisted: str) -> AttentionFile:
    reading, game = table.reading, network.game
    if not len(table):
        raise reading.error("it has a header but no observations")
    ends = end_columns(table, (*names.ATTENTION, *names.SNAPSHOT, "trials"))
    player, neighbor = _players(table, ends, network)
    values, trials = _values(table, ends)
    column = table.column(*names.SNAPSHOT)
    when, snapshots = (0 * player, None) if column is None else pd.factorize(table.cells[:, column])
    size, count = game.num_players, when.max() + 1
    if (repeats := pd.DataFrame({0: when, 1: player, 2: neighbor}).duplicated()).any():
        cause = "this pair is listed twice; tell repeats apart in a column called snapshot"
        raise table.error(int(repeats.argmax()), cause)

    edge = pd.Index((game.player * size + game.neighbor).numpy()).get_indexer(
        player * size + neighbor
    )
    used = np.append(game.influence.numpy() > 0, False)[edge]
    if left_out := int((~used & (values > 0)).sum()):
        reading.caveat(
            "attention without influence",
            f"left out attention on {counted(left_out, 'pair')} with no influence",
        )
    appears = np.zeros((count, size), bool)
    appears[when, player] = True
    m = np.where(appears[:, game.player.numpy()] & (unlisted == "zero"), 0.0, np.nan)
    m[when[used], edge[used]] = values[used]
    out_of = None
    if trials is not None:
        # An unlisted neighbor had as many chances to be named as the listed ones.
        most = np.ones((count, size))
        np.maximum.at(most, (when, player), trials)
        out_of = most[:, game.player.numpy()]
        out_of[when[used], edge[used]] = trials[used]
    # A player whose cells are all empty appears, and has still given no answer.
    answered = np.union1d(player[~np.isnan(values)], game.player.numpy()[~np.isnan(m).all(0)])
    reading.note(
        "observed players",
        f"{len(answered):,} of {size:,} players are observed; their unlisted neighbors "
        f"count as {unlisted} (see --unlisted)",
    )
    off_network = np.zeros((count, size))
    shares = np.nan_to_num(values if trials is None else values / trials)
    np.add.at(off_network, (when, player), shares * ~used)
    first = 0 if snapshots is None else slice(None)
    return AttentionFile(
        torch.from_numpy(m[first]),
        None if out_of is None else torch.from_numpy(out_of[first]),
        None if snapshots is None else list(snapshots),
        left_out,
        reading.notes,
        torch.from_numpy(off_network[first]),
    )


def _players(table: Table, ends: Ends, network: NetworkFile) -> tuple[np.ndarray, np.ndarray]:
    codes, labels = table.labels(*ends)
    index = network.players.index(labels)[codes]
    if len(unknown := np.argwhere(index < 0)):
        row, column = unknown[0]
        raise table.error(
            row,
            f"unknown player {quoted(labels[codes[row, column]])}, who is not in the network. "
            "A node table (--nodes) can add players who have no edge",
        )
    return index[:, 0], index[:, 1]


def _attention_column(table: Table, ends: Ends) -> int | None:
    name = table.reading.weight
    if name is not None:
        return None if name == "none" and table.column(name) is None else table.chosen(name)
    if table.header is None and table.width > max(ends) + 1 and ends[1] == ends[0] + 1:
        return ends[1] + 1
    if (column := table.column(*names.ATTENTION)) is not None:
        return column
    taken = (*ends, table.column("trials"), table.column(*names.SNAPSHOT))
    for other, title in enumerate(table.header or ()):
        is_free = other not in taken and names.key(title) not in names.ROW_NAMES
        if is_free and holds_quantities(answers_as_digits(table.cells[:, other])):
            raise table.reading.error(
                f"{table.title(other)} may be the attention. Say --attention-column "
                f"{quoted(title)}, or --attention-column none to give every listed pair 1"
            )
    return None


def _values(table: Table, ends: Ends) -> tuple[np.ndarray, np.ndarray | None]:
    column, out_of = _attention_column(table, ends), table.column("trials")
    if column is None:
        table.reading.note(
            "no attention column", "no column of attention, so every listed pair has 1"
        )
        values = np.ones(len(table))
    else:
        table.cells[:, column] = answers_as_digits(table.cells[:, column])
        values = table.numbers(column, missing=np.nan)
    trials = None if out_of is None else table.numbers(out_of)
    if trials is not None and len(wrong := np.flatnonzero((trials < 1) | (trials % 1 != 0))):
        raise table.error(
            wrong[0], f"trials must be a whole number from 1, not {trials[wrong[0]]:g}"
        )
    most = np.ones(len(table)) if trials is None else trials
    if len(wrong := np.flatnonzero((values < 0) | (values > most))):
        row = wrong[0]
        hint = "; counts need a column called trials" if trials is None else ""
        raise table.error(row, f"attention {values[row]:g} is outside [0, {most[row]:g}]{hint}")
    return values, trials
