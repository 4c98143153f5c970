"""What an outcome costs each player. Every function returns ``[..., N]`` and is differentiable."""

import torch
from torch import Tensor

from .._core import Game, Values, broadcast, check_game, checker_of, graph_of, limits, total_stake


def rbp(game: Game, u: Values, m: Values) -> Tensor:
    """The risk of bounded perception ``[..., N]``: what not seeing everything costs each player.

    It is ``s_i^2 / (2 cost_i)``, with the unperceived stake ``s_i = sum_j (1 - m_ij) W_ij u_j``.
    """
    u, m = checked_state(game, u, m)
    return total_stake(game, u, 1 - m).square() / (2 * game.cost)


def true_cost(game: Game, u: Values) -> Tensor:
    """``cost_i u_i^2 / 2 - r_i u_i - u_i sum_j W_ij u_j``, without the cost of attention."""
    return perceived_cost(game, u, 1.0)


def perceived_cost(game: Game, u: Values, m: Values) -> Tensor:
    """The cost that each player believes they bear, seeing ``m_ij u_j`` in place of ``u_j``."""
    u, m = checked_state(game, u, m)
    return u * (game.cost * u / 2 - game.r - total_stake(game, u, m))


def attention_cost(game: Game, m: Values, alpha: Values, temperature: Values = 0.0) -> Tensor:
    """``alpha_i sum_j effort_ij phi(m_ij)``, where ``phi'(m) = (m / (1 - m))^temperature``.

    At temperature 0 that is alpha times the effort spent. The temperature gets no gradient.
    """
    check_game(game)
    m, smoothing = (
        checker_of(game).attention(m),
        checker_of(game).per_player("temperature", temperature).detach(),
    )
    if smoothing.any():
        m = _smooth_cost(m, graph_of(game).at_player(checker_of(game).for_everyone(smoothing)))
    return checker_of(game).per_player("alpha", alpha) * graph_of(game).sum_by_player(
        game.effort * m
    )


def checked_state(game: Game, u: Values, m: Values) -> tuple[Tensor, Tensor]:
    check_game(game)
    u, m = checker_of(game).investment(u), checker_of(game).attention(m)
    broadcast({"u": u.shape[:-1], "m": checker_of(game).edge_batch("m", m)})
    return u, m


def _smooth_cost(m: Tensor, temperature: Tensor) -> Tensor:
    """``phi(m)``, an incomplete beta function that PyTorch lacks, with its first derivative."""
    from scipy.special import hyp2f1

    x, t = m.detach().cpu().double().clamp_max(1 - 1e-12), temperature.cpu().double()
    series = torch.from_numpy(hyp2f1(*(part.numpy() for part in (t, t + 1, t + 2, x))))
    slope = (x / (1 - x)).pow(t).clamp_max(limits(m.dtype).ceiling)
    return (x ** (t + 1) / (t + 1) * series).to(m) + slope.to(m) * (m - m.detach())
