"""The report of a ``design`` command, and the sections and phrases that several of them share."""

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
        sentences: the finding and its caveats in full, for the terminal and the summary.
        details: further sentences for the terminal.
    """

    sentences: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)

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
        figures = [drawing("sensitivity", sensitivity)]
        self.sections.append(
            Section("If the game is a little off", text, figures, pd.DataFrame(rows))
        )

    def add_draws(
        self,
        gains: Tensor,
        measure: str,
        designed_against: bool,
        assumes_cost: bool,
        refusals: Tensor | None = None,
    ) -> None:
        """Add the gain in each draw from the fit, which is NaN where there is no equilibrium."""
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
            "designed_against": designed_against,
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
        text = [" ".join(said), advice]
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


def top_players(table: pd.DataFrame, by: str, *figures: Drawing) -> Section:
    """A section with the rows that are largest in this column."""
    top = _largest(table, by).head(LISTED)
    return Section(f"The players with the largest {by}", (), figures, top if len(top) else None)


def change_in_words(objective: str, gain: float) -> str:
    """What this gain does to the objective, as in "raises welfare by 3"."""
    if not gain:
        return f"does not change {OBJECTIVES[objective]}"
    verb = "raises" if (gain > 0) != (objective == "rbp") else "lowers"
    return f"{verb} {OBJECTIVES[objective]} by {readable(abs(gain))}"


def net_in_words(gain: float) -> str:
    return f"a net {'gain' if gain >= 0 else 'loss'} in welfare of {readable(abs(gain))}"


def subsidy_for(table: pd.DataFrame) -> str:
    """The subject of a sentence, which says who gets the subsidy in this table."""
    given = _largest(table, "subsidy")
    who = f"all {len(given):,}" if len(given) == len(table) else f"{len(given):,} of {len(table):,}"
    names = ""
    if len(given) <= 3 and len(given) < len(table):
        names = f", namely {first_names(given.player)},"
    elif given.subsidy.max() > 1.01 * given.subsidy.min():
        names = f", with the most for {first_names(given.player)},"
    return f"A subsidy for {who} players{names}"


def _largest(table: pd.DataFrame, by: str) -> pd.DataFrame:
    """The rows in falling order, without the rounding errors that a search leaves for 0."""
    kept = table[table[by].abs() > 1e-9 * table[by].abs().max()]
    return kept.sort_values(by, ascending=False, kind="stable")
