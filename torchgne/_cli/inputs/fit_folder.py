"""What ``--fit`` takes from the folder that ``torchgne fit`` wrote."""

import io
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._core import Game, GameError, Note, best_response, has_effort, tensors_of
from ...files import read_results
from ..options import ReadingOptions, was_typed
from .stored_notes import load_notes, migrate_fit

if TYPE_CHECKING:
    from ...fitting import Draws
    from ...fitting._internal import Posterior

POSTERIOR = "posterior.pt"
_POSTERIOR_VERSION = 2
COST_OPTIONS = ("coupling", "scale")
"""The options that say which costs to assume."""
# These say how to parse a file, not what it means. They may differ if the same network comes out.
_SYNTAX = {"format", "encoding", "delimiter", "decimal", "header", "comments", "sheet", "member"}
GENERAL_TERMS = ("lower", "upper", "default")
"""A game may have these. The fit's players.csv then has them too, so they need not be repeated."""
_SAME = 1e-6  # A relative difference that lets a table pass through a spreadsheet.


def posterior_bytes(posterior: "Posterior") -> bytes:
    """The content of a fit's posterior.pt."""
    # What version 1 could hold is still written as that, so that earlier releases read it.
    kind = posterior["kind"]
    is_new = kind == "panel" or (kind == "investment" and "mode" in posterior)
    version = _POSTERIOR_VERSION if is_new else 1
    torch.save({"format_version": version, "posterior": posterior}, file := io.BytesIO())
    return file.getvalue()


