"""``torchgne solve``."""

from typing import Any

import click

from .._core import GNELayer
from ..files._results import Results
from . import options
from .job import Job, working
from .outcome import Outcome


@click.command()
@options.attention_options
@options.output_options
@options.solver_options
@click.option("--tol", type=float, help="The largest relative error in investment.")
@click.option("--max-iter", type=int, help="The limit on iterations.")
@options.network_options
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
    """Find who invests how much, and who watches whom.

    \b
    Examples:
      torchgne solve routers.edges.gz --undirected --beta 3 --out results/
      torchgne solve network.xlsx --nodes players.csv --alpha 0.2 --json
    """
    job = Job("solve", **files)
    attention = job.attention(alpha, beta, temperature)
    with working("solving"):
        layer = GNELayer(method, attention.temperature, select, tol, max_iter)
        eq = layer(job.game, attention.alpha, beta=attention.beta)
        outcome = Outcome(job.game, eq, attention, select)
        summary = attention.summary() | {"method": method} | outcome.summary()
    tables = {"players.csv": outcome.players, "attention.csv": outcome.arcs()}
    job.finish(Results(summary, tables), outcome.lines(), outcome.sections)
