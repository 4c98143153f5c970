"""The phrases that the ``design`` commands' reports open with."""

import pandas as pd

from .._core import readable
from .report import first_names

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


def change(objective: str, gain: float) -> str:
    """As in "raises welfare by 3"."""
    if not gain:
        return f"does not change {OBJECTIVES[objective]}"
    verb = "raises" if (gain > 0) != (objective == "rbp") else "lowers"
    return f"{verb} {OBJECTIVES[objective]} by {readable(abs(gain))}"


def net(gain: float) -> str:
    return f"a net {'gain' if gain >= 0 else 'loss'} in welfare of {readable(abs(gain))}"


def subsidy_for(table: pd.DataFrame) -> str:
    """The subject of a sentence, which says who gets it."""
    given = largest(table, "subsidy")
    who = f"all {len(given):,}" if len(given) == len(table) else f"{len(given):,} of {len(table):,}"
    names = ""
    if len(given) <= 3 and len(given) < len(table):
        names = f", namely {first_names(given.player)},"
    elif given.subsidy.max() > 1.01 * given.subsidy.min():
        names = f", with the most for {first_names(given.player)},"
    return f"A subsidy for {who} players{names}"


def largest(table: pd.DataFrame, by: str) -> pd.DataFrame:
    """In falling order, without the rounding errors that a search leaves in place of 0."""
    kept = table[table[by].abs() > 1e-9 * table[by].abs().max()]
    return kept.sort_values(by, ascending=False, kind="stable")
