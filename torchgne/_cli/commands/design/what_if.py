"""The work of ``torchgne what-if``: read the changes, and report what they do."""

import math
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .... import design
from ...._core import Game, GameError, as_number, readable
from ...inputs.columns import split_at_commas
from ...inputs.money import spent_on
from ...options import ChangeOptions, DesignFlags
from ...report import figures
from ...report.content import Section, as_notes
from ...report.equilibrium import TABLES
from ...report.text import first_names, some_names
from ...terminal import working
from .coupling import Row, at_other_couplings
from .report import LISTED, OBJECTIVES, DesignReport
from .risk import add_risk
from .session import DesignSession

_WRITES = ("changes.csv", "risk.csv", "coupling.csv", "draws.csv", *TABLES)
_FOR_THE_RISK = ("likelihood", "seed")


def what_if(options: DesignFlags) -> None:
    has_changes = options.changes != ChangeOptions()
    if not has_changes and options.amounts.likelihood is None:
        raise GameError(
            "say what to try: --compromise, --remove, --mandate, --effort-factor or --likelihood"
        )
    if options.changes.effort_factor is not None:
        as_number("--effort-factor", options.changes.effort_factor, positive=True)
    session = DesignSession("what-if", "What if", options, _WRITES)
    report, change, absent = DesignReport([]), None, np.zeros(session.game.num_players, bool)
    if has_changes:
        changes = _changes(session)
        with working("solving the game before and after"):
            change = session.call(design.what_if, without=_FOR_THE_RISK, **changes)
        for name in ("compromised", "removed"):
            absent |= changes.get(name, False)
        _add_change(session, report, change, changes, absent)
    if options.amounts.likelihood is not None:
        today = add_risk(session, report, change, absent)
    else:
        assert change is not None
        today = change.before
    session.conclude(report, session.describe(today), "The equilibrium as it is today")


def _changes(session: DesignSession) -> dict[str, Any]:
    """The keywords of ``design.what_if`` for the changes that were asked about."""
    asked, changes = session.options.changes, dict[str, Any]()
    for name, flag, texts in (
        ("compromised", "--compromise", asked.compromise),
        ("removed", "--remove", asked.remove),
    ):
        if texts:
            changes[name] = session.columns.mask(flag, *texts)
            if not any(changes[name]):
                raise GameError(f"{flag} names no player")
    if asked.mandate:
        changes["mandate"] = np.max([_mandate(session, text) for text in asked.mandate], 0)
        if (changes["mandate"] == -math.inf).all():
            raise GameError("--mandate has an amount for no player")
    if asked.effort_factor is not None:
        changes["effort_factor"] = asked.effort_factor
    return changes


def _mandate(session: DesignSession, text: str) -> np.ndarray:
    """``[N]``: each player's least investment; minus infinity for one who is left free."""
    least = np.full(session.game.num_players, -math.inf)
    if "=" not in text or session.columns.is_own(text):
        if not session.columns.is_own(text) and session.columns.is_player(text):
            raise GameError(f"--mandate needs an amount for that player, as in {text:.60}=2")
        least[:] = session.columns.amount(text, missing=-math.inf)
        return least
    for item in [text] if text.count("=") == 1 else split_at_commas(text):
        label, _, number = item.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            raise GameError(f"--mandate needs items such as db=2, not {item!r:.60}") from None
        players = session.columns.named("--mandate", label.strip())
        least[players] = np.maximum(least[players], value)
    return least


