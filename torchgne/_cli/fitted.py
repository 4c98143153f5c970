"""What ``--fit`` takes from the folder that ``torchgne fit`` wrote."""

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click
import numpy as np
import pandas as pd
import torch
from click.core import ParameterSource
from torch import Tensor

from .._core import Game, GameError, best_response, has_effort, tensors_of
from ..files import read_results
from .report import first_sentence

if TYPE_CHECKING:
    from ..fitting import Draws
    from ..fitting._internal import Posterior

POSTERIOR = "posterior.pt"
_POSTERIOR_VERSION = 1
# These say how to parse a file, not what it means. They may differ if the same network comes out.
_SYNTAX = {"format", "encoding", "delimiter", "decimal", "header", "comments", "sheet", "member"}
_COSTS = ("coupling", "scale")
_SAME = 1e-6  # Relative. It lets a table pass through a spreadsheet.


def given_explicitly(option: str) -> bool:
    """Whether the running command got this option from its user, and not by default."""
    context = click.get_current_context(silent=True)
    source = context and context.get_parameter_source(option)
    return source not in (None, ParameterSource.DEFAULT)


def as_bytes(posterior: "Posterior") -> bytes:
    torch.save({"format_version": _POSTERIOR_VERSION, "posterior": posterior}, file := io.BytesIO())
    return file.getvalue()


