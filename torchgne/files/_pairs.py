"""What a network file says about each pair, besides its influence."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._core import GameError
from . import _names as names
from ._numbers import answers_as_digits, parse_numbers
from ._reading import Reading, listed, quoted


@dataclass(frozen=True)
class Origins:
    """The file's edge ``edge[k]`` went into the game's arc ``arc[k]``."""

    edge: np.ndarray
    arc: np.ndarray
    player: np.ndarray
    """``[E]``, the label at each arc's end, for messages; likewise ``neighbor``."""
    neighbor: np.ndarray


@dataclass(frozen=True, eq=False)
class Pairs:
    """The network file's further columns or edge attributes, in the game's order of arcs."""

    _columns: dict[str, pd.Series] = field(default_factory=dict)
    _origins: Origins | None = None
    _reading: Reading | None = None
    _delimiter: str | None = None

    @property
    def columns(self) -> list[str]:
        """Their names, as the file spells them."""
        return list(self._columns)

    def __contains__(self, name: str) -> bool:
        return names.find(name, self._columns) is not None

    def numbers(self, name: str, missing: float | None = None) -> np.ndarray:
        """One column, with yes and no as 1 and 0.

        Args:
            name: the column, in any case.
            missing: the value of a pair that has none. If None, such a pair is an error.

        Returns:
            ``[E]`` in float64. Both arcs of an undirected edge have its value.

        Raises:
            GameError: the column is absent, a cell is no number, or repeats of a pair disagree.
        """
        title, origins, reading = names.find(name, self._columns), self._origins, self._reading
        if title is None or origins is None or reading is None:
            raise GameError(f"the pairs have no column {name!r}; they have {listed(self.columns)}")

        def refuse(arc: int, cause: str) -> GameError:
            ends = f"{quoted(origins.player[arc])} to {quoted(origins.neighbor[arc])}"
            return reading.error(f"{title} of the pair from {ends} {cause}")

        written = parse_numbers(
            reading,
            answers_as_digits(self._columns[title].reindex(origins.edge, fill_value="")),
            lambda k, cause: refuse(origins.arc[k], f"is wrong: {cause}"),
            missing=np.nan,
            delimiter=self._delimiter,
        )
        values, known = np.full(len(origins.player), np.nan), ~np.isnan(written)
        values[origins.arc[known]] = written[known]
        if len(clashes := np.flatnonzero(known & (values[origins.arc] != written))):
            arc = origins.arc[clashes[0]]
            both = f"{written[clashes[0]]:g} and {values[arc]:g}"
            raise refuse(arc, f"is both {both}; repeats of a pair must agree")
        if missing is not None:
            return np.where(np.isnan(values), missing, values)
        if np.isnan(values).any():
            raise refuse(int(np.isnan(values).argmax()), "is missing")
        return values
