"""What was seen of a game: checked, and in the form that the likelihood takes."""

from functools import cached_property

import torch
from torch import Tensor

from ..._core import (
    Game,
    GameError,
    Values,
    broadcast,
    check_range,
    checker_of,
    graph_of,
    tensors_of,
)
from ...training._internal import ProcessGroup
from .._inputs import snapshots_of_edges, snapshots_of_players


class Observations:
    """Attention and investment in every snapshot of this rank.

    An answer is one observed entry of m: one pair in one snapshot. Counts are over all ranks.

    Attributes:
        share: attention as a share of the trials, on the edges. It is 0 where unobserved.
        trials: what each answer is out of: 1 unless it is a count, and 0 where unobserved.
        off_network: the attention on pairs with no influence, which the fit leaves out.
        u: investment, with NaN where ``u_seen`` is False.
        attention_count, investment_count: how many answers and investments there are.
        kind: "counts", "fractions" or "yes/no".
        fractional: whether any share lies strictly between 0 and 1.
        pooled_answers: the trials and the hits, summed over snapshots of the same game.
        u_count: how often each investment is observed, pooled likewise.
        repeats: in how many snapshots each pair is observed.
        cluster_size: the mean of ``repeats`` over the answers.
    """

    def __init__(
        self,
        game: Game,
        m: Values | None,
        trials: Values | None,
        u: Values | None,
        ranks: ProcessGroup,
    ) -> None:
        if m is None and (u is None or trials is not None):
            wanted = "attention m, investment u, or both" if trials is None else "m with trials"
            raise GameError(f"give observed {wanted}")
        self.game, self.ranks = game, ranks
        share, weight = self._attention(torch.nan if m is None else m, trials)
        investment = self._investment(torch.nan if u is None else u)
        shapes = {"m": checker_of(game).edge_batch("m", share), "u": investment.shape[:-1]}
        batch = broadcast({"the game": game.batch_shape, **shapes})
        if not batch.numel():
            raise GameError("there is nothing to fit: the batch is empty")
        matters = game.influence > 0
        self.share = (share * matters).expand(*batch, *graph_of(game).edge_shape)
        self.trials = (weight * matters).expand(self.share.shape)
        self.off_network = graph_of(game).fill_diagonal(share * ~matters, 0).expand_as(self.share)
        self.u = investment.expand(*batch, game.num_players)
        self.u_seen = ~self.u.isnan()
        self.attention_count = int(ranks.total(self.trials > 0))
        self.investment_count = int(ranks.total(self.u_seen))
        if not self.attention_count + self.investment_count:
            raise GameError("there is nothing to fit: no pair with influence is observed")
        self.fractional = ranks.any((self.share > 0) & (self.share < 1))
        if trials is not None:
            self.kind = "counts"
        else:
            self.kind = "fractions" if self.fractional else "yes/no"
        self.pooled_answers = self.pooled(self.trials), self.pooled(self.share * self.trials)
        self.u_count = self.pooled(self.u_seen.to(game.dtype), edges=False)
        self.repeats = self.by_pair(self.trials.sign())
        self.cluster_size = max(
            float(self.repeats.square().sum() / max(self.attention_count, 1)), 1.0
        )

    @property
    def m(self) -> Tensor:
        """Attention as a share, with NaN where it has influence but is unobserved."""
        return self.share.masked_fill((self.trials == 0) & (self.game.influence > 0), torch.nan)

    @cached_property
    def watches_all(self) -> Tensor:
        """A mask of the players whose every answer is complete attention, pooled likewise."""
        trials, hits = map(graph_of(self.game).sum_by_player, self.pooled_answers)
        return (trials > 0) & (hits == trials)

    def has_data(self) -> Tensor:
        """A mask of the players whose own attention or investment is observed."""
        return self.by_row(self.trials) + self.by_player(self.u_count) > 0

    def typical_game(self) -> Game:
        """One game for all snapshots and ranks: the largest on each edge, the mean of the rest."""
        game, shape = self.game, graph_of(self.game).edge_shape
        on_edges = {"influence": game.influence, "effort": game.effort}
        largest = {k: self.ranks.max(v.reshape(-1, *shape).amax(0)) for k, v in on_edges.items()}
        count = self.by_player(torch.ones_like(self.u))
        of_players = {k: v for k, v in tensors_of(game).items() if k not in on_edges}
        means = {k: self.by_player(v.expand_as(self.u)) / count for k, v in of_players.items()}
        return game.replace(**largest, **means)

    def pooled(self, values: Tensor, edges: bool = True) -> Tensor:
        """The sum over the snapshots that have the same game, and so the same equilibrium."""
        shape = graph_of(self.game).edge_shape if edges else (self.game.num_players,)
        return values.sum_to_size(*self.game.batch_shape, *shape)

    def by_player(self, values: Tensor) -> Tensor:
        """The sum of each player's values ``[..., N]`` over all snapshots on all ranks."""
        return self.ranks.sum(values.reshape(-1, self.game.num_players).sum(0))

    def by_row(self, values: Tensor) -> Tensor:
        """The sum of the values on each player's edges, over all snapshots on all ranks."""
        return self.by_player(graph_of(self.game).sum_by_player(values))

    def by_pair(self, values: Tensor) -> Tensor:
        """The sum of each edge's values over all snapshots on all ranks."""
        return self.ranks.sum(values.reshape(-1, *graph_of(self.game).edge_shape).sum(0))

    def _attention(self, m: Values, trials: Values | None) -> tuple[Tensor, Tensor]:
        game, whose = self.game, checker_of(self.game).whose_edge
        values = snapshots_of_edges(game, "m", m).detach().to(game.dtype)
        out_of = snapshots_of_edges(game, "trials", 1.0 if trials is None else trials).to(values)
        named = {"m": values, "trials": out_of}
        shapes = {name: checker_of(game).edge_batch(name, given) for name, given in named.items()}
        broadcast({"the game": game.batch_shape, **shapes})
        seen = ~values.isnan()
        values = torch.where(seen, values, 0.0)
        out_of = torch.where(seen, out_of.detach(), 0.0)
        check_range("trials", out_of, whose)
        share = torch.where(values == 0, 0.0, values / out_of)
        name = "m, unless it is a count with trials=," if trials is None else "m / trials"
        check_range(name, share, whose, most=1.0)
        return share, out_of

    def _investment(self, u: Values) -> Tensor:
        game = self.game
        values = snapshots_of_players(game, "u", u).detach().to(game.dtype)
        broadcast({"the game": game.batch_shape, "u": values.shape[:-1]})
        # A relative error says nothing about a player who invests nothing, for want of a return or
        # of room to.
        idle = (game.r == 0) | (game.upper == 0)
        values = torch.where((values == 0) & idle, torch.nan, values)
        check_range(
            "u (its errors are relative; NaN is unobserved)",
            torch.where(values.isnan(), 1.0, values),
            checker_of(game).whose,
            positive=True,
        )
        return values
