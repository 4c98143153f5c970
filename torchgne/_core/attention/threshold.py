"""Finding each row's exact threshold, mostly without sorting.

A sort costs as much as a hundred elementwise passes. So a row is first split at a guess, which
takes six and settles it if the guess is within a stake of the truth. Only the rest are sorted.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..network.base import row_max, row_min, row_sum
from ..precision import limits
from .rule import above

# Up to this many stakes, one sort is quicker than the calls that a split takes.
SORTED_OUTRIGHT = 6000
_MOST_SPLITS = 6


def unperceived_stake(c: Tensor, price: Tensor, guess: Tensor) -> Tensor:
    """The s at which stakes below ``price / s`` are ignored and those above it watched."""
    return _by_splitting(c, price, guess, None, None, _MOST_SPLITS)


def by_sorting(c: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
    """That s, and the total stake, which equals it to the last bit if nobody is watched."""
    ranked = c.sort(-1).values
    ignored = ranked.cumsum(-1)
    # Ignoring stakes from the smallest up pays until the next one times s reaches the price.
    return row_max(torch.minimum(ignored, price / ranked)), ignored[..., -1:]


def split(c: Tensor, price: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """Two bounds on s from splitting each row at a guess of its threshold.

    The first is the nearer one, as a rule. They are equal if the guess is within a stake.
    """
    lower = above(guess, c)
    over = row_min(c.add(lower, alpha=limits(c.dtype).ceiling ** 2))
    ignored, under = row_sum(lower.mul_(c)), row_max(lower)
    nearest = ignored.clamp(price / over, price / under)
    return nearest, nearest.clamp(ignored - under, over.add_(ignored))


def between(nearest: Tensor, other: Tensor) -> Tensor:
    """Where s usually lies between the two bounds of a split."""
    return nearest.lerp(other, 0.3)


def _by_splitting(
    c: Tensor, price: Tensor, guess: Tensor, low: Tensor | None, high: Tensor | None, splits: int
) -> Tensor:
    """Narrow the bounds on s until they meet."""
    nearest, other = split(c, price, guess)
    least, most = torch.minimum(nearest, other), torch.maximum(nearest, other)
    if low is not None and high is not None:
        least, most = torch.maximum(least, low), torch.minimum(most, high)

    def go_on(rows: Callable[[Tensor], Tensor]) -> Tensor:
        stakes, level = rows(c), rows(price)
        if splits == 1 or stakes.numel() <= SORTED_OUTRIGHT:
            return by_sorting(stakes, level)[0]
        start, end = rows(least), rows(most)
        inner = (start.lerp(end, 0.1), start.lerp(end, 0.9))
        aim = between(rows(nearest), rows(other)).clamp(*inner)
        return _by_splitting(stakes, level, level / aim, start, end, splits - 1)

    return _redo(most, least < most, go_on)


def marginal_stake(c: Tensor, whole: Tensor, guess: Tensor | None) -> Tensor:
    """The largest stake after the ``whole`` largest, where ``whole`` is less than the width."""
    if guess is None:
        return _by_ranking(c, whole)
    lower = above(guess, c)
    over = row_min(c.add(lower, alpha=limits(c.dtype).ceiling ** 2))
    excess = c.shape[-1] - row_sum(lower) - whole
    under = row_max(lower.mul_(c))
    settled = (excess == 1) | (excess == 0) | ((excess < 0) & (under == 0))
    found = torch.where(excess == 1, over, under)
    return _redo(found, ~settled, lambda rows: _by_ranking(rows(c), rows(whole)))


def _by_ranking(c: Tensor, whole: Tensor) -> Tensor:
    rank = whole.long()
    return c.topk(int(rank.max()) + 1 if rank.numel() else 1, -1).values.gather(-1, rank)


def _redo(
    result: Tensor, wrong: Tensor, solve: Callable[[Callable[[Tensor], Tensor]], Tensor]
) -> Tensor:
    """Replace the ``wrong`` rows by ``solve``, which is given a way to pick them from a tensor."""
    index = wrong.reshape(-1).nonzero().squeeze(-1)
    if not len(index):
        return result
    if 3 * len(index) > 2 * wrong.numel():
        return torch.where(wrong, solve(lambda values: values), result)

    def rows(values: Tensor) -> Tensor:
        if values.shape[-1] == 1:
            return values.reshape(-1).index_select(0, index).unsqueeze(-1)
        if values.dim() == 2 or len(values) == 1 or values.is_contiguous():
            return values.flatten(0, -2)[index]
        return values[index // values.shape[-2], index % values.shape[-2]]

    return result.reshape(-1).index_copy_(0, index, solve(rows).reshape(-1)).view(result.shape)
