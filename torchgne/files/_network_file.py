"""A game from a user's files."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._core import Game, GameError, Note, check_choice, collector_paused
from .._printable import printable
from ._arcs import Arcs, Pairs, make_arcs
from ._formats import FORMATS, read_listing
from ._general_game import general_terms, refuse_negative
from ._players import Players, add_node_table, listed_players
from ._reading import PathLike, Reading, as_name, listed

_NO_PAIRS = Pairs()


@dataclass(frozen=True)
class NetworkFile:
    """A game with what else its files hold.

    Attributes:
        game: a float64 edge-list game, with its arcs sorted by player and then by neighbor.
        players: their columns, by ``players.numbers("alpha")`` or ``players.text("group")``.
        notes: every decision taken in reading.
        pairs: the network file's further columns, by ``pairs.numbers("hours")``.
    """

    game: Game
    players: Players
    notes: list[str]
    pairs: Pairs = _NO_PAIRS
    _named_ends: tuple[str | None, str | None] = (None, None)

    def pair_feature(self, name: str) -> np.ndarray:
        """A number for each arc, such as a column of ``fit_alpha``'s ``pair_features``.

        Args:
            name: the first of these that exists. A column of the pairs, with yes and no as 1 and
                0. ``same_X``, which is 1 where both ends agree in the players' column X. A column
                of the players, for the neighbor's value.

        Returns:
            ``[E]`` in float64, in the game's order of arcs.

        Raises:
            GameError: there is no such column, or a value is missing or no number.
        """
        player, neighbor = self.game.player.numpy(), self.game.neighbor.numpy()
        if name in self.pairs:
            return self.pairs.numbers(name)
        if (same := re.fullmatch(r"(?i)same[ _:-](.+)", name)) and same[1] in self.players:
            groups = np.unique(self.players.text(same[1]), return_inverse=True)[1]
            return (groups[player] == groups[neighbor]).astype(float)
        if name in self.players:
            return self.players.numbers(name)[neighbor]
        raise GameError(
            f"no column is called {name!r}: the pairs have {listed(self.pairs.columns)}, and the "
            f"players have {listed(self.players.columns)}"
        )


def read_game(path: PathLike, *, quiet: bool = False, **options: Any) -> Game:
    """Read a game from a file in any supported format.

    Args:
        path: the network file.
        quiet: do not print the decisions taken in reading to standard error.
        **options: those of :func:`torchgne.files.read_network`.

    Returns:
        A float64 edge-list game, labelled as in the file.

    Raises:
        GameError: the file is damaged, too large or ambiguous. The message names the way out.

    Example:
        >>> import pathlib, tempfile
        >>> from torchgne import read_game
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "assets.csv")
        ...     _ = path.write_text("ticket,asset,needs,hours\\n7,shop,db,2\\n8,db,disk,0.5\\n")
        ...     game = read_game(path, player="asset", neighbor="needs", weight="none",
        ...                      effort="hours", quiet=True)
        >>> game.labels, game.effort.tolist()
        (['shop', 'db', 'disk'], [2.0, 0.5])
    """
    network = read_network(path, **options)
    if not quiet:
        print(*map(printable, network.notes), sep="\n", file=sys.stderr)
    return network.game


def read_network(
    path: PathLike,
    *,
    nodes: PathLike | Sequence[PathLike] = (),
    undirected: bool = False,
    reverse: bool = False,
    negative: str = "refuse",
    player: str | None = None,
    neighbor: str | None = None,
    weight: str | None = None,
    effort: str | None = None,
    coupling: float = 0.5,
    scale: str = "max",
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
    sheet: str | None = None,
    member: str | None = None,
    relation: str | None = None,
    lower: float | str | None = None,
    upper: float | str | None = None,
    default: float | str | None = None,
    signed: bool = False,
) -> NetworkFile:
    """Read a network in any supported format. Each option is also a command-line flag.

    Args:
        path: the network file, which may be compressed.
        nodes: node tables with a row for each player. A later table's columns win.
        undirected: make every edge both arcs.
        reverse: the second of each pair is the player, and the first their neighbor.
        negative: "refuse" negative weights, "drop" them, or take their "abs".
        player, neighbor: the columns of the two ends, by name or by number from 1.
        weight: the column or attribute that holds the influence, a sum of columns such as
            "sent+received", or "none" for 1 everywhere.
        effort: the column or attribute that holds the effort, as in ``NetworkFile.pair_feature``.
        coupling, scale: the costs assumed where no file gives any, as in ``Game.from_edges``.
        format, encoding, delimiter, decimal, header, comments: found from the file unless given.
            The encoding and the decimal mark also apply to the node tables.
        sheet, member: the sheet of a workbook, and the file in an archive, if there are several.
        relation: which relations to read from Pajek, UCINET DL, SIF or SPDX: names with commas
            between, or "all".
        lower, upper, default: as in :class:`Game`: a number, a column of the players, or "none".
            If omitted, any column of that name. A player with an empty cell has none.
        signed: admit negative weights, r, bounds and defaults. ``lower`` is then 0 unless given.

    Returns:
        The game, the players' and the pairs' further columns, and the decisions taken.

    Raises:
        GameError: a file is damaged, too large or ambiguous. The message names the way out.
    """
    check_choice("negative", negative, ("refuse", "drop", "abs"))
    check_choice("format", format or "edges", FORMATS)
    check_choice("decimal", decimal or ".", (".", ","))
    reading = Reading(Path(path), encoding, delimiter, decimal, header, comments, sheet, member)
    reading.relation, reading.player, reading.neighbor, reading.weight, reading.effort = map(
        as_name, (relation, player, neighbor, weight, effort)
    )
    with collector_paused():
        listing = read_listing(reading, format)
    players = listed_players(reading, listing)
    if signed and negative == "refuse":
        negative = "keep"
    arcs = make_arcs(reading, listing, players.labels, undirected, reverse, negative)
    for table in [nodes] if isinstance(nodes, str | os.PathLike) else nodes or ():
        side = Reading(Path(table), encoding, decimal=decimal, notes=reading.notes, subject="nodes")
        add_node_table(players, side)
    general = {"lower": lower, "upper": upper, "default": default}
    terms = general_terms(reading, players, general, signed)
    game = _game(reading, arcs, players, coupling, scale, terms, signed)
    network = NetworkFile(game, players, reading.notes, arcs.pairs, (player, neighbor))
    if (effort := reading.effort) is None:
        if "effort" in network.pairs:
            reading.note("unused effort", "the column 'effort' is not used (see --effort)")
        return network
    whose = "pairs'" if effort in network.pairs else "neighbors'"
    reading.note("effort", f"effort is the {whose} column {effort!r}")
    return replace(network, game=game.replace(effort=network.pair_feature(effort)))


def _game(
    reading: Reading,
    arcs: Arcs,
    players: Players,
    coupling: float,
    scale: str,
    terms: dict[str, np.ndarray],
    signed: bool,
) -> Game:
    """The game. ``terms`` has its bounds and its default."""
    given: dict[str, Any] = dict(terms)
    for name in ("cost", "r"):
        if name in players:
            given[name] = players.numbers(name)
            reading.notes.append(
                Note(f"{name} is the players' column of that name", f"given {name}")
            )
    if "cost" not in given and arcs.cost is not None:
        if len(arcs.cost) < len(players.labels):
            raise reading.error("the node table adds players, for whom the diagonal has no cost")
        given["cost"] = arcs.cost
    for name, values in given.items():
        if name != "cost" and not signed:
            refuse_negative(players, name, values)
    game = Game.from_edges(
        *arcs[:3], labels=players.labels, coupling=coupling, scale=scale, signed=signed, **given
    )
    if "cost" not in given:
        total = "each player's total" if scale == "row" else "the largest total"
        value = "" if scale == "row" else f" = {float(game.cost[0]):g}"
        assumed = f"assumed cost = {total} influence / coupling {coupling:g}{value}"
        if (arcs.influence < 0).any():
            assumed += ", with negative influence counted by its size"
        reading.notes.append(Note(assumed, "assumed cost"))
    if "r" not in given:
        assumed = "assumed r = cost, so a player alone invests 1"
        if (game.lower > 1).any() or (game.upper < 1).any():
            assumed += " if their bounds allow it"
        reading.notes.append(Note(assumed, "assumed r"))
    return game
