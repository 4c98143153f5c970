"""The search for the network whose equilibria are nearest to the observed investment.

An edge that nobody watches has no gradient, so a search from an arbitrary network stays lost. This
one starts from a regression, which is right at a price of 0, and lets the price rise in stages.
Then it shrinks the edges that explain no more than chance would, and fits the rest again.

A player with many candidates works with the most promising few, which are chosen again in each
round from what the last one left unexplained. The unknowns x are the couplings of those pairs,
followed by the logarithm of the price.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..._core import Equilibrium, Game, best_response, default_tolerance, graph_of, solve
from ...analysis import best_attention
from ...training._internal import TRIAL_ITERATIONS, Point, QuasiNewton, Run
from . import regression
from .snapshots import Snapshots

WORKING_PAIRS = 40
"""How many of a player's pairs are fitted at a time, if the candidates are screened."""

_MOST_UNSCREENED = 100  # Candidates of one player.
_SHARES_OF_PRICE = (0.1, 0.3, 1.0)
_ROUNDS_OF_SCREENING = 3
_STEPS_ON_THE_WAY = 30  # A stage that only leads to the next need not converge.
_STEPS_ON_ALL_PAIRS = 60  # More would only fit the noise.
_KEPT_FROM = 3.0  # In variances of one error. A useless edge takes one off, on average.
# The share of its influence that any other edge keeps. At 0, weak edges would tie with the pairs
# that have none, though the data rank them well.
_TRACE = 0.1
_CLEARLY = 3.0  # Standard errors.
_BISECTIONS = 6
_LARGEST_STEP = 0.05  # In coupling.
_PRICE_UNIT = 10.0  # x holds log alpha over this, so that a step can multiply alpha by 1.6.
# Where a fitted price starts, and its bounds, as multiples of the typical price.
_FIRST_PRICE, _LEAST_PRICE, _MOST_PRICE = 0.3, 1e-6, 1e3
_TOLERANCE = 1e-5  # The gain, as a share of the loss, at which a stage ends.
_SOLVER_TOLERANCE = 1e-7
_LEAST_ERROR = 1e-5  # Data without error would make every edge count as shown.


@dataclass(frozen=True)
class Estimate:
    """Couplings for all the candidates, most of them 0, and a price."""

    coupling: Tensor
    alpha: float
    steps_ran_out: bool = False
    unknowns: int = 0
    """How many couplings the last stage fitted and left above 0."""


