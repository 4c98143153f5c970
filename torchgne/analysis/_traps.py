"""Games with several equilibria: whether there is a trap, and how the price moves between them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import (
    Equilibrium,
    Game,
    GameError,
    Values,
    as_tensor,
    check_range,
    checker_of,
    solve,
    tie_tolerance,
    working_dtype,
)


class Trap(NamedTuple):
    exists: Tensor
    """``[...]``: whether the least and the greatest equilibrium differ."""
    trapped: Tensor
    """``[..., N]``: who invests less in the least."""
    least: Equilibrium
    greatest: Equilibrium


def find_trap(game: Game, alpha: Values, **options: Any) -> Trap:
    """Whether low attention can sustain itself, though a better equilibrium exists.

    The options are those of ``solve``. A budget of exact attention leaves no room for a trap.
    """
    least, greatest = (solve(game, alpha, select=end, **options) for end in ("least", "greatest"))
    # The finder's own tolerance decides, so that rounding is never taken for a trap.
    noise = max(4 * (options.get("tol") or 0), 10 * tie_tolerance(game.dtype, game.device))
    trapped = greatest.u.detach() > least.u.detach() * (1 + noise)
    parts = trapped.split(list(game.sizes), -1) if game.sizes else None
    exists = torch.stack([part.any(-1) for part in parts], -1) if parts else trapped.any(-1)
    return Trap(exists, trapped, least, greatest)


class Hysteresis(NamedTuple):
    alpha: Tensor
    """``[K]``, in rising order."""
    falling: Tensor
    """``[K, ..., N]``: investment as the price falls from the highest, from no attention."""
    rising: Tensor
    """``[K, ..., N]``: investment as it rises again from the lowest."""


def hysteresis(game: Game, alphas: Values, *, profile: Values = 1.0, **options: Any) -> Hysteresis:
    """Follow the equilibrium as the price moves down through ``alphas`` and back up.

    At each step player i pays ``alpha * profile[i]``. The options are those of ``solve``.
    """
    prices = as_tensor("alphas", alphas, game.device).to(working_dtype(game.device))
    if prices.dim() != 1 or not len(prices):
        raise GameError(f"alphas must have shape [K], not {list(prices.shape)}")
    check_range("alphas", prices, " at {}".format)
    prices, shares = (
        prices.sort().values,
        checker_of(game).per_player("profile", profile, prices.dtype),
    )
    path: list[Tensor] = []
    for price in torch.cat([prices.flip(0), prices]):
        start = path[-1].detach() if path else None
        path.append(solve(game, price * shares, init=start, **options).u)
    down, up = torch.stack(path).chunk(2)
    return Hysteresis(prices, down.flip(0), up)
