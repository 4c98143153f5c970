"""Inverting each player's own choice while their neighbors' investment stays as observed."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import ConvergenceError, Game, best_response, dearest_price, graph_of
from ..analysis._attention import best_attention
from ..analysis._dynamics import brne
from ._observations import Observations


def inverse_alpha(data: Observations, temperature: float) -> Tensor:
    """``[N]``: the log price that matches a player's total attention, or else their investment.

    A player without data gets the median of the others.
    """
    game, u = data.game, _observed_investment(data)
    trials, seen_u = data.pooled(data.trials), data.pooled(data.u_seen.double(), edges=False)
    chances = data.by_row(trials)
    # A row of zeros or of ones would send the price to infinity or to zero.
    margin = (chances / 4).clamp_max(0.25)
    hits = data.by_row(data.share * data.trials).clamp(margin, chances - margin)

    def too_cheap(log_alpha: Tensor) -> Tensor:
        m = best_attention(game, u, log_alpha.exp(), temperature=temperature)
        overinvests = data.by_player(seen_u * (best_response(game, u, m) - u)) > 0
        return torch.where(chances > 0, data.by_row(trials * m) > hits, overinvests)

    ceiling = dearest_price(game, u)
    with_stakes = data.by_player((ceiling > 0).double())
    top = data.by_player(torch.where(ceiling > 0, ceiling.log(), 0.0)) / with_stakes.clamp_min(1)
    found = _bisect(too_cheap, top - 9, top + 2, 10)
    informed = (with_stakes > 0) & (chances + data.by_player(seen_u) > 0)
    return torch.where(informed, found, (found[informed] if informed.any() else top).median())


def attention_behind(game: Game, u: Tensor) -> Tensor | None:
    """The exact attention at which ``u`` is everyone's best response, if there is any."""
    top = dearest_price(game, u).clamp_min(torch.finfo(u.dtype).tiny).log()

    def too_cheap(log_alpha: Tensor) -> Tensor:
        return best_response(game, u, best_attention(game, u, log_alpha.exp())) > u

    m = best_attention(game, u, _bisect(too_cheap, top - 40, top + 1, 44).exp())
    if not torch.allclose(best_response(game, u, m), u, rtol=1e-6, atol=0.0):
        return None
    # Rounding in u must not turn a whole interval of prices into one of its ends.
    return torch.where((m - m.round()).abs() < 1e-4, m.round(), m)


def _observed_investment(data: Observations) -> Tensor:
    game, graph = data.game, graph_of(data.game)
    trials, hits = data.pooled(data.trials), data.pooled(data.share * data.trials)
    usual = data.by_row(hits) / data.by_row(trials)
    usual = usual.nan_to_num(float(usual.nanmean().nan_to_num(0.5)))
    m = torch.where(trials > 0, hits / trials, graph.at_player(usual)).clamp(0, 1)
    try:
        implied = brne(game, m, tol=1e-6)
    except ConvergenceError:
        implied = game.r / game.cost
    count = data.pooled(data.u_seen.double(), edges=False)
    return torch.where(count > 0, data.pooled(data.u.nan_to_num(), edges=False) / count, implied)


def _bisect(too_low: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, steps: int) -> Tensor:
    for _ in range(steps):
        middle = (low + high) / 2
        rise = too_low(middle)
        low, high = torch.where(rise, middle, low), torch.where(rise, high, middle)
    return (low + high) / 2
