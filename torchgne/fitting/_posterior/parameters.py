"""The map from the vector x of unknowns to a game, its alpha or beta, and a temperature.

"Level" stands for alpha or beta, whichever is fitted. With t the temperature:

    log level_i   = own_i                              in the plain model
    log alpha_i   = anchor_i + (1 + t) own_i           in the attention model
    log effort_ij = t (neighbor_j + pair_features_ij . pair)

A logit of attention moves by about 1 / (1 + t) for a unit of log alpha, and by 1 / t for a unit of
log effort. So the attention model's effects are in logits, and stay identified where t is not.
The anchor is the log level at which a player would watch about half of their neighbors.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..._core import ConvergenceError, Game, graph_of

INTERCEPT, TEMPERATURE, INFLUENCE, R_INTERCEPT = range(4)
"""The positions of the scalars at the start of x. All four are logarithms."""
SCALARS = 4

# A player's own budget b is softly capped, to (b^-p + K^-p)^(-1/p), where K is the effort of
# watching everyone: beyond K the likelihood is flat. With p = 4 a budget of K / 2 loses under 2%.
_CAP_POWER = 4.0
# The share of a float's range of exponents in which a product of two numbers stays finite.
_USABLE_RANGE = 0.42


class Parts(NamedTuple):
    """The blocks of x, empty where not fitted. Checkpoints and posteriors hold this order."""

    scalars: Tensor
    own: Tensor
    """The term of each player, or of each group, in the log level."""
    r: Tensor
    """The log of each player's factor on r."""
    neighbor: Tensor
    """Each neighbor's effect on the effort of watching them, in logits."""
    pair: Tensor
    """The slope of the effort in each pair feature, in logits."""
    regression: Tensor
    """The slopes of the prior mean of ``own``."""
    module: Tensor
    """The weights of the user's module, unless it is a regression."""


class Scenario(NamedTuple):
    """What one x stands for: the arguments of a solve."""

    game: Game
    log_level: Tensor
    temperature: Tensor
    """The temperature as ``[..., 1]``."""


