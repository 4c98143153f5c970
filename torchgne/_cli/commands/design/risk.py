"""``torchgne what-if --likelihood``: the loss from compromises that may or may not happen."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .... import design
from ...._core import Equilibrium, Game, GameError, Note, readable
from ...report import figures
from ...report.content import Section
from .coupling import Row, at_other_couplings
from .report import OBJECTIVES, DesignReport
from .session import DesignSession

_DRAWS, _FEWEST_DRAWS = 1000, 100
_MOST_ENTRIES = 1e8  # There are fewer draws if together they would have more players and arcs.
_FEWEST_IN_A_TAIL = 10
_INDEPENDENT = Note(
    "Players were taken to be compromised independently. An attack that reaches several at once "
    "would make the worst cases worse.",
    "independent compromises",
    "caveat",
)


def add_risk(
    session: DesignSession, report: DesignReport, change: design.Change | None, absent: np.ndarray
) -> Equilibrium:
    """Add the loss in today's game, and in any changed one. Returns today's equilibrium.

    ``absent`` has the players whom the change has compromised or removed already.
    """
    game, draws = session.game, session.options.draws
    if draws is None:
        affordable = int(_MOST_ENTRIES / (game.num_players + len(game.player)))
        draws = min(_DRAWS, max(affordable, _FEWEST_DRAWS))
    share = 0.01 if draws >= 100 * _FEWEST_IN_A_TAIL else 0.1

    def figures_of(risk: design.Risk) -> Row:
        return {"mean_loss": risk.mean, "worst_cases": risk.tail(1 - share)}

    def results(other: Game) -> Row:
        return figures_of(_risk(session, other, draws))

    # With one seed the same players are drawn in both games, so the difference is not noise.
    risks = {"today": _risk(session, game, draws)}
    if change is not None:
        if not (counted := np.array(session.counted) & ~absent).any():
            raise GameError("--likelihood leaves no one at risk: all who count are gone already")
        chances = np.where(absent, 0.0, session.arguments["likelihood"])
        more = {"likelihood": chances, "beneficiaries": counted.tolist()}
        risks["after the change"] = _risk(session, change.game, draws, **more)
    table = pd.DataFrame(
        {"case": case}
        | figures_of(risk)
        | {
            "std_error_of_mean": float(risk.loss.std()) / math.sqrt(draws)
            if draws > 1
            else math.nan
        }
        | {"largest_loss": float(risk.loss.max())}
        for case, risk in risks.items()
    )
    losses = zip(("loss", "loss_after"), risks.values(), strict=False)
    report.tables["risk.csv"] = pd.DataFrame({name: risk.loss.numpy() for name, risk in losses})
    report.summary["risk"] = {"draws": draws, "tail": share, "cases": table.to_dict("records")}
    report.finding += _finding(session, table, f"the worst {share:.0%} of {draws:,} draws")
    report.doubts.append(_INDEPENDENT)
    report.sentences.append(_INDEPENDENT)
    report.sections.append(_section(session, risks, table, share))
    if change is None:
        couplings = at_other_couplings(session, figures_of(risks["today"]), results)
        if couplings:
            report.finding.append(couplings.sentence("the mean loss", "mean_loss"))
            couplings.add_to(report, "loss", {"mean": "mean_loss", "worst cases": "worst_cases"})
    return risks["today"].before


def _risk(session: DesignSession, game: Game, draws: int, **more: Any) -> design.Risk:
    risk = session.call(design.compromise_loss, game=game, draws=draws, **more)
    assert isinstance(risk, design.Risk)
    return risk


def _finding(session: DesignSession, table: pd.DataFrame, worst: str) -> list[str]:
    objective = session.arguments["objective"]
    loss = "a loss"
    if objective != "welfare" or session.money is None:
        loss = f"a {'rise' if objective == 'rbp' else 'loss'} in {OBJECTIVES[objective]}"
    means, tails = ([readable(x) for x in table[name]] for name in ("mean_loss", "worst_cases"))
    finding = [
        f"From compromises as things are today, expect {loss}{session.for_whom('for')} of "
        f"{means[0]} on average, and of {tails[0]} in {worst}."
    ]
    if len(table) > 1:
        finding.append(
            f"After the change, further compromises cost {means[1]} on average, and {tails[1]} in "
            "the worst cases."
        )
    return finding


def _section(
    session: DesignSession, risks: dict[str, design.Risk], table: pd.DataFrame, share: float
) -> Section:
    text = [
        "In each draw some players are compromised, each with their likelihood, and the others "
        f"adapt. The figure for the worst cases is the mean loss in the worst {share:.0%} of the "
        "draws. More --draws make it surer."
    ]
    if session.fit is not None:
        text.append("These losses are in the fitted game, without the fit's own uncertainty.")
    drawn = [
        figures.losses(
            f"Losses {case}",
            risk.loss,
            {"mean": risk.mean, f"worst {share:.0%}": risk.tail(1 - share)},
        )
        for case, risk in risks.items()
    ]
    return Section("The risk from compromises", text, drawn, table)
