"""Pooling tied stakes, without which steps would not keep to the equal split among them."""

import torch
from torch import Tensor

from ..terms import Terms


def tie_groups(c: Tensor, terms: Terms, tie: float, may_branch: bool) -> Tensor | None:
    """Number each row's entries so that tied ones, and only they, share a number.

    If the program ``may_branch`` on values, it is None when no positive stakes tie.
    """
    ranked, order = terms.per_effort(c).sort(-1)
    apart = ranked[..., 1:] > ranked[..., :-1] * (1 + tie)
    if may_branch and (apart | (ranked[..., 1:] <= 0)).all():
        return None
    ranks = torch.nn.functional.pad(apart.cumsum(-1), (1, 0))
    groups = torch.zeros_like(order).scatter(-1, order, ranks)
    # Every round's are kept for the backward pass, so they take as few bytes as will do.
    return groups.to(torch.uint8 if c.shape[-1] <= 2**8 else torch.int32)


def pool_ties(
    c: Tensor, terms: Terms, m: Tensor, groups: Tensor | None
) -> tuple[Tensor, Terms, Tensor]:
    """Give tied entries their mean stake, effort and attention; steps then keep the equal split."""
    positive = (c > 0).to(c.dtype)
    if groups is None:
        return c, terms, m * positive
    groups = groups.long()

    def total(values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(-1, groups, values).gather(-1, groups)

    share = positive / total(torch.ones_like(positive))
    if terms.effort is not None:
        effort = total(terms.effort) * share + terms.effort * (1.0 - positive)
        terms = Terms(terms.level, terms.temperature, effort)
    return total(c) * share + c * (1.0 - positive), terms, total(m * positive) * share
