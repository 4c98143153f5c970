"""The caveat on a result that leads far from what players invest today.

A quadratic cost is a fair guess near today's investment. Nobody knows it at several times that.
"""

from typing import Any

import torch
from torch import Tensor

from .._core import Note, readable

FAR = 3.0  # The factor on a player's investment beyond which a result is an extrapolation.
_ROUNDING = 1e-6  # An investment below this share of the largest counts as none.


def largest_growth(before: Tensor, after: Tensor) -> Tensor:
    """The largest factor by which a player's mean investment over the scenarios grows."""
    return _growth(mean_over_scenarios(before), mean_over_scenarios(after)).max()


def if_far_from_today(labels: list[Any], before: Tensor, after: Tensor) -> list[Note]:
    """A caveat if some player's investment more than triples, on average over the scenarios."""
    before, after = mean_over_scenarios(before), mean_over_scenarios(after)
    growth = _growth(before, after)
    if not (count := int((growth > FAR).sum())):
        return []
    most = int(torch.where(growth == growth.max(), after.abs(), -1.0).argmax())
    change = f"from {readable(float(before[most]))} to {readable(float(after[most]))}"
    who = f"player {labels[most]}, {change}"
    if count > 1:
        who = f"{count:,} players, most of all for {who}"
    text = f"Investment more than triples for {who}, so the result is an extrapolation."
    return [Note(text, "extrapolation", "caveat")]


def mean_over_scenarios(u: Tensor) -> Tensor:
    """Values ``[..., N]`` as ``[N]``."""
    return u.reshape(-1, u.shape[-1]).mean(0)


def _growth(before: Tensor, after: Tensor) -> Tensor:
    """Each player's factor, which is infinite for one who starts to invest."""
    invests = after.abs() > _ROUNDING * after.abs().max()
    return torch.where(invests, after.abs() / before.abs(), 0.0)
