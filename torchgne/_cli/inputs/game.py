"""The game that a command works on, from its flags, its files and any fit.

Where several of them give a value, a flag comes first, then the players' column, then the fit. A
note says which was used. There is one exception: a cost, an r or an influence scale from which the
fit started is already part of the fit, so giving the same table again does not undo that.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._core import Game, GameError, Note, has_effort, readable
from ...analysis import alpha_range
from ...files import read_network
from ...files._internal import ABSENT
from ..options import AttentionOptions, FileOptions, ReadingOptions, was_typed
from ..report.content import as_notes
from .columns import PlayerColumns
from .fit_folder import COST_OPTIONS, GENERAL_TERMS, FitFolder

_TEMPERATURE = "attention_temperature"  # A column called temperature may well be a sensor's.


@dataclass(frozen=True)
class AttentionSetting:
    """The arguments of ``solve`` that describe the players' attention."""

    alpha: Tensor | None
    beta: Tensor | None
    temperature: Tensor

    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"mode": "price" if self.beta is None else "budget"}
        for name, values in vars(self).items():
            if values is not None:
                is_shared = values.min() == values.max()
                summary[name] = values.max().item() if is_shared else "per player"
        return summary


class GivenGame:
    """Reads the network and its tables, and lays them over any fit.

    Args:
        note: takes each decision, as soon as it is made.
        ignored: those of "cost" and "r" that the command sets itself.

    Attributes:
        game: the result.
        file: the user's own files, as read.
        own: each of "cost", "r" and "influence_scale" that those files give, as ``[N]``.
        assumed: those of "cost" and "r" that no file gives, here or in the fit.
        is_as_fitted: whether there is a fit, and nothing has replaced a part of it.
    """

    def __init__(
        self,
        options: FileOptions,
        fit: FitFolder | None,
        note: Callable[..., None],
        ignored: Collection[str] = (),
    ) -> None:
        self.fit, self._note, self.is_as_fitted = fit, note, fit is not None
        reading = options.reading
        if fit is not None:
            reading = replace(reading, signed=reading.signed or fit.signed)
            note(*fit.check_reading(reading))
        self.file = read_network(options.network, nodes=options.nodes, **asdict(reading))
        notes, players = as_notes(self.file.notes), self.file.players
        kinds = {each.kind for each in notes}
        if options.reading.member is not None and "archive member" not in kinds:
            raise GameError(f"--member is for a zip or tar archive, not {options.network.name}")
        self.assumed = {name for name in ("cost", "r") if f"assumed {name}" in kinds}
        self.own = {k: getattr(self.file.game, k) for k in ("cost", "r") if k not in self.assumed}
        if "influence_scale" in players:
            self.own["influence_scale"] = torch.from_numpy(players.numbers("influence_scale"))
        terms = {k: getattr(self.file.game, k) for k in GENERAL_TERMS if f"given {k}" in kinds}

        # The reader's word on where a value comes from does not hold if it is set afterwards.
        overruled = ignored if fit is None else ("cost", "r", *GENERAL_TERMS)
        untrue = {f"{source} {name}" for source in ("assumed", "given") for name in overruled}
        note(*(each for each in notes if each.kind not in untrue))
        if fit is None:
            self.game, self.columns = self._from_files(ignored), PlayerColumns(players, note)
            self.assumed -= set(ignored)
        else:
            self.game, self.columns = self._from_fit(fit, terms, reading)
        for name in GENERAL_TERMS:
            if name in terms or getattr(reading, name) is not None:
                self.columns.mark_used(name, getattr(reading, name) or name)
        self.columns.mark_used(*(name for name in self.own if name not in ignored))
        if options.reading.effort is not None:
            self._mark_pair_feature(options.reading.effort)
        if not self.game.influence.any():
            cause = f"{options.network.name} records no dependencies"
            if self.file.game.influence.any():
                cause = "all influence is scaled to 0"
            text = f"{cause}, so nothing can be said about how the players affect each other."
            note(Note(text, "no influence", "warning"))

    def attention(
        self, options: AttentionOptions, in_money: Callable[[], Game] | None = None
    ) -> AttentionSetting:
        """The price or the budget of attention, and the temperature.

        ``in_money`` makes the game in whose units a price would be, if that is another.
        """
        flags = {k: v for k in ("alpha", "beta") if (v := getattr(options, k)) is not None}
        own = [name for name in ("alpha", "beta") if self.columns.is_own(name)]
        names = list(flags) or own or ([self.fit.level] if self.fit else [])
        if len(names) > 1:
            raise GameError("give alpha (a price of attention) or beta (a budget), not both")
        if not names:
            low, high = alpha_range(self.game if in_money is None else in_money())
            raise GameError(
                "say how scarce attention is: --beta, the number of neighbors that each can "
                f"watch, or --alpha, its price (useful from {readable(float(low))} to "
                f"{readable(float(high))} here)"
            )
        (name,) = names
        if flags:
            level = self._from_flag(name, flags[name], own, self.fit.level if self.fit else name)
        else:
            level = self._from_column(name)

        own = [_TEMPERATURE] if self.columns.is_own(_TEMPERATURE) else []
        if options.temperature is not None:
            temperature = self._from_flag("temperature", options.temperature, own, "temperature")
        elif own or self.fit is not None:
            temperature = self._from_column(_TEMPERATURE)
        else:
            temperature = torch.zeros(())
            text = "attention follows the stakes exactly: the temperature is 0"
            self._note(Note(text, "assumed temperature"), printed=False)
        alpha, beta = (level, None) if name == "alpha" else (None, level)
        return AttentionSetting(alpha, beta, temperature)

    def pair_feature(self, name: str) -> np.ndarray:
        """``[E]``: a column of the network, or one that is made from a column of the players."""
        self._mark_pair_feature(name)
        return self.file.pair_feature(name)

    def _mark_pair_feature(self, name: str) -> None:
        if name not in self.file.pairs:
            self.columns.mark_used(name, re.sub(r"(?i)^same[ _:-]", "", name))

    def _from_files(self, ignored: Collection[str]) -> Game:
        game, typed = self.file.game, list(filter(was_typed, COST_OPTIONS))
        if typed and "cost" in self.own and "cost" not in ignored:
            raise GameError(
                f"--{typed[0]} says which costs to assume, but the files give the costs. "
                "Leave out one or the other"
            )
        if (scale := self.own.get("influence_scale")) is None:
            return game
        self._note_source("influence_scale", is_own=True)
        return game.replace(influence=game.influence * scale[game.player])

    def _from_fit(
        self, fit: FitFolder, terms: dict[str, Tensor], reading: ReadingOptions
    ) -> tuple[Game, PlayerColumns]:
        """The fitted game under the user's own values. ``terms`` are their bounds and default."""
        as_read = self._with_players_of(fit)
        (game, notes), fitted = fit.apply(as_read), fit.players(as_read)
        self.assumed = set(fit.assumed)
        for name in ("cost", "r", "influence_scale"):
            own = self.own.get(name)
            if own is None or fit.accounts_for(fitted, name, own):
                if name in fitted:
                    self._note_source(name, is_own=False, beside_own=own is not None)
                continue
            self._note_source(name, is_own=True)
            self.assumed.discard(name)
            # Players whom only the fit knows come last, and keep its values.
            values = torch.tensor(fitted.get(name, pd.Series(1.0, fitted.index)).to_numpy())
            values[: len(own)] = own
            if name == "influence_scale":
                game = game.replace(influence=as_read.influence * values[game.player])
            else:
                game = game.replace(**{name: values})
        self._note(*notes)
        return self._with_terms(game, fitted, terms, reading), PlayerColumns(
            self.file.players, self._note, fitted
        )

    def _with_terms(
        self, game: Game, fitted: pd.DataFrame, own: dict[str, Tensor], reading: ReadingOptions
    ) -> Game:
        """The game with the user's bounds and default, wherever they are not the fit's."""
        assert self.fit is not None
        changes = {}
        for name in GENERAL_TERMS:
            values, stored = own.get(name), getattr(game, name)
            if values is None and getattr(reading, name) is not None and name in fitted:
                values = torch.full_like(stored, ABSENT[name])  # The flag says "none".
            if values is not None and not self.fit.accounts_for(fitted, name, values):
                changes[name] = torch.cat([values, stored[len(values) :]])
            if name in changes or name in fitted:
                self._note_source(name, is_own=name in changes)
        return game.replace(**changes)

    def _with_players_of(self, fit: FitFolder) -> Game:
        """The network as read, with the players who had no edge and came from the fit's --nodes.

        Its cost and r are placeholders until the fit's are applied.
        """
        game, players = self.file.game, self.file.players
        known = set(players.labels)
        if absent := [label for label in fit.labels if label not in known]:
            players.labels = players.labels + absent
            text = f"added the fit's players who have no edge, such as {absent[0]!r:.60}"
            self._note(Note(text, "added players"))
        arcs = (game.player, game.neighbor, game.influence)
        effort = game.effort if has_effort(game) else None
        return Game.from_edges(*arcs, 1.0, effort=effort, labels=players.labels, signed=game.signed)

    def _from_flag(self, name: str, value: float, columns: list[str], fitted: str) -> Tensor:
        """The flag's value, with a note on the columns and the fitted value that it replaces."""
        replaced = [f"the players' column {column}" for column in columns]
        if self.fit is not None:
            replaced.append(f"the fit's {fitted}")
        if replaced:
            self._note(Note(f"--{name} replaces {' and '.join(replaced)}", "replaced value"))
        self.columns.mark_used(*columns)
        self.is_as_fitted = False
        return torch.tensor(value, dtype=torch.float64)

    def _from_column(self, name: str) -> Tensor:
        values, is_own = torch.from_numpy(self.columns.numbers(name)), self.columns.is_own(name)
        if is_own and self.fit is not None:
            is_own = not self.fit.accounts_for(self.fit.players(self.game), name, values)
        self._note_source(name, is_own)
        return values

    def _note_source(self, name: str, is_own: bool, beside_own: bool = False) -> None:
        """Say whether a value is the user's or the fit's. The user's makes it another game."""
        if not is_own:
            text = f"{name} is that of the fit"
            if beside_own:
                text += f", which was made with the {name} in these files"
            self._note(Note(text, "fitted value"))
        elif self.fit is None:
            self._note(Note(f"{name} is the players' column of that name", f"given {name}"))
        else:
            self.is_as_fitted = False
            text = f"{name} is that of the files given here, in place of what was fitted"
            self._note(Note(text, "replaced value"))
