"""A game from a user's files."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._core import Game, check_choice
from ._arcs import Arcs, make_arcs
from ._formats import FORMATS, read_listing
from ._players import Players, add_node_table, listed_players
from ._reading import Reading

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class NetworkFile:
    """A game with what else its files hold.

    Attributes:
        players: further columns, by ``players.numbers("alpha")`` or ``players.text("group")``.
        notes: every decision taken in reading.
    """

    game: Game
    players: Players
    notes: list[str]


def read_game(path: PathLike, *, quiet: bool = False, **options: Any) -> Game:
    """A float64 edge-list game from a file, with the options of ``files.read_network``.

    Every decision taken in reading is printed to standard error, unless ``quiet``.
    """
    network = read_network(path, **options)
    if not quiet:
        print(*network.notes, sep="\n", file=sys.stderr)
    return network.game


def read_network(
    path: PathLike,
    *,
    nodes: PathLike | Sequence[PathLike] = (),
    undirected: bool = False,
    reverse: bool = False,
    negative: str = "refuse",
    weight: str | None = None,
    coupling: float = 0.5,
    scale: str = "max",
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
    sheet: str | None = None,
) -> NetworkFile:
    """Read a network in any supported format. Each option is also a command-line flag.

    Args:
        nodes: node tables with a row for each player. A later table's columns win.
        undirected: make every edge both arcs.
        reverse: the second of each pair is the player, and the first their neighbor.
        negative: "refuse" negative weights, "drop" them, or take their "abs".
        weight: the column or attribute that holds the influence, or "none" for 1 everywhere.
        coupling, scale: the costs assumed where no file gives any, as in ``Game.from_edges``.
        format, encoding, delimiter, decimal, header, comments, sheet: found from the file
            unless given. The encoding and the decimal mark also apply to the node tables.
    """
    check_choice("negative", negative, ("refuse", "drop", "abs"))
    check_choice("format", format or "edges", FORMATS)
    check_choice("decimal", decimal or ".", (".", ","))
    reading = Reading(Path(path), encoding, delimiter, decimal, header, comments, sheet, weight)
    listing = read_listing(reading, format)
    players = listed_players(reading, listing)
    arcs = make_arcs(reading, listing, players.labels, undirected, reverse, negative)
    for table in [nodes] if isinstance(nodes, str | os.PathLike) else nodes or ():
        add_node_table(
            players, Reading(Path(table), encoding, decimal=decimal, notes=reading.notes)
        )
    return NetworkFile(_game(reading, arcs, players, coupling, scale), players, reading.notes)


def _game(reading: Reading, arcs: Arcs, players: Players, coupling: float, scale: str) -> Game:
    given: dict[str, np.ndarray] = {}
    for name in ("cost", "r"):
        if name in players:
            given[name] = players.numbers(name)
            reading.notes.append(f"{name} is the players' column of that name")
    if "cost" not in given and arcs.cost is not None:
        if len(arcs.cost) < len(players.labels):
            raise reading.error("the node table adds players, for whom the diagonal has no cost")
        given["cost"] = arcs.cost
    game = Game.from_edges(
        *arcs[:3],
        given.get("cost"),
        given.get("r"),
        labels=players.labels,
        coupling=coupling,
        scale=scale,
    )
    if "cost" not in given:
        total = "each player's total" if scale == "row" else "the largest total"
        value = "" if scale == "row" else f" = {float(game.cost[0]):g}"
        reading.notes.append(f"assumed cost = {total} influence / coupling {coupling:g}{value}")
    if "r" not in given:
        reading.notes.append("assumed r = cost, so a player alone invests 1")
    return game