@dataclass(frozen=True)
class Parametrization:
    """The map from x to a scenario. Leading dimensions of x broadcast."""

    mode: str
    """Which level: "alpha" or "beta"."""
    sizes: tuple[int, ...]
    """The length of each block of ``Parts``."""
    member_of: Tensor
    """The entry of ``own`` that each player has."""
    fits_influence: bool
    capped: bool
    """Whether budgets are kept below the effort of watching everyone."""
    anchor: Tensor | None
    pair_features: Tensor | None
    """The pair features, standardized over the pairs that have influence."""
    neighbor_share: Tensor | None
    """The share of the pairs that look at each neighbor, by which log effort is centered."""
    given_effort: Tensor | None = None
    """The largest effort of each pair on any rank, for the cap. None in a lone process."""

    def stored(self) -> dict[str, Any]:
        """The fields as a stored posterior holds them. These keys are part of the file format."""
        return {
            "mode": self.mode,
            "sizes": self.sizes,
            "member_of": self.member_of,
            "fits_influence": self.fits_influence,
            "bent": self.capped,
            "anchor": self.anchor,
            "pair_features": self.pair_features,
            "neighbor_share": self.neighbor_share,
            "given_effort": self.given_effort,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Parametrization":
        return cls(
            mode=stored["mode"],
            sizes=stored["sizes"],
            member_of=stored["member_of"],
            fits_influence=stored["fits_influence"],
            capped=stored["bent"],
            anchor=stored["anchor"],
            pair_features=stored["pair_features"],
            neighbor_share=stored["neighbor_share"],
            given_effort=stored.get("given_effort"),
        )

    def parts(self, x: Tensor) -> Parts:
        return Parts(*x.split(self.sizes, -1))

    def unit(self, x: Tensor) -> Tensor:
        """The change in log level for a unit of ``own``, as ``[..., 1]``."""
        temperature = x[..., TEMPERATURE, None].exp()
        in_logits = self.anchor is not None and self.mode == "alpha"
        return 1 + temperature if in_logits else torch.ones_like(temperature)

    def log_level(self, x: Tensor, game: Game, offset: Tensor | float = 0.0) -> Tensor:
        """Each player's log level. The ``offset`` is the output of the user's module."""
        log_level = self.unit(x) * self.parts(x).own[..., self.member_of] + offset
        if self.anchor is not None:
            log_level = log_level + self.anchor
        if not self.capped:
            return log_level
        effort = _largest_effort(game) if self.given_effort is None else self.given_effort
        log_factor = self._log_effort(x, game)
        most = graph_of(game).sum_by_player(
            effort if log_factor is None else effort * log_factor.exp()
        )
        excess = log_level - torch.where(most > 0, most, 1.0).log()
        return log_level - softplus(excess, _CAP_POWER)

    def uncapped(self, log_level: Tensor, game: Game) -> Tensor:
        """The inverse of the cap, for a start. It stops short of the pole at a full budget."""
        if not self.capped:
            return log_level
        effort = _largest_effort(game) if self.given_effort is None else self.given_effort
        share = (log_level.exp() / graph_of(game).sum_by_player(effort)).clamp_max(0.95)
        return log_level - (-(share**_CAP_POWER)).log1p() / _CAP_POWER

    def neighbor_log_effort(self, x: Tensor) -> Tensor:
        """The part of log effort that belongs to each neighbor, as ``[..., N]``."""
        effects = self.parts(x).neighbor
        assert self.neighbor_share is not None
        center = (effects * self.neighbor_share).sum(-1, keepdim=True)
        return x[..., TEMPERATURE, None].exp() * (effects - center)

    def pair_weights(self, x: Tensor) -> Tensor:
        """The slope of log effort in each standardized pair feature."""
        return x[..., TEMPERATURE, None].exp() * self.parts(x).pair

    def scenario(self, x: Tensor, game: Game, offset: Tensor | float = 0.0) -> Scenario:
        log_level, log_effort = self.log_level(x, game, offset), self._log_effort(x, game)
        largest = _USABLE_RANGE * math.log(torch.finfo(x.dtype).max)
        if not all(v is None or v.abs().max() < largest for v in (log_level, log_effort)):
            raise ConvergenceError(f"{self.mode} or the effort left the range of numbers")
        factors = {} if log_effort is None else {"effort": log_effort}
        if (log_r := self.parts(x).r).shape[-1]:
            factors["r"] = log_r
        if self.fits_influence:
            factors["influence"] = _on_edges(x[..., INFLUENCE], game)
        changes = {k: getattr(game, k) * log.exp().to(game.dtype) for k, log in factors.items()}
        fitted = game.replace(**changes) if changes else game
        return Scenario(fitted, log_level, x[..., TEMPERATURE, None].exp())

    def _log_effort(self, x: Tensor, game: Game) -> Tensor | None:
        graph, terms = graph_of(game), []
        if self.neighbor_share is not None:
            terms.append(graph.at_neighbor(self.neighbor_log_effort(x)))
        if self.pair_features is not None:
            terms.append(torch.tensordot(self.pair_weights(x), self.pair_features, ([-1], [-1])))
        return sum(terms[1:], terms[0]) if terms else None


def over_snapshots(values: Tensor, game: Game) -> Tensor:
    """The largest of each edge's values in a batch."""
    return values.reshape(-1, *graph_of(game).edge_shape).amax(0)


def full_effort(game: Game) -> Tensor:
    """Each player's budget for watching all of their neighbors, in any snapshot."""
    return graph_of(game).sum_by_player(_largest_effort(game))


def _largest_effort(game: Game) -> Tensor:
    return over_snapshots(game.effort * (game.influence > 0), game)


def _on_edges(values: Tensor, game: Game) -> Tensor:
    return values.reshape(values.shape + (1,) * len(graph_of(game).edge_shape))
