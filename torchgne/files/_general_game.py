"""Bounds on investment and its default, from an option or a column of the players."""

import math
import re

import numpy as np

from .._core import GameError, Note
from ._numbers import holds_quantities, is_missing
from ._players import Players
from ._reading import Reading, quoted

Term = float | str | None
"""One number for all, the name of a column, "none", or None for any column of the usual name."""

ABSENT = {"lower": -math.inf, "upper": math.inf, "default": 0.0}
_NO_BOUND = {"lower": r"(?i)-inf(inity)?", "upper": r"(?i)\+?inf(inity)?"}
_MEANINGS = {
    "lower": "the least that a player may invest",
    "upper": "the most that a player may invest",
    "default": "what an unwatched neighbor is taken to invest",
}


def general_terms(
    reading: Reading, players: Players, options: dict[str, Term], signed: bool
) -> dict[str, np.ndarray]:
    """``[N]`` for each of lower, upper and default that the game has."""
    terms = {}
    for name, option in options.items():
        # Under negative influence a player's best response can be negative, which few users mean.
        rest = 0.0 if signed and name == "lower" else ABSENT[name]
        if option is None and _has_column(reading, players, name):
            option = name
        if option is None and rest != ABSENT[name]:
            text = "assumed that nobody invests less than 0 (see --lower)"
            reading.notes.append(Note(text, "assumed lower"))
            terms[name] = np.zeros(len(players.labels))
        elif option is not None and str(option).casefold() != "none":
            terms[name] = _values(reading, players, name, option, rest)
    return terms


def refuse_negative(players: Players, name: str, values: np.ndarray) -> None:
    """Refuse a negative number in a game that is not signed. Minus infinity is no bound."""
    if len(negative := np.flatnonzero((values < 0) & np.isfinite(values))):
        who, value = quoted(players.labels[negative[0]]), values[negative[0]]
        raise GameError(
            f"{name} must not be negative, but is {value:g} for player {who}. "
            "--signed admits negative values"
        )


def _has_column(reading: Reading, players: Players, name: str) -> bool:
    """Whether a column of this name holds numbers. Files also use these names for other things."""
    if name not in players:
        return False
    cells = [c for c in players._cells(name)[1] if not is_missing(c) or c.casefold() == "nan"]
    if not cells or any(holds_quantities([c]) or _as_float(c) is not None for c in set(cells)):
        return True
    text = f"the players' column {name!r} holds no numbers, so it is not used"
    reading.notes.append(Note(text, "unused column", "caveat"))
    return False


def _values(
    reading: Reading, players: Players, name: str, option: float | str, rest: float
) -> np.ndarray:
    if (number := _as_float(option)) is not None:
        text, values = f"{number:g}", np.full(len(players.labels), number)
    else:
        text = f"the players' column {quoted(option)}"
        values = _column(players, name, str(option), rest)
    if name in players and str(option).casefold() != name:
        text += f", in place of the column {name!r}"
    reading.notes.append(Note(f"{name}, {_MEANINGS[name]}, is {text}", f"given {name}"))
    return values


def _column(players: Players, name: str, title: str, rest: float) -> np.ndarray:
    """The column's numbers. A bound may be infinite, and an empty cell is ``rest``."""
    column, cells = players._cells(title)
    for player, cell in enumerate(cells):
        if cell.casefold() == "nan":
            raise players._error(column, player, "NaN is no number. Leave the cell empty for none")
    unbounded = [name in _NO_BOUND and bool(re.fullmatch(_NO_BOUND[name], c)) for c in cells]
    finite = ["" if skip else cell for cell, skip in zip(cells, unbounded, strict=True)]
    return np.where(unbounded, ABSENT[name], players._parsed(column, finite, rest))


def _as_float(value: float | str) -> float | None:
    try:
        return float(value)
    except ValueError:
        return None
