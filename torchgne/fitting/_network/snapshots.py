"""The arguments of ``fit_network``, checked and put in the players' order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import (
    Game,
    GameError,
    Roster,
    Values,
    as_tensor,
    check_range,
    check_unbatched,
    checker_of,
    common_dtype,
    in_working_precision,
    is_table,
)
from .._inputs import column_labels, snapshots_of_players

LEAST_SNAPSHOTS = 10
_SMALL_INVESTMENT = 0.1  # Of a player's mean. Below it, errors count as absolute, not relative.
_CANDIDATE_FORMS = (
    "candidates must be a list of (player, neighbor) pairs, two index tensors such as "
    "(game.player, game.neighbor), a boolean [N, N] mask, or a networkx graph"
)


@dataclass(frozen=True)
class Snapshots:
    """Investment ``[S, N]``, with NaN where it is missing, and the game without its edges."""

    u: Tensor
    bare: Game
    """The cost, each snapshot's r, and the labels, in working precision."""

    def only(self, rows: Tensor) -> "Snapshots":
        return replace(self, u=self.u[rows], bare=self.bare.replace(r=self.bare.r[rows]))

    @property
    def seen(self) -> Tensor:
        return ~self.u.isnan()

    @property
    def filled(self) -> Tensor:
        """Investment, where a missing value exceeds ``r / cost`` by the player's usual amount."""
        alone = self.bare.r / self.bare.cost
        usual = (self.u - alone).nanmean(0).nan_to_num().clamp_min(0.0)
        return torch.where(self.seen, self.u, alone + usual)

    @property
    def weights(self) -> Tensor:
        """The factor that makes each error a relative one; 0 where investment is missing."""
        u = self.filled
        size = u.maximum(_SMALL_INVESTMENT * u.mean(0))
        return torch.where(self.seen & (size > 0), 1 / size, 0.0)

    def errors(self, predicted: Tensor) -> Tensor:
        return (predicted - self.u.nan_to_num()) * self.weights

    def relative_error(self, predicted: Tensor) -> float:
        """The root of the mean squared error, over the values that are observed."""
        return float((self.errors(predicted).square().sum() / self.seen.sum()).sqrt())

    def game(self, player: Tensor, neighbor: Tensor, coupling: Tensor) -> Game:
        """The game on these edges, in which each influence is ``coupling`` times the cost."""
        cost, r, labels = self.bare.cost, self.bare.r, self.bare.labels
        return Game.from_edges(player, neighbor, coupling * cost[player], cost, r, labels=labels)


def read_snapshots(u: Values, r: Values | None, cost: Values) -> tuple[Snapshots, torch.dtype]:
    """The checked data, and the dtype that results take."""
    if r is None:
        raise GameError(
            "fit_network needs r, each player's own return in each snapshot: without it, influence "
            "cannot be told from a common cause. If you know the network up to its strength, "
            "fit_investment does without r"
        )
    if isinstance(u, Mapping):
        raise GameError("u must be an array or a DataFrame, with a row for each snapshot")
    if (plain := as_tensor("u", u)).dim() != 2 or plain.shape[1] < 2:
        raise GameError(
            f"u must have shape [snapshots, N] with at least 2 players, not {list(plain.shape)}"
        )
    labels = column_labels(u) or (column_labels(r) if np.shape(r) == plain.shape else None)
    nobody = torch.zeros(0, dtype=torch.long, device=plain.device)
    bare = Game.from_edges(nobody, nobody, cost=1.0, num_players=plain.shape[1], labels=labels)
    bare = in_working_precision(bare)
    costs = checker_of(bare).per_player("cost", cost, positive=True).detach().clone()
    check_unbatched("cost", costs)
    investment, returns = (
        snapshots_of_players(bare, name, values).detach().to(bare.dtype, copy=True)
        for name, values in (("u", u), ("r", _in_order_of(u, r)))
    )
    _check(bare, investment, returns)
    return Snapshots(investment, bare.replace(cost=costs, r=returns)), common_dtype(u, r, cost)


def _in_order_of(u: Any, r: Any) -> Any:
    """Two tables are matched by the labels of their snapshots too."""
    if not (is_table(u) and is_table(r) and r.ndim == 2) or u.index.equals(r.index):
        return r
    if not (u.index.is_unique and r.index.is_unique and set(u.index) == set(r.index)):
        raise GameError(
            "u and r must have the same snapshots, but their indexes differ. "
            "Pass .to_numpy() to go by position"
        )
    return r.loc[u.index]