class FitFolder:
    """A fit, as stored by this release or an earlier one.

    Attributes:
        labels: its players.
        level: the column of theirs that says how scarce attention is: "alpha" or "beta".
        select: the equilibrium that was fitted.
        assumed: those of "cost" and "r" that were in none of its files.
        assumes_coupling: whether it neither had costs nor fitted the strength of influence.
        signed: whether its game may hold negative numbers.
        notes: how it read its files, and what it said about itself.
    """

    def __init__(self, folder: Path) -> None:
        results, self.folder = read_results(folder), folder
        summary, tables = results.summary, results.tables
        is_fit = summary.get("command") == "fit" and "fit" in summary
        if is_fit and tables.keys() == {"estimates.csv"}:
            raise GameError(
                f"the play that was fitted in {folder} never settles, so it has no game"
            )
        if not is_fit or not {"players.csv", "attention.csv"} <= tables.keys():
            raise GameError(f"{folder} was not written by torchgne fit")
        try:
            if summary["format_version"] < 3:
                summary = migrate_fit(results)
            self._summary, self._reading = summary, dict(summary["fit"]["reading"])
            on_reading = load_notes(summary)
            self.notes = on_reading + load_notes(summary["fit"])
            self._players, self._arcs = tables["players.csv"], tables["attention.csv"]
            self.labels: list[str] = self._players.player.tolist()
        except (KeyError, TypeError, ValueError, AttributeError):
            raise GameError(f"the fit in {folder} was edited or damaged. Fit again") from None
        kinds = {note.kind for note in on_reading}
        self.assumed = {name for name in ("cost", "r") if f"assumed {name}" in kinds}
        self.assumes_coupling = "cost" in self.assumed and "influence_scale" not in self._players
        self.level = "beta" if summary.get("mode") == "budget" else "alpha"
        self.signed = bool(self._reading.get("signed"))
        self.select = summary.get("select", "least")

    def check_reading(self, reading: ReadingOptions) -> list[Note]:
        """Refuse to read the network otherwise than the fit did. Returns notes for the user."""
        notes = []
        for name, ours in sorted(asdict(reading).items()):
            # The costs are stored, so their options need not be repeated.
            if name in (*_SYNTAX, *GENERAL_TERMS) or (name in COST_OPTIONS and not was_typed(name)):
                continue
            if ours != (theirs := self._reading.get(name, ours)):
                advice = "Give the fit's options"
                if name in COST_OPTIONS:
                    advice = "Leave it out, or fit again"
                raise GameError(
                    f"the fit in {self.folder} was made {_with(name, theirs)}, and this is "
                    f"{_with(name, ours)}. {advice}"
                )
            if name in COST_OPTIONS and "cost" not in self.assumed:
                text = f"--{name} has no effect: the fit's costs came from a file"
                notes.append(Note(text, "unused option"))
        return notes

    def players(self, game: Game) -> pd.DataFrame:
        """The fit's players.csv, in the order of the game's players."""
        return self._players.iloc[self._positions(game)[0]].reset_index(drop=True)

    def accounts_for(self, players: pd.DataFrame, name: str, values: Tensor) -> bool:
        """Whether these values for the first players are the fit's, or what it started from."""
        if name in self._summary["fit"].get("unrecorded_inputs", ()):
            return True
        stored = [players[k][: len(values)] for k in (name, f"given_{name}") if k in players]
        return any(np.allclose(values.numpy(), column, _SAME, 0.0) for column in stored)

    def apply(self, as_read: Game) -> tuple[Game, list[Note]]:
        """The fitted game and notes on it, if this is the network that was fitted."""
        players, arcs = self.players(as_read), self._arcs.iloc[self._positions(as_read)[1]]
        stored = [name for name in ("cost", "r", *GENERAL_TERMS) if name in players]
        game = as_read.replace(**{name: _tensor(players[name]) for name in stored})
        if "influence_scale" in players:
            scale = _tensor(players.influence_scale)
            game = game.replace(influence=game.influence * scale[game.player])
        if "influence" in arcs:
            self._compare(game, "influence", game.influence, arcs.influence)
        else:
            # Format 1 has no influence. But only the right one makes its u a best response.
            u = _tensor(players.u)
            response = best_response(game, u, _tensor(arcs.attention))
            if not torch.allclose(response, u, rtol=_SAME, atol=0.0):
                self._refuse("its influence is not that of the fit's equilibrium")
        if has_effort(game) or "given_effort" in arcs:
            self._compare(game, "effort", game.effort, arcs.get("given_effort", 1.0))
        if "effort" not in arcs:
            return game, []
        note = Note("the effort of each pair is that of the fit", "fitted value")
        return game.replace(effort=_tensor(arcs.effort)), [note]

    def draws(self, game: Game, count: int, seed: int) -> "Draws | None":
        """Scenarios from the fit's uncertainty, with the players and edges in this game's order.

        None if the folder does not hold that uncertainty.
        """
        from ...fitting._internal import draw  # Here, so that a solve does not load the fits.

        if not (path := self.folder / POSTERIOR).exists():
            return None
        try:
            stored = torch.load(path, map_location="cpu", weights_only=True)
            version, posterior = stored["format_version"], stored["posterior"]
        except Exception as error:  # A damaged archive raises errors of many kinds.
            raise GameError(f"{path} cannot be read. Fit again") from error
        if version not in (1, _POSTERIOR_VERSION):
            raise GameError(f"{path} has format version {version}, which this release cannot read")
        found = draw(posterior, count, seed)
        players, arcs = self._positions(game)
        tensors = {
            name: values[..., arcs if name in ("influence", "effort") else players]
            for name, values in tensors_of(found.game).items()
        }
        level = getattr(found, self.level)[..., players]
        return replace(found, game=game.replace(**tensors), **{self.level: level})

    def _positions(self, game: Game) -> tuple[np.ndarray, np.ndarray]:
        """The row of each of the game's players, and of its edges, in the fit's tables."""
        labels, size = pd.Index(self.labels, dtype=object), len(self.labels)
        if not labels.is_unique:
            raise GameError(f"{self.folder / 'players.csv'} lists a player twice")
        players = labels.get_indexer(pd.Index(game.labels, dtype=object))
        if game.num_players != size or (players < 0).any():
            self._refuse(f"the fit has no player {game.labels[int(players.argmin())]!r:.60}")
        who, whom = (labels.get_indexer(self._arcs[end]) for end in ("player", "neighbor"))
        ours = players[game.player.numpy()] * size + players[game.neighbor.numpy()]
        arcs = pd.Index(who * size + whom).get_indexer(ours)
        if (arcs < 0).any():
            self._refuse(f"the fit has no {_arc(game, int(arcs.argmin()))}")
        if len(arcs) != len(who):
            self._refuse(f"it has {len(arcs):,} arcs, and the fit's has {len(who):,}")
        return players, arcs

    def _compare(self, game: Game, name: str, ours: Tensor, theirs: pd.Series | float) -> None:
        if not (same := np.isclose(ours.numpy(), theirs, rtol=_SAME, atol=0.0)).all():
            self._refuse(f"the {name} differs on the {_arc(game, int(same.argmin()))}")

    def _refuse(self, detail: str) -> NoReturn:
        raise GameError(
            f"this is not the network that {self.folder} was fitted to "
            f"({self._summary.get('network')}, as read then): {detail}"
        )


def _tensor(column: pd.Series) -> Tensor:
    return torch.tensor(column.to_numpy())


def _with(option: str, value: Any) -> str:
    """An option in words, as in "with --scale row" or "without --reverse"."""
    if value is None or value is False:
        return f"without --{option}"
    return f"with --{option}" if value is True else f"with --{option} {value}"


def _arc(game: Game, edge: int) -> str:
    who, whom = (game.labels[int(end[edge])] for end in (game.player, game.neighbor))
    return f"arc from {who!r} to {whom!r}"
