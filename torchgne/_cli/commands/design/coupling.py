"""What a result would be at half and at one and a half times an assumed coupling.

Nothing else that is assumed moves the amounts as much, and a guess is easily that far off.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from ...._core import ConvergenceError, Game, GameError, Note, readable
from ...report import figures
from ...report.content import Section
from ...report.text import first_sentence
from ...terminal import working
from .report import DesignReport
from .session import DesignSession

_FACTORS = (0.5, 1.5)
TIE = 1e-3
"""Players whose amounts are within this share of each other tie for a place."""
Row = dict[str, float]


@dataclass(frozen=True)
class Couplings:
    """A table with a row for the lower, the assumed and the higher coupling.

    Attributes:
        failures: a sentence for each row that has no results, which says why.
    """

    table: pd.DataFrame
    failures: list[str]

    def sentence(self, subject: str, column: str, ending: str = "") -> str:
        """What ``subject``, whose values are in this column, is at the other couplings."""
        low, assumed, high = (f"{coupling:g}" for coupling in self.table.coupling)
        first, _, last = (
            readable(value) if math.isfinite(value) else "unknown" for value in self.table[column]
        )
        return (
            f"The coupling of {assumed} is an assumption: at {low} {subject} would be {first}, "
            f"and at {high} it would be {last}{ending}."
        )

    def add_to(
        self, report: DesignReport, measure: str, series: dict[str, str], text: Sequence[str] = ()
    ) -> None:
        """Add the table and a figure. ``series`` has the column for each entry of its legend."""
        report.tables["coupling.csv"] = self.table
        report.summary["coupling"] = self.table.to_dict("records")
        drawn = {label: self.table[column] for label, column in series.items()}
        figure = figures.by_coupling(measure, self.table.coupling, drawn)
        explanation = (
            "The coupling says how strongly players follow their neighbors. It was assumed and not "
            "measured, so here are the results at half and at one and a half times it."
        )
        paragraphs = [explanation, *text, *self.failures]
        report.sections.append(
            Section("If the coupling is another", paragraphs, [figure], self.table)
        )
        report.details += self.failures


def at_other_couplings(
    session: DesignSession, assumed: Row, results: Callable[[Game], Row]
) -> Couplings | None:
    """The ``results`` in the other two games, beside those at the assumed coupling.

    None if the coupling was not assumed here, or plays no part.
    """
    if session.fit is not None and session.fit.assumes_coupling:
        text = "the fit's coupling was assumed; to see what that does, fit with another --coupling"
        session.note(Note(text, "assumed coupling"))
    if session.coupling is None or not session.game.influence.any():
        return None
    rows, failures = [], []
    for factor in _FACTORS:
        coupling, found = factor * session.coupling, {}
        try:
            with working(f"trying a coupling of {coupling:g}"):
                found = results(session.game_at(factor))
        except (GameError, ConvergenceError) as error:
            cause = first_sentence(str(error))
            failures.append(f"There is no result at a coupling of {coupling:g}: {cause}")
        rows.append({"coupling": coupling} | found)
    rows.insert(1, {"coupling": session.coupling} | assumed)
    return Couplings(pd.DataFrame(rows, columns=list(rows[1])), failures)