def _check(bare: Game, u: Tensor, r: Tensor) -> None:
    name = checker_of(bare).name

    def whose(position: list[int]) -> str:
        return f" for player {name(position[1])} in snapshot {position[0]}"

    if r.dim() >= 2 and r.shape != u.shape:
        raise GameError(f"r must have the shape of u, {list(u.shape)}, not {list(r.shape)}")
    if r.dim() < 2 or (len(r) > 1 and (r == r[0]).all()):
        raise GameError(
            "r is the same in every snapshot, so all of them show one equilibrium. A network "
            "can only be learned from returns that vary: give r as [snapshots, N]"
        )
    check_range("r, which may not be missing,", r, whose)
    check_range("u", torch.where(u.isnan(), 0.0, u), whose)
    counts = (~u.isnan()).sum(0)
    if len(u) < LEAST_SNAPSHOTS or counts.min() < LEAST_SNAPSHOTS:
        where = "" if len(u) < LEAST_SNAPSHOTS else f" for player {name(int(counts.argmin()))}"
        raise GameError(
            f"too few snapshots: fit_network needs investment in at least {LEAST_SNAPSHOTS}, "
            f"but has it in {int(counts.min())}{where}"
        )
    constant = u.nan_to_num(torch.inf).amin(0) == u.nan_to_num(-torch.inf).amax(0)
    if constant.any():
        raise GameError(
            f"the investment of player {name(int(constant.nonzero()[0]))} is constant, so it "
            "cannot show whom they follow or who follows them. Leave that player out"
        )


def read_candidates(bare: Game, candidates: Any) -> tuple[Tensor, Tensor]:
    """The player and the neighbor of each pair that may have influence; by default, of all."""
    size, name = bare.num_players, checker_of(bare).name
    if candidates is None or _is_mask(candidates):
        mask = ~torch.eye(size, dtype=torch.bool, device=bare.device)
        if candidates is not None:
            if np.shape(candidates) != (size, size):
                raise GameError(f"a mask of candidates must have shape [{size}, {size}]")
            mask &= checker_of(bare.to_dense()).by_edge("candidates", candidates).bool()
        ends = mask.nonzero()
    else:
        roster, pairs = Roster(bare.labels, size), _listed_pairs(candidates)
        # Numbers serve as well as labels, unless the labels are numbers themselves.
        named = [label for pair in pairs for label in pair]
        if all(isinstance(label, int) and label not in roster for label in named):
            roster = Roster(None, size)
        numbers = [[roster.number("candidates", label) for label in pair] for pair in pairs]
        ends = torch.tensor(numbers, dtype=torch.long, device=bare.device).reshape(-1, 2)
        distinct, counts = ends.unique(dim=0, return_counts=True)
        if len(wrong := distinct[(counts > 1) | (distinct[:, 0] == distinct[:, 1])]):
            who, whom = wrong[0].tolist()
            fault = "which is a self-loop" if who == whom else "twice"
            raise GameError(f"candidates has the pair ({name(who)}, {name(whom)}) {fault}")
    if not len(ends):
        raise GameError("there is nothing to fit: candidates has no pair")
    return ends[:, 0], ends[:, 1]


def _is_mask(candidates: Any) -> bool:
    if isinstance(candidates, Tensor):
        return candidates.dtype == torch.bool
    has_array = isinstance(candidates, np.ndarray) or is_table(candidates)
    return has_array and np.asarray(candidates).dtype == bool


def _listed_pairs(candidates: Any) -> list[tuple[Any, ...]]:
    if hasattr(candidates, "to_directed"):  # An undirected edge is both arcs.
        return list(dict.fromkeys(candidates.to_directed().edges()))
    try:
        rows = candidates.to_numpy() if is_table(candidates) else candidates
        rows = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
        of_arrays = isinstance(candidates, tuple) and all(hasattr(x, "shape") for x in candidates)
        by_column = len(rows) == 2 and (of_arrays or len(rows[0]) != 2)
        pairs = list(zip(*rows, strict=True)) if by_column else list(map(tuple, rows))
    except (TypeError, ValueError):
        raise GameError(_CANDIDATE_FORMS) from None
    if any(isinstance(row, str) for row in rows) or any(len(pair) != 2 for pair in pairs):
        raise GameError(_CANDIDATE_FORMS)
    return pairs