def _add_change(
    session: DesignSession,
    report: DesignReport,
    change: design.Change,
    changes: dict[str, Any],
    absent: np.ndarray,
) -> None:
    """Add what the changes do. ``absent`` has the players who are compromised or removed."""
    table = change.table()
    if session.money is not None:
        for name, eq in {"before": change.before, "after": change.after}.items():
            table[f"spending_{name}"] = pd.Series(spent_on(session.game, eq.u).numpy())
    subject = _in_words(session.game.labels, changes)
    report.finding += [f"{subject[0].upper()}{subject[1:]} {_effect(session, change.gain)}."]
    report.finding += _evidence(session, table, absent)
    report.summary |= {"changes": subject, "gain": change.gain}
    report.verdict.append(change.verdict())
    caveats = as_notes(change.caveats())
    report.sentences += caveats
    report.warn_of_extrapolation(caveats)
    report.doubts += [note for note in caveats if note.kind == "not unique"]

    if (draws := session.draws_to_report_on()) is not None:
        with working("trying the changes on draws from the fit"):
            drawn = session.call(design.what_if, draws, without=_FOR_THE_RISK, **changes)
        if len(drawn.scenario_gains) > 1:
            for place, name in enumerate(("gain_low", "gain_high"), 2):
                table.insert(place, name, drawn.table()[name])
    report.tables["changes.csv"] = table
    report.sections += _losers_and_winners(session, table)
    if draws is not None:
        report.add_draws(drawn.scenario_gains, "gain", None, session.assumes_cost)

    def results(game: Game) -> Row:
        other = session.call(design.what_if, game=game, without=_FOR_THE_RISK, **changes)
        return {measure: sign * other.gain + 0.0}

    measure, sign = ("loss", -1) if change.gain < 0 else ("gain", 1)
    if couplings := at_other_couplings(session, {measure: sign * change.gain}, results):
        report.finding.append(couplings.sentence(f"the {measure}", measure))
        couplings.add_to(report, measure, {measure: measure})


def _in_words(labels: list[Any], changes: dict[str, Any]) -> str:
    """The changes as the subject of a sentence."""
    parts = [
        f"{noun} {some_names(list(compress(labels, changes[name])))}"
        for name, noun in {"compromised": "a compromise of", "removed": "the departure of"}.items()
        if name in changes
    ]
    if (least := changes.get("mandate")) is not None:
        bound = np.isfinite(least)
        whom = "everyone" if bound.all() else some_names(list(compress(labels, bound)))
        level = f" of {readable(least[bound][0])}" if np.ptp(least[bound]) == 0 else ""
        parts.append(f"a minimum investment{level} for {whom}")
    if (factor := changes.get("effort_factor")) is not None:
        parts.append(f"watching at {readable(factor)} times the effort")
    first, *others = parts
    return f"{first}, together with {' and '.join(others)}," if others else first


def _effect(session: DesignSession, gain: float) -> str:
    """The rest of the opening sentence."""
    objective, size = session.arguments["objective"], readable(abs(gain))
    if session.money is not None and objective == "welfare" and gain:
        whom = session.for_whom("").strip() or "the players"
        return f"would {'cost' if gain < 0 else 'gain'} {whom} {size}"
    aim = OBJECTIVES[objective] + session.for_whom("for")
    if not gain:
        return f"would not change {aim}"
    return f"would {'raise' if (gain > 0) != (objective == 'rbp') else 'lower'} {aim} by {size}"


def _evidence(session: DesignSession, table: pd.DataFrame, absent: np.ndarray) -> list[str]:
    """Who loses and gains most, apart from those who are gone; and what becomes of security."""
    others, clauses = table[~absent[table.index]], []
    which = "other player" if absent.any() else "player"
    for way, sign in (("worse", -1), ("better", 1)):
        moved = sign * others.gain[sign * others.gain > 0]
        if len(moved):
            name, most = first_names([others.player[moved.idxmax()]]), readable(moved.max())
            clauses.append(
                f"{len(moved):,} {which}s would be {way} off, by {readable(moved.sum())} in all, "
                f"and {name} the most, by {most}"
                if len(moved) > 1
                else f"one {which}, {name}, would be {way} off, by {most}"
            )
    spread = "; ".join(clauses) or f"no {which} would be better or worse off"
    name, column = ("investment", "u") if session.money is None else ("spending", "spending")
    before, after = (readable(table[f"{column}_{when}"].sum()) for when in ("before", "after"))
    course = f"stay at {before}" if before == after else f"go from {before} to {after}"
    return [f"{spread[0].upper()}{spread[1:]}.", f"Total {name} would {course}."]


def _losers_and_winners(session: DesignSession, table: pd.DataFrame) -> list[Section]:
    """``table`` runs from the player who loses most to the one who gains most."""
    hidden = ["attention_before", "attention_after"]
    if session.money is not None:
        hidden += ["u_before", "u_after"]
    shown, sections = table.drop(columns=hidden), []
    for verb, measure, rows in (
        ("loses", "loss", shown[shown.gain < 0]),
        ("gains", "gain", shown[shown.gain > 0][::-1]),
    ):
        if len(rows):
            title = f"Who {verb} most"
            figure = figures.bars(title, measure, rows.player, rows.gain.abs())
            sections.append(Section(title, (), [figure], rows.head(LISTED)))
    return sections
