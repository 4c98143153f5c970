"""The work of ``torchgne solve``."""

from typing import Any

from .._core import GNELayer
from ..files import Results
from .job import Job, working
from .outcome import Outcome


def solve(
    alpha: float | None,
    beta: float | None,
    temperature: float | None,
    select: str,
    method: str,
    tol: float | None,
    max_iter: int | None,
    **files: Any,
) -> None:
    job = Job("solve", **files)
    attention = job.attention(alpha, beta, temperature)
    with working("solving"):
        layer = GNELayer(method, attention.temperature, select, tol, max_iter)
        eq = layer(job.game, attention.alpha, beta=attention.beta)
        outcome = Outcome(job.game, eq, attention, select)
        summary = attention.summary() | {"method": method} | outcome.summary()
    tables = {"players.csv": outcome.players, "attention.csv": outcome.arcs()}
    job.finish(Results(summary, tables), outcome.opening(), outcome.lines(), outcome.sections)
