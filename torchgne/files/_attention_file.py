"""Observed attention from a table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core import check_choice
from ._edge_table import edge_header_test, end_columns, with_edge_header
from ._formats import read_table
from ._network_file import NetworkFile, PathLike
from ._numbers import looks_numeric
from ._reading import Reading, counted, quoted
from ._table import Table


@dataclass(frozen=True)
class AttentionFile:
    """For ``fit_alpha``: ``m`` is ``[E]`` or ``[snapshots, E]``, with NaN where unobserved."""

    m: Tensor
    trials: Tensor | None
    snapshots: list[str] | None
    without_influence: int
    """The number of rows left out, because the network has no influence on that pair."""
    notes: list[str]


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
        unlisted: the other neighbors of a player who appears count as "zero", or as "unobserved".
    """
    check_choice("unlisted", unlisted, ("zero", "unobserved"))
    reading = Reading(Path(path), encoding, decimal=decimal)
    reading.player, reading.neighbor = player, neighbor
    table = with_edge_header(read_table(reading, edge_header_test(reading)))
    return _observations(table, network, unlisted, attention)


def _observations(
    table: Table, network: NetworkFile, unlisted: str, attention: str | None
) -> AttentionFile:
    reading, game = table.reading, network.game
    if not len(table):
        raise reading.error("it has a header but no observations")
    player, neighbor = _players(table, network)
    values, trials = _values(table, attention)
    column = table.column("snapshot", "wave", "period")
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
        reading.note(f"left out attention on {counted(left_out, 'pair')} with no influence")
    appears = np.zeros((count, size), bool)
    appears[when, player] = True
    m = np.where(appears[:, game.player] & (unlisted == "zero"), 0.0, np.nan)
    m[when[used], edge[used]] = values[used]
    out_of = None
    if trials is not None:
        # An unlisted neighbor had as many chances to be named as the listed ones.
        most = np.ones((count, size))
        np.maximum.at(most, (when, player), trials)
        out_of = most[:, game.player]
        out_of[when[used], edge[used]] = trials[used]
    reading.note(
        f"{appears.any(0).sum():,} of {size:,} players are observed; their unlisted neighbors "
        f"count as {unlisted} (see --unlisted)"
    )
    first = 0 if snapshots is None else slice(None)
    return AttentionFile(
        torch.from_numpy(m[first]),
        None if out_of is None else torch.from_numpy(out_of[first]),
        None if snapshots is None else list(snapshots),
        left_out,
        reading.notes,
    )


def _players(table: Table, network: NetworkFile) -> tuple[np.ndarray, np.ndarray]:
    codes, labels = table.labels(*end_columns(table))
    index = network.players.index(labels)[codes]
    if len(unknown := np.argwhere(index < 0)):
        row, column = unknown[0]
        raise table.error(
            row,
            f"unknown player {quoted(labels[codes[row, column]])}, who is not in the network. "
            "A node table (--nodes) can add players who have no edge",
        )
    return index[:, 0], index[:, 1]


def _values(table: Table, name: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    column = table.column("attention", "m", "count", "successes", "value", "weight")
    if name is not None and (column := table.column(name)) is None:
        raise table.reading.error(f"it has no column {name!r}")
    out_of = table.column("trials")
    if column is None and table.header is None and table.width > 2:
        column = 2
    if column is None:
        taken = (*end_columns(table), out_of, table.column("snapshot", "wave", "period"))
        for other in set(range(table.width)).difference(taken):
            if looks_numeric(table.cells[0, other]):
                raise table.reading.error(f"if {table.title(other)} is the attention, call it so")
        table.reading.note("no column of attention, so every listed pair has 1")
        values = np.ones(len(table))
    else:
        answers = {"yes": "1", "true": "1", "no": "0", "false": "0"}
        table.cells[:, column] = [answers.get(c.casefold(), c) for c in table.cells[:, column]]
        values = table.numbers(column, missing=np.nan)
    trials = None if out_of is None else table.numbers(out_of)
    if trials is not None and len(wrong := np.flatnonzero((trials < 1) | (trials % 1 != 0))):
        raise table.error(
            wrong[0], f"trials must be a whole number from 1, not {trials[wrong[0]]:g}"
        )
    most = np.ones(len(table)) if trials is None else trials
    if len(wrong := np.flatnonzero((values < 0) | (values > most))):
        row, hint = wrong[0], "; counts need a column called trials" * (trials is None)
        raise table.error(row, f"attention {values[row]:g} is outside [0, {most[row]:g}]{hint}")
    return values, trials
