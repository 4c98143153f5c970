"""``--spending``: the game in the user's money.

Without a fit, the game is calibrated at an assumed coupling. A fit has its own coupling, so its
game only changes units. Either way investment is in multiples of today's, and the cost is twice
today's spending.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._core import Game, GameError, Note, checker_of, readable, solve
from ..options import FileOptions, was_typed
from .game import AttentionSetting, GivenGame

if TYPE_CHECKING:
    from ...fitting import Draws

FULL_ATTENTION = AttentionSetting(torch.zeros(()), None, torch.zeros(()))


class Money:
    """What the players spend today, and the games that follow from it.

    Attributes:
        spending: ``[N]``.
    """

    def __init__(self, given: GivenGame, files: FileOptions, select: str) -> None:
        assert files.spending is not None
        self._given, self._reading, self._select = given, files.reading, select
        checker = checker_of(given.game)
        amounts = given.columns.amount(files.spending)
        self.spending = checker.for_everyone(checker.per_player("spending", amounts, positive=True))

    def game(
        self, attention: AttentionSetting, note: Callable[..., None]
    ) -> tuple[Game, AttentionSetting]:
        """The game and the players' attention in money."""
        given, total = self._given, readable(float(self.spending.sum()))
        text = f"the players spend {total} today; investment is in multiples of today's"
        note(Note(text, "spending"))
        if given.fit is not None:
            if not given.is_as_fitted:
                raise GameError(
                    "--spending puts a fit into money as it is, so leave out the flags and the "
                    "columns of --nodes that replace a part of it"
                )
            game, alpha = self._converted(given.game, attention)
            return game, replace(attention, alpha=alpha)
        if was_typed("scale") and self._reading.scale != "row":
            raise GameError("--spending gives each player the same coupling, so leave out --scale")
        if replaced := [name for name in ("cost", "r") if name in given.own]:
            text = f"--spending replaces the {' and '.join(replaced)} that the files give"
            note(Note(text, "replaced value", "caveat"))
            given.columns.mark_used(*replaced)
        text = (
            f"assumed coupling {self._reading.coupling:g}, with the cost and r at which today's "
            "spending is an equilibrium"
        )
        note(Note(text, "assumed coupling"))
        return self.calibrated(attention), attention

    def calibrated(self, attention: AttentionSetting = FULL_ATTENTION, factor: float = 1.0) -> Game:
        """The game at this multiple of the assumed coupling."""
        from ...fitting import calibrate  # Here, so that a plain solve does not load the fits.

        coupling = factor * self._reading.coupling * self._given.own.get("influence_scale", 1.0)
        return calibrate(
            self._given.game,
            self.spending,
            coupling=coupling,
            select=self._select,
            **vars(attention),
        )

    def draws(self, draws: "Draws") -> "Draws":
        """Draws from the fit in money. Those without an equilibrium are left as they are."""
        game, alpha = self._converted(draws.game, draws, throw=False)
        return replace(draws, game=game, alpha=alpha)

    def _converted(
        self, game: Game, attention: Any, throw: bool = True
    ) -> tuple[Game, Tensor | None]:
        """The game and the price of attention, if its equilibrium is what is spent today."""
        from ...fitting._internal import in_money

        how = {"beta": attention.beta, "temperature": attention.temperature, "throw": throw}
        eq = solve(game, attention.alpha, select=self._select, **how)
        today = torch.where(eq.converged[..., None], eq.u, 1.0)
        game, rate = in_money(game, today, self.spending)
        return game, None if attention.alpha is None else attention.alpha * rate


def spent_on(game: Game, u: Tensor) -> Tensor:
    """What each player of a game in money spends on this investment."""
    return game.cost * u**2 / 2
