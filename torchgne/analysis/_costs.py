"""What an outcome costs each player."""

import torch
from torch import Tensor

from .._core import (
    Game,
    Values,
    assumed_stake,
    best_response,
    broadcast,
    check_game,
    checker_of,
    cost_of_attention,
    features_of,
    graph_of,
    respond_to,
    total_stake,
)


def rbp(game: Game, u: Values, m: Values) -> Tensor:
    """The risk of bounded perception: what not seeing everything costs each player.

    It is the true cost of their best response to what they perceive, less the least true cost
    within their bounds. Away from the bounds that is ``s_i^2 / (2 cost_i)``, with the unperceived
    stake ``s_i = sum_j (1 - m_ij) W_ij (u_j - default_j)``.

    Args:
        game: one game, or a batch.
        u: investment, ``[..., N]`` or a number.
        m: attention in [0, 1], shaped like ``game.influence``, or a number.

    Returns:
        ``[..., N]``, differentiable in all three.

    Raises:
        GameError: if ``u`` or ``m`` is out of range, or of the wrong shape.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game([[2.0, 1.0], [0.0, 2.0]], r=2.0)  # Player 0 depends on player 1.
        >>> gne.rbp(game, u=[1.0, 1.0], m=0.0).tolist()
        [0.25, 0.0]
    """
    u, m = checked_state(game, u, m)
    risk = risk_without_bounds(game, u, m)
    if not {"lower", "upper"} & set(features_of(game)):
        return risk
    whole = assumed_stake(game) + total_stake(game, u)
    chosen, best = best_response(game, u, m), respond_to(game, whole)
    inside = (chosen.minimum(best) > game.lower) & (chosen.maximum(best) < game.upper)
    # Inside the bounds the two agree, but the first loses no digits to a difference.
    return torch.where(inside, risk, excess_cost(game, chosen, whole))


def risk_without_bounds(game: Game, u: Tensor, m: Tensor) -> Tensor:
    """``s^2 / (2 cost)``. Attention minimizes this, since it is chosen before the bounds apply."""
    return total_stake(game, u, 1 - m).square() / (2 * game.cost)


def excess_cost(game: Game, own: Tensor, influence: Tensor) -> Tensor:
    """What investing ``own`` costs beyond the best response, if ``sum_j W_ij u_j`` is this."""
    best, vertex = respond_to(game, influence), (game.r + influence) / game.cost
    # The cost is a parabola, cost (x - vertex)^2 / 2 plus a constant.
    return game.cost * (own - best) * ((own - vertex) + (best - vertex)) / 2


def true_cost(game: Game, u: Values) -> Tensor:
    """Each player's cost, ``cost_i u_i^2 / 2 - r_i u_i - u_i sum_j W_ij u_j``.

    It leaves out the cost of attention. Welfare is minus the sum of both over all players.

    Args:
        game, u: as in :func:`rbp`.

    Returns:
        ``[..., N]``, differentiable.

    Raises:
        GameError: if ``u`` is negative in a game that is not signed, or of the wrong shape.
    """
    return perceived_cost(game, u, 1.0)


def perceived_cost(game: Game, u: Values, m: Values) -> Tensor:
    """The cost that each player believes they bear, given what they see of their neighbors.

    They see ``m_ij u_j + (1 - m_ij) default_j`` in place of ``u_j``.

    Args:
        game, u, m: as in :func:`rbp`.

    Returns:
        ``[..., N]``, differentiable.

    Raises:
        GameError: if ``u`` or ``m`` is out of range, or of the wrong shape.
    """
    u, m = checked_state(game, u, m)
    return u * (game.cost * u / 2 - game.r - assumed_stake(game) - total_stake(game, u, m))


def attention_cost(game: Game, m: Values, alpha: Values, temperature: Values = 0.0) -> Tensor:
    """What each player pays for attention: ``alpha_i sum_j effort_ij phi(m_ij)``.

    Here ``phi'(m) = (m / (1 - m))^temperature``, so at temperature 0 it is alpha times the effort
    spent.

    Args:
        game, m: as in :func:`rbp`.
        alpha, temperature: as in :func:`solve`.

    Returns:
        ``[..., N]``, differentiable in all but the temperature.

    Raises:
        GameError: if an argument is out of range, or of the wrong shape.
    """
    check_game(game)
    checker, graph = checker_of(game), graph_of(game)
    m, temperature = checker.attention(m), checker.per_player("temperature", temperature).detach()
    phi = cost_of_attention(m, graph.at_player(checker.for_everyone(temperature)))
    return checker.per_player("alpha", alpha) * graph.sum_by_player(game.effort * phi)


def checked_state(game: Game, u: Values, m: Values) -> tuple[Tensor, Tensor]:
    """Investment and attention as tensors that fit the game and each other."""
    check_game(game)
    checker = checker_of(game)
    u, m = checker.investment(u), checker.attention(m)
    broadcast({"u": u.shape[:-1], "m": checker.edge_batch("m", m)})
    return u, m
