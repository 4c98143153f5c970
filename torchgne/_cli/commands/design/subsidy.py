"""The work of ``torchgne design subsidy`` and ``torchgne design evaluate``."""

import os
from pathlib import Path

import torch

from ...._core import GameError
from ....design import evaluate as evaluate_subsidy
from ....design._internal import design_subsidy
from ...options import DesignFlags
from ...report.equilibrium import TABLES
from .session import DesignSession
from .subsidy_report import report_plan

_WRITES = ("plan.csv", "comparison.csv", "sensitivity.csv", "coupling.csv", "draws.csv", *TABLES)
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def subsidy(options: DesignFlags) -> None:
    session = DesignSession("subsidy", "A subsidy plan", options, _WRITES)
    if (draws := session.draws_to_design_for()) is None:
        report_plan(session, session.call(design_subsidy), is_designed=True)
        return
    # The plan is reported at the estimate, where it cannot take more off alpha than there is.
    cap = torch.as_tensor(session.arguments.get("cap", torch.inf), dtype=torch.float64)
    if options.question.lever == "attention" and session.attention.alpha is not None:
        cap = cap.minimum(session.attention.alpha)
    amounts = session.call(design_subsidy, draws, cap=cap).subsidy
    # A payout that keeps within the budget in every draw need not at the estimate itself.
    without = ("budget", "cvar", "checkpoint", "log_dir")
    plan = session.call(evaluate_subsidy, without=without, subsidy=amounts)
    report_plan(session, plan, is_designed=True)


def evaluate(options: DesignFlags) -> None:
    source = options.subsidy
    assert source is not None
    tables = [Path(source)] if os.path.isfile(source) else []
    if not tables and source.lower().endswith(_TABLE_SUFFIXES):
        raise GameError(f"--subsidy: there is no file {source}")
    session = DesignSession("evaluate", "What this subsidy would do", options, _WRITES, tables)
    amounts = (
        session.columns.from_table(tables[0], "subsidy", options.files.reading)
        if tables
        else session.columns.amount(source, missing=0.0)
    )
    report_plan(session, session.call(evaluate_subsidy, subsidy=amounts), is_designed=False)
