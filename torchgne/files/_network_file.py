"""A game from a user's files."""

import os
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._core import Game, GameError, check_choice
from ._arcs import Arcs, make_arcs
from ._formats import FORMATS, read_listing
from ._pairs import Pairs
from ._players import Players, add_node_table, listed_players
from ._reading import Reading, listed

PathLike = str | os.PathLike[str]
_NO_PAIRS = Pairs()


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
    pairs: Pairs = _NO_PAIRS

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
    reading.player, reading.neighbor, reading.effort = player, neighbor, effort
    listing = read_listing(reading, format)
    players = listed_players(reading, listing)
    arcs = make_arcs(reading, listing, players.labels, undirected, reverse, negative)
    for table in [nodes] if isinstance(nodes, str | os.PathLike) else nodes or ():
        add_node_table(
            players, Reading(Path(table), encoding, decimal=decimal, notes=reading.notes)
        )
    game = _game(reading, arcs, players, coupling, scale)
    network = NetworkFile(game, players, reading.notes, arcs.pairs)
    if effort is None:
        return network
    whose = "pairs'" if effort in network.pairs else "neighbors'"
    reading.note(f"effort is the {whose} column {effort!r}")
    return replace(network, game=game.replace(effort=network.pair_feature(effort)))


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
