"""``fit_network``: who influences whom, from snapshots of everyone's return and investment."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._core import Game, GameError, Values, as_number, graph_of, stakes_at
from ...analysis._internal import nash
from ...training._internal import Location, ProcessGroup, Run, Settings, start
from .._notes import warn_of
from . import diagnostics
from .diagnostics import HeldOut
from .regression import least_squares
from .result import NetworkFit
from .search import Estimate, Search
from .snapshots import read_candidates, read_snapshots

_HELD_OUT_SHARE = 0.2
_BISECTIONS = 30
_SHOWN_FROM = 9.0  # In variances of one error: three standard errors.


def fit_network(
    u: Values,
    r: Values | None = None,
    cost: Values = 1.0,
    alpha: float | None = None,
    temperature: float = 0.3,
    candidates: Any = None,
    l1: float = 0.0,
    *,
    steps: int = 300,
    seed: int = 0,
    log_dir: Location = None,
    checkpoint: Location = None,
    progress: bool | None = None,
) -> NetworkFit:
    """Learn the influence from snapshots in which the returns differ and the network does not.

    It minimizes the relative error of the equilibrium's investment, starting from a regression.
    No influence is negative, and each player's total stays below their cost. The search runs
    twice: without a fifth of the snapshots, on which it is scored, and then on all of them.

    Args:
        u: investment ``[snapshots, N]``, with NaN for what is missing. The columns of a DataFrame
            name the players.
        r: each player's return in each snapshot, shaped like u. It is needed, and must vary.
        cost: a number or ``[N]``.
        alpha: a price of attention that all share; None fits one.
        temperature: the value to hold it at, above 0.
        candidates: the pairs that may have influence; by default all. A list of (player, neighbor)
            pairs, a tuple of two index tensors, a boolean mask ``[N, N]``, or a networkx graph.
        l1: a penalty for sparsity. It multiplies the players' mean total influence over cost, and
            is added to the mean squared relative error. Start with the square of the noise.
        steps, log_dir, checkpoint, progress: as in :func:`fit_alpha`.
        seed: chooses the snapshots that are held out.

    Returns:
        The fitted game and price, the held-out errors, and which edges the data can show.

    Raises:
        GameError: for a wrong argument, no r, fewer than 10 snapshots, or a constant series.

    Example:
        >>> import torch, torchgne as gne
        >>> r = 1 + torch.rand(30, 3, generator=torch.Generator().manual_seed(0)).double()
        >>> chain = gne.Game.from_edges([0, 1], [1, 2], 0.5, cost=1.0, r=r)
        >>> u = gne.solve(chain, 0.1, temperature=0.3).u
        >>> gne.fitting.fit_network(u, r, alpha=0.1).game.influence.round(decimals=1).tolist()
        [[0.0, 0.5, 0.0], [0.0, 0.0, 0.5], [0.0, 0.0, 0.0]]
    """
    settings = Settings(steps, seed, log_dir, checkpoint, progress)
    price = None if alpha is None else as_number("alpha", alpha)
    temperature, l1 = as_number("temperature", temperature), as_number("l1", l1)
    if not temperature:
        raise GameError(
            "fit_network needs a temperature above 0: at 0 an unwatched edge has no gradient. "
            "For nearly exact attention, try 0.1"
        )
    with torch.inference_mode(False), torch.no_grad():
        data, dtype = read_snapshots(u, r, cost)
        player, neighbor = read_candidates(data.bare, candidates)
        search = Search(data, player, neighbor, price, temperature, l1, "all snapshots")
        inputs = [data.u, data.bare.r, data.bare.cost, player, neighbor, price, temperature, l1]
        with start("fit_network", inputs, settings, ProcessGroup()) as run, torch.no_grad():
            held_out = _held_out(search, run, seed)
            found = search.find(run)
        fit = _result(search, found, held_out, dtype, dense=candidates is None)
    warn_of(fit.notes, stacklevel=2)
    return fit


def _held_out(search: Search, run: Run, seed: int) -> HeldOut:
    """Search without some snapshots, and predict their investment from their returns alone."""
    usable = search.data.seen.any(1).nonzero()[:, 0]
    order = torch.randperm(len(usable), generator=torch.Generator().manual_seed(seed), device="cpu")
    count = round(_HELD_OUT_SHARE * len(usable))
    test, training = (search.data.only(usable[rows]) for rows in (order[:count], order[count:]))
    trained = replace(search, data=training, name="held-out check")
    linear = least_squares(training, search.player, search.neighbor)
    found, tested = trained.find(run), replace(search, data=test)
    usual_excess = (training.filled - training.bare.r / training.bare.cost).mean(0)
    return HeldOut(
        snapshots=count,
        layer=test.relative_error(tested.equilibrium(found).u),
        least_squares=test.relative_error(nash(tested.game(linear))),
        no_network=test.relative_error(test.bare.r / test.bare.cost + usual_excess),
        in_training=training.relative_error(trained.equilibrium(found).u),
    )


def _result(
    search: Search, found: Estimate, held_out: HeldOut, dtype: torch.dtype, dense: bool
) -> NetworkFit:
    present, eq = found.coupling > 0, search.equilibrium(found)
    game = search.game(found.coupling, torch.ones_like(present))
    attention = torch.zeros_like(found.coupling).masked_scatter(present, eq.m.mean(0))
    u = eq.u.mean(0)
    stake = _half_watched(search.game(found.coupling), u, found.alpha, search.temperature)
    hidden_below = stake[game.player] / u[game.neighbor]
    shown = search.evidence(found, _SHOWN_FROM) >= _SHOWN_FROM

    def laid_out(values: Tensor) -> Tensor:
        if not dense:
            return values
        matrix = values.new_zeros(game.num_players, game.num_players)
        return matrix.index_put((game.player, game.neighbor), values)

    return NetworkFit(
        game=(game.to_dense() if dense else game).to(dtype),
        alpha=attention.new_tensor(found.alpha, dtype=dtype),
        temperature=attention.new_tensor(search.temperature, dtype=dtype),
        shown=laid_out(shown),
        attention=laid_out(attention).to(dtype),
        hidden_below=laid_out(hidden_below).to(dtype),
        held_out_error=held_out.layer,
        least_squares_error=held_out.least_squares,
        notes=diagnostics.about_the_fit(search, found, held_out, shown),
    )


def _half_watched(game: Game, u: Tensor, alpha: float, temperature: float) -> Tensor:
    """For each player, the stake at which one more neighbor would get half attention.

    That stake c is then the threshold, so ``c (s + c / 2) = alpha cost``, where s is what is missed
    of the other stakes at that threshold.
    """
    stakes, price = stakes_at(game, u), alpha * game.cost
    low, high = torch.zeros_like(price), (2 * price).sqrt()
    for _ in range(_BISECTIONS if alpha else 0):
        c = (low + high) / 2
        ignored = ((c[game.player] / stakes).log() / temperature).sigmoid()
        too_high = c * (graph_of(game).sum_by_player(ignored * stakes) + c / 2) > price
        low, high = torch.where(too_high, low, c), torch.where(too_high, c, high)
    return high
