"""The work of ``torchgne design key-players``."""

import pandas as pd

from .... import design
from ...._core import Game, Note
from ...options import DesignFlags
from ...report.content import Section, drawing
from ...report.equilibrium import TABLES, EquilibriumReport
from ...report.text import first_names
from ...terminal import working
from .report import LISTED, OBJECTIVES, DesignReport, change_in_words
from .session import DesignSession

_TITLE = "Whose failure hurts most"
_NOT_LIKELIHOOD = Note(
    "The ranking says how much a failure would matter, and not how likely it is.",
    "not a likelihood",
    "caveat",
)


def key_players(options: DesignFlags) -> None:
    session = DesignSession("key-players", _TITLE, options, ("key_players.csv", *TABLES))
    with working("removing each player in turn"):
        ranking = session.call(design.key_players)
    table = ranking.table()
    top = table[table.harm > 0].head(LISTED)
    finding = _finding(session.game, ranking.objective, top, tried=len(table))
    report = DesignReport(
        finding,
        sentences=list(finding),
        summary={"key_players": top.to_dict("records"), "tried": len(table)},
        tables={"key_players.csv": table},
    )
    if len(top):
        text = (
            "Harm is what all other players lose; loss adds the player's own part. Dependents feel "
            "the player's investment directly; the affected include those who feel it through them."
        )
        report.sections.append(Section(_TITLE, [text], [drawing("key_players", ranking)], top))
        report.doubts.append(_NOT_LIKELIHOOD)
        report.sentences.append(_NOT_LIKELIHOOD)
    select = session.arguments["select"]
    intact = EquilibriumReport(session.game, ranking.before, session.attention, select)
    session.conclude(report, intact, "The equilibrium with everyone")


def _finding(game: Game, objective: str, top: pd.DataFrame, tried: int) -> list[str]:
    """The opening. ``top`` has the players whose failure does harm, the worst first."""
    size = game.num_players
    if not game.influence.any():
        return [
            f"The {size:,} players cannot be ranked, because none is known to depend on another.",
            "That does not mean that a failure would be harmless.",
        ]
    if len(top):
        worst, runners_up = top.iloc[0], top.player[1:3]
        finding = [
            f"The failure of {first_names([worst.player])} would hurt most: over all others it "
            f"{change_in_words(objective, -worst.harm)}, and {worst.affected:,} would be worse off."
        ]
        if len(runners_up):
            verb = "comes" if len(runners_up) == 1 else "come"
            finding.append(f"After it {verb} {first_names(runners_up)}.")
    else:
        whose = "player's failure" if tried == size else "failure that was tried"
        finding = [f"No {whose} would worsen {OBJECTIVES[objective]} for the others."]
    if tried < size:
        finding.append(f"Of the {size:,} players, {tried:,} were tried.")
    elif len(finding) == 1:
        finding.append(f"All {size:,} players were tried, on {len(game.player):,} arcs.")
    return finding
