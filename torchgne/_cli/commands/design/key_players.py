"""The work of ``torchgne design key-players``."""

import pandas as pd

from .... import design
from ...._core import Game, Note, readable
from ...options import DesignFlags
from ...report.content import Section, drawing
from ...report.equilibrium import TABLES
from ...report.text import first_names
from .coupling import TIE, Row, at_other_couplings
from .report import LISTED, OBJECTIVES, DesignReport, change_in_words
from .session import DesignSession

_TITLE = "Whose failure hurts most"
_NOT_LIKELIHOOD = Note(
    "The ranking says how much a failure would matter, and not how likely it is.",
    "not a likelihood",
    "caveat",
)


def key_players(options: DesignFlags) -> None:
    writes = ("key_players.csv", "coupling.csv", *TABLES)
    session = DesignSession("key-players", _TITLE, options, writes)
    ranking = session.call(design.key_players)
    table = ranking.table()
    by = "harm" if ranking.likelihood is None else "expected_harm"
    top = table[table[by] > 0].head(LISTED)
    finding = _finding(session, top, tried=len(table))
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
        if options.beneficiaries:
            text += f" Harm, loss and the affected are counted only{session.for_whom('for')}."
        figure = drawing("key_players", ranking)
        report.sections.append(Section(_TITLE, [text], [figure], top))
        if ranking.likelihood is None:
            report.doubts.append(_NOT_LIKELIHOOD)
            report.sentences.append(_NOT_LIKELIHOOD)
        _add_couplings(session, report, top, by)
    session.conclude(report, session.describe(ranking.before), "The equilibrium with everyone")


def _finding(session: DesignSession, top: pd.DataFrame, tried: int) -> list[str]:
    """The opening. ``top`` has the players whose failure does harm, the worst first."""
    game, objective = session.game, session.arguments["objective"]
    size, whom = game.num_players, session.for_whom("for") or " for the others"
    if not game.influence.any():
        return [
            f"The {size:,} players cannot be ranked, because none is known to depend on another.",
            "That does not mean that a failure would be harmless.",
        ]
    if len(top):
        finding = [_recommendation(session, top.iloc[0], whom)]
        if len(runners_up := top.player[1:3]):
            verb = "comes" if len(runners_up) == 1 else "come"
            finding.append(f"After it {verb} {first_names(runners_up)}.")
    else:
        whose = "player's failure" if tried == size else "failure that was tried"
        would = "is expected to" if "likelihood" in top else "would"
        finding = [f"No {whose} {would} worsen {OBJECTIVES[objective]}{whom}."]
    if tried < size:
        finding.append(f"Of the {size:,} players, {tried:,} were tried.")
    elif len(finding) == 1:
        finding.append(f"All {size:,} players were tried, on {len(game.player):,} arcs.")
    return finding


def _recommendation(session: DesignSession, worst: pd.Series, whom: str) -> str:
    objective = session.arguments["objective"]
    effect = f"{change_in_words(objective, -worst.harm)}{whom}"
    if session.money is not None and objective == "welfare":
        effect = f"costs{whom.removeprefix(' for')} {readable(worst.harm)}"
    first = f"Protect {first_names([worst.player])} first"
    if "likelihood" in worst:
        return (
            f"{first}: its failure {effect} and has a chance of "
            f"{readable(100 * worst.likelihood)}%, which makes the largest expected harm, "
            f"{readable(worst.expected_harm)}."
        )
    reach = f"leaves {worst.affected:,} worse off"
    return f"{first}: its failure hurts most, since it {effect} and {reach}."


def _add_couplings(
    session: DesignSession, report: DesignReport, top: pd.DataFrame, by: str
) -> None:
    """Add the harm of the first player at other couplings, and who stays at the top."""
    stays = []

    def results(game: Game) -> Row:
        table = session.call(design.key_players, game=game).table().set_index("player")
        harms = table[by].reindex(top.player)
        stays.append(harms >= (1 - TIE) * table[by].iloc[len(top) - 1])
        return {by: harms.iloc[0], "still_on_top": int(stays[-1].sum())}

    assumed = {by: top[by].iloc[0], "still_on_top": len(top)}
    if couplings := at_other_couplings(session, assumed, results):
        measure, ending = by.replace("_", " "), ""
        if len(stays) > 1:
            count = int((stays[0] & stays[1]).sum())
            ending = f"; {count:,} of the top {len(top):,} would stay there at both"
        report.finding.append(couplings.sentence(f"that {measure}", by, ending))
        text = f"The {measure} is that of {first_names(top.player[:1])}."
        couplings.add_to(report, measure, {measure: by}, [text])
