"""The work of ``torchgne solve``."""

from ..._core import GNELayer
from ..options import SolveFlags
from ..report.content import Report, Section
from ..report.equilibrium import TABLES
from ..session import Session
from ..terminal import working


def solve(options: SolveFlags) -> None:
    session = Session(
        "solve", "Investment and attention", options.files, TABLES, attention=options.attention
    )
    game, attention = session.game, session.attention
    with working("solving"):
        layer = GNELayer(
            options.method, attention.temperature, options.select, options.tol, options.max_iter
        )
        eq = layer(game, attention.alpha, beta=attention.beta)
        solved = session.describe(eq)
        summary = attention.summary() | {"method": options.method} | solved.summary()
    printed = [Section(text=solved.sentences())]
    if len(solved.most_watched):
        printed.append(Section("Most watched", table=solved.most_watched))
    session.finish(
        Report(
            finding=solved.finding(),
            doubts=solved.doubts(),
            printed=printed,
            sections=solved.sections(),
            summary=summary,
            tables=solved.tables(),
        )
    )
