"""Linear regressions, one for each player, that start and steer the search for a network.

At full attention ``u_i - r_i / cost_i = sum_j coupling_ij u_j``, where a coupling is an influence
over the player's cost. That is linear, so it has no flat regions in which a search could stall.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..._core import Game, stakes_at
from .._posterior.linear import as_array
from .snapshots import Snapshots

MOST_COUPLING = 0.99
"""The limit on a player's total influence over their cost. Below 1, investment stays finite."""
_PENALTY = 0.05  # The lasso's, as a share of the least that would leave no edge.
_SMALL_ROW = 1e-2
_RIDGE = 1e-6  # Relative. It only keeps a regression with repeated columns solvable.


def feasible(player: Tensor, coupling: Tensor, size: int) -> Tensor:
    """The couplings, scaled down in the rows whose sum exceeds the limit."""
    total = coupling.new_zeros(size).index_add(0, player, coupling)
    return coupling * (MOST_COUPLING / total.clamp_min(MOST_COUPLING))[player]


def least_squares(data: Snapshots, player: Tensor, neighbor: Tensor) -> Tensor:
    """The couplings, none negative, that explain investment best at full attention."""
    weights = as_array(data.weights)

    def regress(who: int, columns: np.ndarray, excess: np.ndarray) -> np.ndarray:
        return _nonnegative(columns * weights[:, who, None], excess * weights[:, who])

    return _by_player(data, player, neighbor, regress)


def lasso(data: Snapshots, player: Tensor, neighbor: Tensor) -> Tensor:
    """The same with a penalty, and with a constant that takes up what goes unperceived."""
    seen = data.seen.cpu().numpy()

    def regress(who: int, columns: np.ndarray, excess: np.ndarray) -> np.ndarray:
        x, y = columns[seen[:, who]], excess[seen[:, who]]
        if len(y) < 2 or (largest := ((x := x - x.mean(0)).T @ y).max()) <= 0:
            return np.zeros(columns.shape[1])
        # One more row adds (small sum(w) + penalty / small)^2, which is all but linear in w.
        small = _SMALL_ROW * np.linalg.norm(x, axis=0).max()
        rows = np.vstack([x, np.full(x.shape[1], small)])
        return _nonnegative(rows, np.append(y - y.mean(), -_PENALTY * largest / small))

    return _by_player(data, player, neighbor, regress)


def _nonnegative(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    return nnls(columns, target, maxiter=100 * columns.shape[1])[0]


def _by_player(
    data: Snapshots,
    player: Tensor,
    neighbor: Tensor,
    regress: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
) -> Tensor:
    """Regress what each player invests beyond ``r / cost`` on their candidates' investment."""
    u, neighbors = as_array(data.filled), neighbor.cpu().numpy()
    excess, coupling = u - as_array(data.bare.r / data.bare.cost), np.zeros(len(player))
    for who, edges in _rows(player):
        coupling[edges] = regress(who, u[:, neighbors[edges]], excess[:, who])
    return feasible(player, torch.from_numpy(coupling).to(data.u), data.bare.num_players)


def most_promising(
    data: Snapshots, player: Tensor, neighbor: Tensor, kept: Tensor, errors: Tensor, count: int
) -> Tensor:
    """A mask of ``count`` pairs for each player: the ``kept`` ones, and the best of the rest.

    The best are those whose investment correlates most with the ``errors`` ``[S, N]`` left so far.
    """
    weights, u = data.weights, data.filled
    # Centered on each player's own weighted mean, since a constant says nothing of who it is.
    squares = weights.square()
    mean = squares.T @ u / squares.sum(0).clamp_min(torch.finfo(u.dtype).tiny)[:, None]
    spread = (squares.T @ u.square() - mean.square() * squares.sum(0)[:, None]).clamp_min(0).sqrt()
    shortfall = -errors * weights
    correlation = (shortfall.T @ u - mean * shortfall.sum(0)[:, None]) / spread
    scores = torch.full_like(correlation, -torch.inf)
    of_pairs = correlation[player, neighbor].nan_to_num(0.0, 0.0, 0.0)
    scores[player, neighbor] = of_pairs.masked_fill(kept, torch.inf)
    best = scores.topk(min(count, len(scores)), dim=1).indices
    return torch.zeros_like(scores, dtype=torch.bool).scatter(1, best, True)[player, neighbor]


def evidence(data: Snapshots, game: Game, u: Tensor, m: Tensor, least: float) -> Tensor:
    """How much the squared error would rise without each edge, if the player's others made up.

    Each edge adds its perceived stake to a player's investment, and these are the columns of a
    regression. The weakest is dropped, one at a time, until all add at least ``least``. So of two
    neighbors who move together, one stays.
    """
    added = m * stakes_at(game, u) * (data.weights / game.cost)[:, game.player]
    columns, rises = as_array(added), np.zeros(len(game.player))
    for _, edges in _rows(game.player):
        edges = edges[np.abs(columns[:, edges]).max(0) > 0]
        lengths = np.linalg.norm(columns[:, edges], axis=0)
        edges, lengths = edges[lengths > 0], lengths[lengths > 0]
        unit = columns[:, edges] / lengths
        inverse, slopes = np.linalg.inv(unit.T @ unit + _RIDGE * np.eye(len(edges))), lengths
        while len(edges):
            rises[edges] = slopes.clip(0) ** 2 / np.abs(inverse.diagonal())
            if rises[edges[weakest := rises[edges].argmin()]] >= least:
                break
            # The regression without that column, by a sweep of the inverse.
            pivot, rest = inverse[weakest] / inverse[weakest, weakest], edges != edges[weakest]
            slopes = (slopes - pivot * slopes[weakest])[rest]
            inverse = (inverse - np.outer(pivot, inverse[weakest]))[rest][:, rest]
            edges = edges[rest]
    return torch.from_numpy(rises).to(u)


def _rows(player: Tensor) -> Iterator[tuple[int, np.ndarray]]:
    """Each player who has edges, with the positions of those edges."""
    players = player.cpu().numpy()
    order = players.argsort(kind="stable")
    who, starts = np.unique(players[order], return_index=True)
    return zip(who.tolist(), np.split(order, starts[1:]), strict=False)
