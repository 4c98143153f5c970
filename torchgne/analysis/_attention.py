"""Who watches whom, and whether they are right to."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import (
    Game,
    Values,
    assumed_stake,
    attention_at,
    attention_level,
    check_count,
    check_game,
    checker_of,
    dearest_price,
    graph_of,
    stakes_at,
    tie_tolerance,
    total_stake,
)
from ._costs import checked_state, excess_cost, risk_without_bounds
from ._stakes import inattentive_investment, turned

_UNPERCEIVED_SHARE = 0.01  # Attention counts as complete if it misses less of a player's stakes.


def attention_paid(game: Game, m: Values) -> Tensor:
    """How many neighbors each player watches: ``sum_j m_ij``.

    This is not weighted by effort. ``attention_cost(game, m, 1)`` is the effort spent.

    Args:
        game, m: as in :func:`rbp`.

    Returns:
        ``[..., N]``.

    Raises:
        GameError: if ``m`` is out of range, or of the wrong shape.
    """
    check_game(game)
    return graph_of(game).sum_by_player(checker_of(game).attention(m))


def attention_received(game: Game, m: Values) -> Tensor:
    """How many players watch each player: ``sum_i m_ij``.

    Args:
        game, m: as in :func:`rbp`.

    Returns:
        ``[..., N]``.

    Raises:
        GameError: if ``m`` is out of range, or of the wrong shape.
    """
    check_game(game)
    return graph_of(game).sum_by_neighbor(checker_of(game).attention(m))


def critical_players(game: Game, m: Values, count: int = 10) -> Tensor:
    """The players who receive the most attention.

    For those whose failure does the most harm, see :func:`~torchgne.design.key_players`.

    Args:
        game, m: as in :func:`rbp`.
        count: the most to return.

    Returns:
        Their numbers, ``[..., count]``, the most watched first.

    Raises:
        GameError: if an argument is out of range, or of the wrong shape.

    Example:
        >>> import torchgne as gne
        >>> game = gne.cases.mighty().game
        >>> most = gne.analysis.critical_players(game, gne.solve(game, beta=3).m, count=3)
        >>> [game.labels[k] for k in most]
        [5, 9, 10]
    """
    check_count("count", count)
    return attention_received(game, m).argsort(dim=-1, descending=True, stable=True)[..., :count]


def best_attention(
    game: Game,
    u: Values,
    alpha: Values | None = None,
    *,
    beta: Values | None = None,
    temperature: Values = 0.0,
) -> Tensor:
    """Every player's best attention at an investment that need not be an equilibrium.

    Args:
        game, u: as in :func:`rbp`.
        alpha, beta, temperature: as in :func:`solve`.

    Returns:
        Attention, shaped like ``game.influence``. It is differentiable.

    Raises:
        GameError: if an argument is wrong, or unless just one of alpha and beta is given.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game.from_edges([0, 0, 0], [1, 2, 3], [4, 3, 1], effort=[8, 2, 1])
        >>> gne.analysis.best_attention(game, 1.0, beta=5).tolist()  # By stake per effort.
        [0.25, 1.0, 1.0]
    """
    return attention_at(game, u, alpha, beta, temperature)


class Certificate(NamedTuple):
    """What deviating from (u, m) could gain, in units of cost. All are zero at an equilibrium.

    Attributes:
        gain: ``[...]``, the most that any one player could gain in all.
        investment: ``[..., N]``, the gain by a best response to what they perceive; infinite
            outside their bounds.
        attention: ``[..., N]``, the gain by the best attention; infinite if over budget.
    """

    gain: Tensor
    investment: Tensor
    attention: Tensor


def certificate(
    game: Game, u: Values, m: Values, alpha: Values | None = None, *, beta: Values | None = None
) -> Certificate:
    """Check any (u, m) against the definition of an equilibrium with exact attention.

    Args:
        game, u, m: as in :func:`rbp`.
        alpha, beta: as in :func:`solve`.

    Returns:
        The :class:`Certificate`.

    Raises:
        GameError: if an argument is wrong, or unless just one of alpha and beta is given.

    Example:
        >>> import torchgne as gne
        >>> game = gne.cases.homogeneous().game
        >>> bool(gne.analysis.certificate(game, u=25 / 17, m=1 / 3, beta=3).gain < 1e-12)
        True
    """
    u, m = checked_state(game, u, m)
    mode, level = attention_level(game, alpha, beta)
    rounding, game = tie_tolerance(game.dtype, game.device), game.to(level.dtype)
    graph, u, m = graph_of(game), u.to(level.dtype), m.to(level.dtype)
    perceived = assumed_stake(game) + total_stake(game, u, m)
    outside = (u - u.clamp(game.lower, game.upper)).abs() > rounding * u.abs()
    investment = torch.where(outside, torch.inf, excess_cost(game, u, perceived).clamp_min(0.0))
    best = best_attention(game, u, alpha, beta=beta)
    attention = risk_without_bounds(game, u, m) - risk_without_bounds(game, u, best)
    if mode == "alpha":
        attention = attention + level * graph.sum_by_player(game.effort * (m - best))
    else:
        spent = graph.sum_by_player(game.effort * m)
        attention = torch.where(spent > level * (1 + rounding), torch.inf, attention)
    attention = attention.clamp_min(0.0)
    return Certificate((investment + attention).amax(-1), investment, attention)


class AlphaRange(NamedTuple):
    """The shared prices between which attention is partial.

    Attributes:
        low: ``[...]``. Up to this price, attention is nearly complete.
        high: ``[...]``. From this price on, it is an equilibrium that nobody watches anybody.
    """

    low: Tensor
    high: Tensor


def alpha_range(game: Game) -> AlphaRange:
    """The useful range of a price that all players share.

    Attention is never complete at a positive price, since the last sliver of it is worth
    nothing. So ``low`` is where every player perceives 99% of their total stake, if all invest
    what they would while watching nobody.

    Args:
        game: one game, or a batch.

    Returns:
        The :class:`AlphaRange`. Both ends are 0 if nobody has a stake.

    Raises:
        GameError: if that is not a valid game.

    Example:
        >>> import torchgne as gne
        >>> low, high = gne.analysis.alpha_range(gne.Game([[2.0, 1.0], [1.0, 2.0]], r=2.0))
        >>> float(low), float(high)
        (0.005, 0.5)
    """
    check_game(game)
    graph, alone = graph_of(game), inattentive_investment(game)
    stakes = turned(game, stakes_at(game, alone))
    total = graph.sum_by_player(stakes)
    # A neighbor is left unwatched only if (c_ij / effort_ij) s_i <= alpha cost_i. So the
    # unperceived stake s_i is at most alpha cost_i over the smallest stake per effort.
    smallest = -graph.max_by_player(torch.where(stakes > 0, -stakes / game.effort, -torch.inf))
    low = torch.where(total > 0, _UNPERCEIVED_SHARE * total * smallest / game.cost, torch.inf)
    return AlphaRange(low.amin(-1).nan_to_num(posinf=0.0), dearest_price(game, alone).amax(-1))
