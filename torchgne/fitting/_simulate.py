"""Drawing observations from a game."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import Equilibrium, Game, GameError, Values, as_number, check_count, solve


class Sample(NamedTuple):
    m: Tensor
    """Observed attention, with NaN where it is missing; counts if there are trials."""
    u: Tensor
    equilibrium: Equilibrium
    """The truth behind them."""


def simulate(
    game: Game,
    alpha: Values | None = None,
    *,
    trials: int | None = None,
    concentration: float | None = None,
    investment_noise: float = 0.0,
    missing: float = 0.0,
    snapshots: int | None = None,
    seed: int = 0,
    **options: Any,
) -> Sample:
    """Observe the equilibrium, by default without error. The options are those of ``solve``.

    Args:
        trials: draw attention as a count out of this many; 1 gives yes/no.
        concentration: or as a fraction, from a beta distribution with variance
            ``m (1 - m) / (1 + concentration)``.
        investment_noise: the deviation of the error in log u.
        missing: the chance that any one value is unobserved.
        snapshots: draw this many, along a new first dimension.
    """
    if trials is not None and concentration is not None:
        raise GameError("give trials (for counts) or concentration (for fractions), not both")
    for name, count in {"trials": trials, "snapshots": snapshots}.items():
        if count is not None:
            check_count(name, count)
    check_count("seed", seed, least=0)
    missing = as_number("missing", missing, most=1.0)
    with torch.no_grad():
        eq = solve(game, alpha, **options)
    random, copies = np.random.default_rng(seed), () if snapshots is None else (snapshots,)
    m, u = (x.cpu().double().expand(*copies, *x.shape).numpy() for x in (eq.m, eq.u))
    if trials is not None:
        m = random.binomial(trials, m.clip(0, 1))
    if concentration is not None:
        weight = as_number("concentration", concentration, positive=True)
        inside = (m > 1e-300) & (m < 1)
        mean = np.where(inside, m, 0.5)
        m = np.where(inside, random.beta(weight * mean, weight * (1 - mean)), m)
    u = u * random.lognormal(0.0, as_number("investment_noise", investment_noise), u.shape)
    m, u = (np.where(random.random(x.shape) < missing, np.nan, x) for x in (m, u))
    return Sample(torch.from_numpy(m).to(eq.m), torch.from_numpy(u).to(eq.u), eq)