class Fitted:
    """A fit's folder.

    Attributes:
        node_table: its players, with cost, r, the temperature and any influence scale.
        level: the column there that says how scarce attention is: "alpha" or "beta".
        select: the equilibrium that was fitted.
        notes: how the fit read its files, and what it said about itself.
        why_no_draws: a sentence, for when ``draws`` gives None.
    """

    def __init__(self, folder: Path) -> None:
        results, self._folder = read_results(folder), folder
        self._summary = summary = results.summary
        tables = [results.tables.get(name) for name in ("players.csv", "attention.csv")]
        if (
            summary.get("command") != "fit"
            or "fit" not in summary
            or any(t is None for t in tables)
        ):
            raise GameError(f"{folder} was not written by torchgne fit")
        self._players, self._arcs = results.tables["players.csv"], results.tables["attention.csv"]
        self.node_table = folder / "players.csv"
        self.level = "beta" if summary.get("mode") == "budget" else "alpha"
        self.select = summary.get("select", "least")
        self.notes = [*summary.get("notes", ()), *summary["fit"].get("notes", ())]
        self.why_no_draws = (
            f"The fit in {folder} does not hold its uncertainty: it is from an earlier release, or "
            f"{POSTERIOR} is gone. Fit again to get it."
        )

    @property
    def warning(self) -> str | None:
        """The fit's first warning, which outweighs any doubt about what is built on it."""
        from ..fitting._internal import WARNING

        warned = [note.removeprefix(WARNING) for note in self.notes if note.startswith(WARNING)]
        return f"This rests on a doubtful fit: {first_sentence(warned[0])}" if warned else None

    def apply(self, game: Game, reading: dict[str, Any]) -> tuple[Game, list[str]]:
        """The game that was read with these options, as fitted; and notes for the user.

        It already has the columns of ``node_table``, and here it gets the effort.
        """
        notes = self.check_reading(reading)
        players, arcs = self._positions(game)
        table = self._arcs.iloc[arcs]
        if "influence" in table:
            self._compare(game, "influence", game.influence, table.influence)
        else:
            # Format 1 has no influence. But only the right one makes its u a best response.
            u = torch.tensor(self._players.u.to_numpy()[players])
            response = best_response(game, u, torch.tensor(table.attention.to_numpy()))
            if not torch.allclose(response, u, rtol=_SAME, atol=0.0):
                self._refuse("its influence is not that of the fit's equilibrium")
        if has_effort(game) or "given_effort" in table:
            self._compare(game, "effort", game.effort, table.get("given_effort", 1.0))
        if "effort" in table:
            game = game.replace(effort=torch.tensor(table.effort.to_numpy()))
            notes.append("the effort of each pair is that of the fit")
        context = click.get_current_context(silent=True)
        if context and context.params.get("select", self.select) != self.select:
            notes.append(f"the fit is of the {self.select} equilibrium: see --select")
        return game, notes

    def check_reading(self, reading: dict[str, Any]) -> list[str]:
        """Refuse options that differ from the fit's. The costs' may be left out."""
        stored, notes = self._summary["fit"].get("reading") or self._costs_of_format_1(), []
        names = reading.keys() - _SYNTAX if "reading" in self._summary["fit"] else _COSTS
        for name in sorted(names):
            if name in _COSTS and not given_explicitly(name):
                continue
            if name in _COSTS and name not in stored:
                notes.append(f"--{name} has no effect: the fit's costs came from a file")
            elif reading[name] != (theirs := stored.get(name)):
                advice = (
                    "Leave it out, or fit again" if name in _COSTS else "Give the fit's options"
                )
                raise GameError(
                    f"the fit in {self._folder} was made {_with(name, theirs)}, and this is "
                    f"{_with(name, reading[name])}. {advice}"
                )
        return notes

    def draws(self, game: Game, count: int, seed: int) -> "Draws | None":
        """Scenarios from the fit's uncertainty, with the players and edges in this game's order."""
        from ..fitting._internal import draw  # Here, so that a solve does not load the fits.

        if not (path := self._folder / POSTERIOR).exists():
            return None
        try:
            stored = torch.load(path, map_location="cpu", weights_only=True)
            version, posterior = stored["format_version"], stored["posterior"]
        except Exception as error:  # A damaged archive raises errors of many kinds.
            raise GameError(f"{path} cannot be read. Fit again") from error
        if version != _POSTERIOR_VERSION:
            raise GameError(f"{path} has format version {version}, which this release cannot read")
        found = draw(posterior, count, seed)
        players, arcs = self._positions(game)
        tensors = {
            name: values[..., players if name in ("cost", "r") else arcs]
            for name, values in tensors_of(found.game).items()
        }
        level = getattr(found, self.level)[..., players]
        return replace(found, game=game.replace(**tensors), **{self.level: level})

    def _positions(self, game: Game) -> tuple[np.ndarray, np.ndarray]:
        """The row of each of the game's players, and of its edges, in the fit's tables."""
        labels, size = pd.Index(self._players.player), len(self._players)
        players = labels.get_indexer(pd.Index(game.labels, dtype=object))
        if game.num_players != size or (players < 0).any():
            self._refuse(f"it has other players ({game.num_players:,} against {size:,})")
        who, whom = (labels.get_indexer(self._arcs[end]) for end in ("player", "neighbor"))
        ours = players[game.player.numpy()] * size + players[game.neighbor.numpy()]
        arcs = pd.Index(who * size + whom).get_indexer(ours)
        if (arcs < 0).any():
            self._refuse(f"the fit has no {_pair(game, int(arcs.argmin()))}")
        if len(arcs) != len(who):
            self._refuse(f"it has {len(arcs):,} arcs, and the fit's has {len(who):,}")
        return players, arcs

    def _compare(self, game: Game, name: str, ours: Tensor, theirs: pd.Series | float) -> None:
        if not (same := np.isclose(ours.numpy(), theirs, rtol=_SAME, atol=0.0)).all():
            self._refuse(f"the {name} differs on the {_pair(game, int(same.argmin()))}")

    def _refuse(self, detail: str) -> NoReturn:
        raise GameError(f"{self.other_network}: {detail}")

    @property
    def other_network(self) -> str:
        name = self._summary.get("network")
        return f"this is not the network that {self._folder} was fitted to ({name}, as read then)"

    def _costs_of_format_1(self) -> dict[str, Any]:
        """Only its notes say which were assumed."""
        pattern = r"assumed cost = (each player's|the largest) total influence / coupling (\S+)"
        if found := re.search(pattern, "\n".join(self._summary.get("notes", ()))):
            return {"scale": "row" if "each" in found[1] else "max", "coupling": float(found[2])}
        return {}


def _with(option: str, value: Any) -> str:
    if value is None or value is False:
        return f"without --{option}"
    return f"with --{option}" + f" {value}" * (value is not True)


def _pair(game: Game, edge: int) -> str:
    who, whom = (game.labels[int(end[edge])] for end in (game.player, game.neighbor))
    return f"arc from {who!r} to {whom!r}"