@dataclass(frozen=True)
class Search:
    """The search on one set of snapshots. ``alpha`` is None if it is fitted."""

    data: Snapshots
    player: Tensor
    neighbor: Tensor
    alpha: float | None
    temperature: float
    l1: float
    name: str
    """What the progress bar calls its stages."""

    def game(self, coupling: Tensor, pairs: Tensor | None = None) -> Game:
        """The game on a mask of the pairs; by default on those that have influence."""
        pairs = coupling > 0 if pairs is None else pairs
        return self.data.game(self.player[pairs], self.neighbor[pairs], coupling[pairs])

    def equilibrium(self, found: Estimate) -> Equilibrium:
        return solve(self.game(found.coupling), found.alpha, temperature=self.temperature)

    def find(self, run: Run) -> Estimate:
        """The network and the price that the search ends at."""
        coupling = regression.lasso(self.data, self.player, self.neighbor)
        found = Estimate(coupling, self.alpha or 0.0)
        if not coupling.any():
            return found
        if self.alpha is None:
            found = replace(found, alpha=_FIRST_PRICE * self.typical_price)
        clear = coupling > 0
        for _ in range(self._rounds):
            pairs = self._working_pairs(clear, self.equilibrium(found).u)
            for share in _SHARES_OF_PRICE:
                if self.alpha is not None:
                    found = replace(found, alpha=share * self.alpha)
                found = self._revived(found, pairs)
                found = self._descend(run, "rising price", found, pairs, _STEPS_ON_THE_WAY)
            found = self._descend(run, "all pairs", found, pairs, _STEPS_ON_ALL_PAIRS)
            clear = self.evidence(found, _KEPT_FROM) >= _KEPT_FROM
            found = replace(found, coupling=found.coupling * torch.where(clear, 1.0, _TRACE))
            found = self._revived(found, clear)
            found = self._descend(run, "clear pairs", found, found.coupling > 0, None, ~clear)
        return found

    def evidence(self, found: Estimate, least: float) -> Tensor:
        """What each pair takes off the squared error, in units of the variance of one error."""
        eq, present = self.equilibrium(found), found.coupling > 0
        count = int(self.data.seen.sum())
        freedom = max(1 - found.unknowns / count, 0.1)
        variance = max(self.data.relative_error(eq.u), _LEAST_ERROR) ** 2 / freedom
        game = self.game(found.coupling)
        rises = regression.evidence(self.data, game, eq.u, eq.m, least * variance)
        return torch.zeros_like(found.coupling).masked_scatter(present, rises / variance)

    @property
    def typical_price(self) -> float:
        """The scale of a price: that at which a player starts to watch a coupling of 0.1."""
        u, cost = self.data.filled, self.data.bare.cost
        return float((cost * (0.1 * u.mean(0)) ** 2).median())

    @property
    def screens(self) -> bool:
        """Whether some player has too many candidates to fit them all at once."""
        return int(self.player.bincount().max()) > _MOST_UNSCREENED

    @property
    def _rounds(self) -> int:
        return _ROUNDS_OF_SCREENING if self.screens else 1

    def _working_pairs(self, kept: Tensor, predicted: Tensor) -> Tensor:
        if not self.screens:
            return torch.ones_like(kept)
        errors = self.data.errors(predicted)
        return regression.most_promising(
            self.data, self.player, self.neighbor, kept, errors, WORKING_PAIRS
        )

    def _revived(self, found: Estimate, pairs: Tensor) -> Estimate:
        """Scale up these pairs of each player who clearly invests more than they explain.

        A row that is too weak is not watched at all, and no gradient would bring it back.
        """
        data, coupling = self.data, found.coupling
        game, u, count = self.game(coupling, pairs), data.filled, data.seen.sum(0).clamp_min(1)
        total = graph_of(game).sum_by_player(coupling[pairs])

        def falls_short(factor: Tensor) -> Tensor:
            scaled = game.replace(influence=game.influence * factor[game.player])
            m = best_attention(scaled, u, found.alpha, temperature=self.temperature)
            errors = data.errors(best_response(scaled, u, m))
            return -errors.sum(0) / count > _CLEARLY * errors.std(0) / count.sqrt()

        low = torch.ones_like(total)
        if not (short := falls_short(low) & (total > 0)).any():
            return found
        high = torch.where(short, regression.MOST_COUPLING / total, 1.0)
        for _ in range(_BISECTIONS):
            short = falls_short(middle := (low * high).sqrt())
            low, high = torch.where(short, middle, low), torch.where(short, high, middle)
        return replace(found, coupling=coupling * torch.where(pairs, high[self.player], 1.0))

    def _descend(
        self,
        run: Run,
        name: str,
        found: Estimate,
        pairs: Tensor,
        steps: int | None,
        held: Tensor | None = None,
    ) -> Estimate:
        """One stage of L-BFGS on a fitted price, and on the pairs that are not ``held``."""
        if not pairs.any():
            return found
        game, coupling = self.game(found.coupling, pairs), found.coupling[pairs]
        log_price = math.log(found.alpha) / _PRICE_UNIT if self.alpha is None else 0.0
        x = torch.cat([coupling, coupling.new_tensor([log_price])])
        low, high = torch.zeros_like(x), torch.full_like(x, regression.MOST_COUPLING)
        for end, share in ((low, _LEAST_PRICE), (high, _MOST_PRICE)):
            limit = math.log(share * self.typical_price) / _PRICE_UNIT
            end[-1] = limit if self.alpha is None else 0.0
        if held is not None:
            places = held[pairs].nonzero()[:, 0]
            low[places] = high[places] = x[places]
        objective = partial(self._point, game, found.alpha)
        rule = QuasiNewton(self._curvature(game, found), low, high, _LARGEST_STEP)
        tolerance = _TOLERANCE * max(objective(x, None).loss, _LEAST_ERROR**2)
        stage = run.minimize(f"{self.name}, {name}", objective, x, rule, tolerance, steps=steps)
        alpha = math.exp(_PRICE_UNIT * stage.x[-1]) if self.alpha is None else found.alpha
        coupling = torch.zeros_like(found.coupling).masked_scatter(pairs, stage.x[:-1])
        unknowns = int(((stage.x > 0) & (low < high))[:-1].sum())
        return Estimate(coupling, alpha, stage.ending == "limit", unknowns)

    @torch.enable_grad()
    def _point(self, game: Game, given_price: float, x: Tensor, warm: Tensor | None) -> Point:
        """The mean squared relative error, plus ``l1`` times the mean total coupling."""
        x = torch.cat([regression.feasible(game.player, x[:-1], game.num_players), x[-1:]])
        leaf = x.detach().requires_grad_()
        coupling = regression.feasible(game.player, leaf[:-1], game.num_players)
        alpha = (_PRICE_UNIT * leaf[-1]).exp() if self.alpha is None else x.new_tensor(given_price)
        eq = solve(
            game.replace(influence=coupling * game.cost[game.player]),
            alpha,
            temperature=self.temperature,
            init=warm,
            tol=max(_SOLVER_TOLERANCE, default_tolerance(game.dtype, game.device)),
            max_iter=TRIAL_ITERATIONS["implicit"],
        )
        error = self.data.errors(eq.u).square().sum() / self.data.seen.sum()
        loss = error + self.l1 * coupling.sum() / game.num_players
        watched = {
            "relative_error": error.detach().sqrt(),
            "alpha": alpha.detach(),
            "edges": (x[:-1] > 0).sum(),
            "coupling": x[:-1][x[:-1] > 0],
        }
        gradient = torch.autograd.grad(loss, leaf)[0]
        return Point(x, float(loss.detach()), gradient, eq.u.detach(), watched)

    def _curvature(self, game: Game, found: Estimate) -> Tensor:
        """A guess at the Hessian's diagonal: that of least squares, and a difference in alpha."""
        data, u = self.data, self.data.filled
        by_coupling = (data.weights[:, game.player] * u[:, game.neighbor]).square().sum(0)
        dearer, cheaper = (
            best_response(game, u, best_attention(game, u, price, temperature=self.temperature))
            for price in (found.alpha * math.e, found.alpha)
        )
        by_price = (_PRICE_UNIT * (dearer - cheaper) * data.weights).square().sum()
        diagonal = 2 * torch.cat([by_coupling, by_price[None]]) / data.seen.sum()
        return diagonal.clamp_min(torch.finfo(u.dtype).eps * diagonal.max())
