"""What a regulator can change, for whom, and by how much."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import Values, as_groups, as_mask, check_choice, check_unbatched, checker_of, graph_of
from ..training._process_group import ProcessGroup
from ._setting import Setting

LEVERS = ("r", "attention")


def pull(setting: Setting, lever: str, y: Tensor) -> Setting:
    """Raise r by y; or lower the price of attention by it, or raise the budget."""
    if lever == "r":
        return replace(setting, game=setting.game.replace(r=setting.game.r + y))
    return replace(setting, level=setting.level - y if setting.priced else setting.level + y)


class Lever:
    """Maps an amount for each group, x, to the subsidy of each player, y."""

    def __init__(
        self,
        setting: Setting,
        name: str,
        groups: Iterable[Hashable] | Tensor | None,
        eligible: Any,
        cap: Values | None,
        ranks: ProcessGroup,
    ) -> None:
        check_choice("lever", name, LEVERS)
        game = setting.game
        self.name, self.groups = name, as_groups(game, groups)
        self.eligible = as_mask(game, "eligible", eligible)
        most = game.r.new_full((game.num_players,), torch.inf)
        if cap is not None:
            given = checker_of(game).player_shaped("cap", cap).detach().to(game.dtype)
            check_unbatched("cap", given)
            checker_of(game).per_player("cap", given.masked_fill(given == torch.inf, 0.0))
            most = most.minimum(given)
        if name == "attention" and setting.priced:
            most = most.minimum(ranks.min(setting.level.reshape(-1, game.num_players).amin(0)))
        self.counts = self.groups.sum(self.eligible.to(game.dtype))
        most = self.groups.reduce(most.masked_fill(~self.eligible, torch.inf), "amin")
        if name == "attention" and not setting.priced:
            # A budget beyond all neighbors does no harm, but buys nothing.
            neighbors = graph_of(game).sum_by_player(_links(setting, ranks)) * self.eligible
            most = most.minimum(self.groups.reduce(neighbors, "amax"))
        self.caps = most.masked_fill(self.counts == 0, 0.0)

    def subsidy(self, x: Tensor) -> Tensor:
        return x[self.groups.member_of] * self.eligible

    def scaled(self, shape: Tensor, factor: float) -> Tensor:
        return (shape * factor).minimum(self.caps)

    def average(self, values: Tensor) -> Tensor:
        """Over each group's eligible players."""
        return self.groups.sum(values * self.eligible) / self.counts.clamp_min(1)

    def degree(self, setting: Setting, ranks: ProcessGroup) -> Tensor:
        """How many players each one influences, in some scenario."""
        return self.average(graph_of(setting.game).sum_by_neighbor(_links(setting, ranks)))

    def identity(self) -> Any:
        return self.name, self.groups.member_of, self.eligible, self.caps


def _links(setting: Setting, ranks: ProcessGroup) -> Tensor:
    """1 on the edges that have influence in some scenario."""
    game = setting.game
    return ranks.sum(game.influence.sum_to_size(graph_of(game).edge_shape)).sign()
