"""The keywords that the designs share, as the user gave them. The public functions explain each."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._core import Game, Values, check_unbatched, checker_of, is_table, refuse_features
from ..training._internal import ProcessGroup
from ._setting import Setting


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """How the game is solved, who takes part, and which errors the design must withstand."""

    beta: Values | None = None
    groups: Iterable[Hashable] | Tensor | None = None
    eligible: Any = None
    margin: float = 0.0
    margin_of: str = "attention"
    temperature: Values = 0.0
    select: str = "least"
    method: str = "implicit"
    progress: bool | None = None
    distributed: bool = False

    def setting(self, game: Game, alpha: Values | None, ranks: ProcessGroup) -> Setting:
        setting = Setting.of(game, alpha, self.beta, self.temperature, self.select, self.method)
        return replace(setting, progress=self.progress if ranks.rank == 0 else False)


def refuse_signs(game: Game, caller: str) -> None:
    """The search counts on more support never lowering investment, and on none being negative."""
    refuse_features(game, caller, allowed=("default", "lower", "upper"))


def for_each_player(
    game: Game, name: str, values: Values, rest: float | None = None, **bounds: Any
) -> Tensor:
    """``[N]``, from a number or from a value for each player, within ``check_range``'s bounds.

    Those whom a dictionary or a Series leaves out get ``rest``, and are an error if that is None.
    """
    checker = checker_of(game)
    given = checker.by_player(name, values, rest=rest)
    checked = checker.for_everyone(checker.per_player(name, given, **bounds)).detach().clone()
    check_unbatched(name, checked)
    return checked


def caps_for_each_player(game: Game, name: str, caps: Any) -> Tensor:
    """``[N]``: the most that each player may get, which is infinite where no cap is given."""
    if is_table(caps) and caps.to_numpy().dtype.kind in "iu":
        caps = caps.astype(float)  # pandas fills no column of integers with infinity.
    given = checker_of(game).by_player(name, torch.inf if caps is None else caps, rest=torch.inf)
    uncapped = given == torch.inf
    finite = for_each_player(game, name, given.masked_fill(uncapped, 0))
    return finite.masked_fill(uncapped, torch.inf)
