"""The players' columns that a command can name, and which of them it has used."""

import csv
import difflib
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..._core import GameError, Note
from ...files._internal import Players, Reading, add_node_table, column_key
from ..options import ReadingOptions

_ANSWERS = dict.fromkeys(("1", "1.0", "yes", "true"), True)
_ANSWERS |= dict.fromkeys(("0", "0.0", "no", "false"), False)
_MOST_COMPARED = 20_000  # A misspelt label is compared with this many, which takes a second.
_MOST_NAMED = 5


class PlayerColumns:
    """The columns in the user's files, and behind them those of a fit.

    Args:
        own: the players as read from the network and --nodes.
        note: takes each decision.
        fitted: the fit's players.csv, in the same order.
    """

    def __init__(
        self, own: Players, note: Callable[[Note], None], fitted: pd.DataFrame | None = None
    ) -> None:
        self._own, self._note = own, note
        self._fitted = {} if fitted is None else dict(fitted.items())
        self._used = {"label", "name"}  # The reader takes the players' labels from these.

    def is_own(self, name: str) -> bool:
        """Whether the user's own files have this column."""
        return name in self._own

    def is_player(self, label: str) -> bool:
        """Whether this names a player, and is no number that could be meant as an amount."""
        return not label.replace(".", "", 1).isdecimal() and bool(self._positions(label))

    def mark_used(self, *names: str) -> None:
        self._used.update(map(column_key, names))

    def unused(self) -> list[str]:
        """The user's columns that nothing has asked for."""
        return [title for title in self._own.columns if column_key(title) not in self._used]

    def numbers(self, name: str, missing: float | None = None) -> np.ndarray:
        """``[N]``: a column of numbers. An empty cell is ``missing``, or else an error."""
        self.mark_used(name)
        if (column := self._from_fit(name)) is None:
            return self._own.numbers(name, missing)
        values = pd.to_numeric(column, errors="coerce")
        if missing is not None and pd.api.types.is_numeric_dtype(column):
            values = values.fillna(missing)
        elif values.isna().any():
            raise GameError(f"the fit's column {name!r} does not have a number for every player")
        return values.to_numpy(copy=True)

    def text(self, name: str) -> list[str]:
        """``[N]``: a column as text, such as each player's group."""
        self.mark_used(name)
        column = self._from_fit(name)
        return self._own.text(name) if column is None else list(map(str, column))

    def amount(self, text: str, missing: float | None = None) -> float | np.ndarray:
        """The value of a flag that is one number for all, or the name of a column."""
        try:
            return float(text)
        except ValueError:
            is_column = self.is_own(text) or self._from_fit(text) is not None
        if not is_column and re.fullmatch(r"\W?\d[\d.,' ]*\w?%?", text):
            raise GameError(f"write {text!r} as a plain number, such as 10000 or 0.05")
        return self.numbers(text, missing)

    def mask(self, flag: str, *texts: str) -> list[bool]:
        """``[N]``: the players that a flag names, by columns of yes and no or by their labels."""
        named = np.zeros(len(self._own.labels), bool)
        for text in texts:
            if (answers := self._answers(flag, text)) is not None:
                named |= answers
                continue
            # A single label may have a comma in it.
            for label in [text] if self._positions(text) else split_at_commas(text):
                named[self.named(flag, label)] = True
        return named.tolist()

    def named(self, flag: str, label: str) -> list[int]:
        """The player with this label; or else the packages of this name, in any version."""
        labels = self._own.labels
        if not (positions := self._positions(label)):
            similar = difflib.get_close_matches(label, labels[:_MOST_COMPARED], n=1, cutoff=0.5)
            hint = f". Did you mean {similar[0]!r:.80}?" if similar else ""
            raise GameError(
                f"{flag}: {label!r:.60} is neither a player nor a column of theirs{hint}"
            )
        if (found := [labels[k] for k in positions]) != [label]:
            meant = ", ".join(f"{each!s:.80}" for each in found[:_MOST_NAMED])
            if len(found) > _MOST_NAMED:
                meant += f" and {len(found) - _MOST_NAMED:,} more"
            self._note(Note(f"{flag} {label} is taken to mean {meant}", "matched label"))
        return positions

    def _positions(self, label: str) -> list[int]:
        if (position := int(self._own.index([label])[0])) >= 0:
            return [position]
        if "version" not in self._own:
            return []
        # An SBOM's labels are group/name@version.
        names = [each.rpartition("@")[0] for each in self._own.labels]
        whole = [k for k, name in enumerate(names) if name and name == label]
        return whole or [k for k, name in enumerate(names) if name.endswith(f"/{label}")]

    def _answers(self, flag: str, text: str) -> list[bool] | None:
        """The column of yes and no that has this name, or None if players are meant."""
        if not self.is_own(text) and self._from_fit(text) is None:
            return None
        try:
            answers = [answer.casefold() for answer in self.text(text)]
            if odd := set(answers).difference(_ANSWERS):
                raise GameError(f"{flag} needs a column of yes/no or 1/0, not {min(odd)!r:.40}")
        except GameError:
            if self._positions(text):  # Packages have names such as "version" and "type".
                return None
            raise
        return [_ANSWERS[answer] for answer in answers]

    def from_table(self, path: Path, name: str, reading: ReadingOptions) -> np.ndarray:
        """``[N]``: a column of a further table, with 0 for the players that it leaves out.

        Unlike a table of --nodes, it may not add players.
        """
        listed = replace(self._own, _columns={})
        add_node_table(listed, Reading(path, reading.encoding, decimal=reading.decimal))
        if strangers := listed.labels[len(self._own.labels) :]:
            raise GameError(f"{path.name}: the network has no player {strangers[0]!r:.60}")
        if name not in listed:
            raise GameError(f"{path.name} has no column {name!r}")
        return listed.numbers(name, missing=0.0)

    def _from_fit(self, name: str) -> pd.Series | None:
        """The fit's column of this name, unless the user's files have one."""
        if self.is_own(name):
            return None
        same = (values for k, values in self._fitted.items() if column_key(k) == column_key(name))
        return next(same, None)


def split_at_commas(text: str) -> list[str]:
    """The items of a list that a user typed. One with a comma in it is in double quotes."""
    row = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    return [item.strip() for item in row] or [text]
