"""Costs, dynamics and checks: the rest of the paper."""

from ._analysis.algorithm_one import form_attention
from ._analysis.attention import (
    alpha_range,
    attention_paid,
    attention_received,
    best_attention,
    certificate,
    critical_players,
)
from ._analysis.costs import attention_cost, perceived_cost, true_cost
from ._analysis.dynamics import best_responses
from ._analysis.structure import check_assumption, homogeneous
from ._analysis.traps import find_trap, hysteresis

__all__ = [
    "alpha_range",
    "attention_cost",
    "attention_paid",
    "attention_received",
    "best_attention",
    "best_responses",
    "certificate",
    "check_assumption",
    "critical_players",
    "find_trap",
    "form_attention",
    "homogeneous",
    "hysteresis",
    "perceived_cost",
    "true_cost",
]
