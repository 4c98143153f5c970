"""The work of ``torchgne reproduce``."""

import json
from collections.abc import Iterator

import click
import pandas as pd
import torch

from ... import analysis, cases
from ..._core import solve
from ..report.text import text_table
from ..terminal import show, working

Row = tuple[str, str, str, str, bool | None]
"""A case, a quantity, the paper's value, ours, and whether they agree, if they should."""


def reproduce(method: str, as_json: bool) -> None:
    with working("running the paper's cases"):
        rows = [*_algorithm_one(), *_symmetric_cases(method), *_mighty(method)]
    names = ["case", "quantity", "paper", "ours", "agrees"]
    if as_json:
        records = [dict(zip(names, row, strict=True)) for row in rows]
        lines = json.dumps(records, indent=2).splitlines()
    else:
        words = {True: "yes", False: "NO", None: "-"}
        table = pd.DataFrame([(*row[:4], words[row[4]]) for row in rows], columns=names)
        remark = "The paper's random matrix is unpublished, so Algorithm 1 runs on another."
        lines = [*text_table(table), "", remark]
    for line in lines:
        show(line)
    if any(row[4] is False for row in rows):
        raise click.ClickException("some values differ from the paper's")


def _algorithm_one() -> Iterator[Row]:
    starts = torch.tensor([[0.0], [0.5], [1.0]])
    ends = analysis.form_attention(cases.indefinite_matrix(), 100.0, init=starts).m
    different = len(ends.round(decimals=4).unique(dim=0))
    yield "Algorithm 1", "zeros in m, of 9", "4", str(int((ends[0] == 0).sum())), None
    yield "Algorithm 1", "end points from 3 starts", "1", str(different), None


def _symmetric_cases(method: str) -> Iterator[Row]:
    # The paper's figures, to its two decimals. A pair is a player and a neighbor.
    printed: dict[str, dict[str, tuple[tuple[int, ...], float]]] = {
        "homogeneous": {"u": ((0,), 1.47), "m": ((0, 1), 0.33)},
        "partisanship": {
            "m, G1 to G1": ((0, 1), 0.75),
            "m, G2 to G1": ((5, 0), 0.6),
            "m, G1 to G2": ((0, 5), 0.0),
            "m, G2 to G2": ((5, 6), 0.0),
        },
        "filling": {
            "m, G1 to G1": ((0, 1), 1.0),
            "m, G2 to G1": ((5, 0), 1.0),
            "m, G1 to G2": ((0, 5), 0.4),
            "m, G2 to G2": ((5, 6), 0.33),
        },
    }
    for name, quantities in printed.items():
        case = getattr(cases, name)()
        eq = solve(case.game, beta=case.beta, method=method)
        for quantity, (index, paper) in quantities.items():
            ours = float((eq.u if len(index) == 1 else eq.m)[index])
            yield name, quantity, f"{paper:g}", f"{ours:.6f}", abs(ours - paper) < 0.005


def _mighty(method: str) -> Iterator[Row]:
    game, _, beta = cases.mighty()
    m = solve(game, beta=beta, method=method).m
    found = {
        "critical players": ("5, 9, 10", analysis.critical_players(game, m, 3).sort().values),
        "player 1 watches": ("5, 9, 10", (m[0] > 0.5).nonzero()),
        "player 5 watches": ("6, 9, 10", (m[4] > 0.5).nonzero()),
    }
    for quantity, (paper, players) in found.items():
        ours = ", ".join(str(game.labels[k]) for k in players.flatten())
        yield "mighty", quantity, paper, ours, ours == paper
