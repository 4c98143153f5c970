"""What ``--fit`` takes from the folder that ``torchgne fit`` wrote."""

from pathlib import Path
from typing import Any

from .._core import Game, GameError
from ..files import read_results


class Fitted:
    def __init__(self, folder: Path) -> None:
        self._results = read_results(folder)
        if self._results.summary.get("command") != "fit":
            raise GameError(f"{folder} was not written by torchgne fit")
        self.node_table = folder / "players.csv"
        self.level = "alpha"
        """The column of the node table that says how scarce attention is."""

    def apply(self, game: Game, reading: dict[str, Any]) -> tuple[Game, list[str]]:
        """The game that was read with these options, as fitted; and notes for the user."""
        return game, []
