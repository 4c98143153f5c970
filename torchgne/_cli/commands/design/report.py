"""The report of a ``design`` command, and the sections and phrases that several of them share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd
from torch import Tensor

from ...._core import Note, readable
from ....design import Sensitivity
from ....design._internal import central_interval, if_influence_is_weaker
from ...report.content import Drawing, Report, Section, as_notes, drawing
from ...report.text import first_names

LISTED = 10
OBJECTIVES = {
    "welfare": "welfare",
    "investment": "total investment",
    "rbp": "what players lose by inattention",
    "net": "the net gain",
}
SPENDS = {
    "quadratic": "the sum of the squared subsidies",
    "linear": "the sum of the subsidies",
    "payout": "the money paid out",
}
ONLY_JUST = "is only just enough, so a small error in the inputs can make it fail."
_INTERVAL = 0.9


@dataclass
class DesignReport(Report):
    """A report whose ``summary`` becomes the entry "plan", and whose ``printed`` is made for it.

    Attributes:
        verdict: the result in the library's words, for the summary.
        sentences: its caveats in full, for the terminal and the summary.
        details: further sentences for the terminal.
    """

    verdict: list[str] = field(default_factory=list)
    sentences: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)

    def warn_of_extrapolation(self, notes: Sequence[Note]) -> None:
        """Open with any of the library's notes that says that investment more than triples."""
        far = [note for note in notes if note.kind == "extrapolation"]
        self.doubts += [Note(note.text, note.kind, "warning") for note in far]

    def add_sensitivity(self, sensitivity: Sensitivity) -> None:
        """Add what the design gains if the game is a little off."""
        doubts = [sensitivity.warning, if_influence_is_weaker(sensitivity)]
        self.doubts += as_notes(filter(None, doubts))
        table = self.tables["sensitivity.csv"] = sensitivity.table()
        self.summary |= {"fragile": sensitivity.fragile, "sensitivity": table.to_dict("records")}
        rows = []
        for column in table.columns[2:]:
            result = column.replace("gain", sensitivity.measure)
            for name, part in table.groupby("parameter", sort=False):
                by_error = zip(part.error, part[column], strict=True)
                cells = {f"{error:+.0%}": float(value) for error, value in by_error}
                rows.append({"result": result, "error in": name} | cells)
        text = [
            " ".join(sensitivity.sentences()),
            "The design is held fixed, and its gain is over doing nothing in the same wrong game. "
            "An empty cell means that this game has no equilibrium.",
        ]
        if "coupling.csv" in self.tables:
            text.append("These errors are small beside that of an assumed coupling: see above.")
        figures = [drawing("sensitivity", sensitivity)]
        self.sections.append(
            Section("If the game is a little off", text, figures, pd.DataFrame(rows))
        )

    def add_draws(
        self,
        gains: Tensor,
        measure: str,
        designed_against: bool | None,
        assumes_cost: bool,
        refusals: Tensor | None = None,
    ) -> None:
        """Add the gain in each draw from the fit, which is NaN where there is no equilibrium.

        ``designed_against`` is None if nothing was designed that could have been.
        """
        known, (low, high) = gains[gains.isfinite()], central_interval(gains, _INTERVAL)
        mean, failed = float(known.mean()), len(gains) - len(known)
        said, figures = [], []
        if len(known):
            said.append(
                f"Over {len(gains):,} draws from the fit's uncertainty, the {measure} is "
                f"{readable(mean)} on average, with a {_INTERVAL:.0%} interval from "
                f"{readable(low)} to {readable(high)}."
            )
            figures.append(drawing("gain_spread", known))
        if failed:
            said.append(f"{failed:,} draws have no equilibrium.")
        self.sentences.append(" ".join(said))
        self.doubts.append(_doubt_from_draws(gains, measure, assumes_cost))
        summary = self.summary["draws"] = {
            "count": len(gains),
            "without_equilibrium": failed,
            "mean_gain": mean,
            "level": _INTERVAL,
            "interval": [low, high],
            "designed_against": bool(designed_against),
        }
        table = self.tables["draws.csv"] = pd.DataFrame({"gain": gains})
        points = []
        if refusals is not None:
            table["refusals"] = refusals.numpy()
            summary["mean_refusals"] = refusing = float(refusals.double().mean())
            points.append(f"In an average draw, {refusing:.3g} players would refuse to sign.")
            self.sentences += points
        advice = "To design for the mean over such draws, add --against-draws."
        if designed_against:
            advice = "The design was made for other such draws."
        text = [" ".join(said)] if designed_against is None else [" ".join(said), advice]
        self.sections.append(Section("The fit's uncertainty", text, figures, points=points))


def _doubt_from_draws(gains: Tensor, measure: str, assumes_cost: bool) -> Note:
    if failed := int((~gains.isfinite()).sum()):
        text = f"In {failed:,} of {len(gains):,} draws from the fit there is no equilibrium."
        return Note(text, "draws unsolved", "caveat")
    low, high = map(readable, central_interval(gains, _INTERVAL))
    text = f"The fit's uncertainty hardly moves the {measure}"
    if low != high:
        between = f"between {low} and {high} ({_INTERVAL:.0%} interval)"
        text = f"The fit's uncertainty puts the {measure} {between}"
    if assumes_cost:
        text += ", but the costs were assumed, and an error in them is not counted"
    return Note(f"{text}.", "spread over draws", "caveat")


def top_players(
    table: pd.DataFrame, by: str, *figures: Drawing, text: Sequence[str] = (), count: int = LISTED
) -> Section:
    """A section with the rows that are largest in this column."""
    top = _largest(table, by).head(count)
    return Section(f"The players with the largest {by}", text, figures, top if len(top) else None)


def change_in_words(objective: str, gain: float) -> str:
    """What this gain does to the objective, as in "raises welfare by 3"."""
    if not gain:
        return f"does not change {OBJECTIVES[objective]}"
    verb = "raises" if (gain > 0) != (objective == "rbp") else "lowers"
    return f"{verb} {OBJECTIVES[objective]} by {readable(abs(gain))}"


def funded_players(table: pd.DataFrame, by: str = "subsidy") -> str:
    """Who gets anything in this column, as in "5 of the 8 players, above all a, b and c"."""
    given, size = _largest(table, by), len(table)
    if len(given) <= 3 and len(given) < size:
        return first_names(given.player)
    who = f"all {size:,}" if len(given) == size else f"{len(given):,} of the {size:,}"
    if given[by].max() > 1.01 * given[by].min():
        return f"{who} players (above all {first_names(given.player)})"
    return f"{who} players alike"


def _largest(table: pd.DataFrame, by: str) -> pd.DataFrame:
    """The rows in falling order, without the rounding errors that a search leaves for 0."""
    kept = table[table[by].abs() > 1e-9 * table[by].abs().max()]
    return kept.sort_values(by, ascending=False, kind="stable")
