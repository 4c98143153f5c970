"""Where a fit starts: inverting each player's own choice, with the others' investment held still.

At a fixed investment a player's total attention falls with the price and rises with the budget,
and it moves their best response the way of their total stake. So bisection on the log level, for
all players at once, finds the level that matches what was observed, without solving the game.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._core import (
    ConvergenceError,
    Game,
    best_response,
    dearest_price,
    features_of,
    graph_of,
    stakes_at,
    total_stake,
)
from ...analysis import best_attention
from ...analysis._internal import brne, inattentive_investment, turned
from .._posterior.parameters import full_effort
from .likelihood import attention_by_size
from .observations import Observations

# Where a start is sought, in logarithms around the level at which attention is all or nothing.
_BELOW, _ABOVE, _BISECTIONS = 9, 2, 10
_EXACT_BELOW, _EXACT_BISECTIONS = 40, 44  # To a relative error of 1e-12.


def inverse_level(data: Observations, game: Game, mode: str, temperature: float) -> Tensor:
    """The log level that matches each player's total attention, or else their investment.

    A player without data gets the median of the others.
    """
    u = _observed_investment(data)
    trials, hits = data.pooled_answers
    seen_u = data.u_count
    chances = data.by_row(trials)
    # A row of zeros or of ones would send the level to infinity or to zero.
    margin = (chances / 4).clamp_max(0.25)
    hits = data.by_row(hits).clamp(margin, chances - margin)

    def too_attentive(log_level: Tensor) -> Tensor:
        m = best_attention(game, u, temperature=temperature, **{mode: log_level.exp()})
        overshoots = data.by_player(seen_u * _overshoot(game, u, m)) > 0
        if mode == "beta" and "default" in features_of(game):
            # Opposed stakes can leave a budget unspent, and all larger ones then fit alike. Start
            # from what is spent, where the likelihood still has a slope.
            m = attention_by_size(game, u, log_level.exp(), temperature)
        return torch.where(chances > 0, data.by_row(trials * m) > hits, overshoots)

    ceiling = _ceiling(game, u, mode)
    with_stakes = data.by_player((ceiling > 0).to(u.dtype))
    top = data.by_player(torch.where(ceiling > 0, ceiling.log(), 0.0)) / with_stakes.clamp_min(1)
    found = _bisect(too_attentive, mode, top - _BELOW, top + _ABOVE, _BISECTIONS)
    informed = (with_stakes > 0) & (chances + data.by_player(seen_u) > 0)
    return torch.where(informed, found, (found[informed] if informed.any() else top).median())


def attention_behind(game: Game, u: Tensor, mode: str) -> Tensor | None:
    """The exact attention at which ``u`` is everyone's best response, if there is just one."""
    if _hides_attention(game, u, mode):
        return None
    top = _ceiling(game, u, mode).clamp_min(torch.finfo(u.dtype).tiny).log()

    def attention(log_level: Tensor) -> Tensor:
        return best_attention(game, u, **{mode: log_level.exp()})

    def too_attentive(log_level: Tensor) -> Tensor:
        return _overshoot(game, u, attention(log_level)) > 0

    m = attention(_bisect(too_attentive, mode, top - _EXACT_BELOW, top + 1, _EXACT_BISECTIONS))
    if not torch.allclose(best_response(game, u, m), u, rtol=1e-6, atol=0.0):
        return None
    # Rounding in u must not turn a whole interval of prices into one of its ends.
    return torch.where((m - m.round()).abs() < 1e-4, m.round(), m)


def _overshoot(game: Game, u: Tensor, m: Tensor) -> Tensor:
    """How far the best response lies beyond ``u``, in the direction that attention moves it."""
    gap = best_response(game, u, m) - u
    return torch.where(total_stake(game, u) < 0, -gap, gap)


def _hides_attention(game: Game, u: Tensor, mode: str) -> bool:
    """Whether some player with stakes would invest the same at another attention."""
    graph, stakes = graph_of(game), turned(game, stakes_at(game, u))
    on_a_bound = torch.isclose(u, game.lower) | torch.isclose(u, game.upper)
    # A budget that balances opposed stakes leads to the same investment as one that buys them all.
    rational = torch.isclose(u, best_response(game, u, torch.ones_like(stakes)))
    balanced = rational & (graph.max_by_player(-stakes) > 0) & (mode == "beta")
    return bool((balanced | (on_a_bound & (graph.max_by_player(stakes) > 0))).any())


def _ceiling(game: Game, u: Tensor, mode: str) -> Tensor:
    """The level beyond which exact attention no longer changes."""
    return dearest_price(game, u) if mode == "alpha" else full_effort(game).expand_as(u)


def _observed_investment(data: Observations) -> Tensor:
    """The mean investment where it is observed, and elsewhere what the attention implies."""
    game, graph, (trials, hits) = data.game, graph_of(data.game), data.pooled_answers
    usual = data.by_row(hits) / data.by_row(trials)
    usual = usual.nan_to_num(float(usual.nanmean().nan_to_num(0.5)))
    m = torch.where(trials > 0, hits / trials, graph.at_player(usual)).clamp(0, 1)
    try:
        implied = brne(game, m, tol=1e-4)
    except ConvergenceError:
        implied = inattentive_investment(game)
    total = data.pooled(data.u.nan_to_num(), edges=False)
    return torch.where(data.u_count > 0, total / data.u_count, implied)


def _bisect(
    too_attentive: Callable[[Tensor], Tensor], mode: str, low: Tensor, high: Tensor, steps: int
) -> Tensor:
    for _ in range(steps):
        middle = (low + high) / 2
        # Too much attention calls for a higher price, or for a lower budget.
        rise = too_attentive(middle) if mode == "alpha" else ~too_attentive(middle)
        low, high = torch.where(rise, middle, low), torch.where(rise, high, middle)
    return (low + high) / 2
