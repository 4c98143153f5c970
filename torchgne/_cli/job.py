"""What every command does before and after its own work."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor
from tqdm import tqdm

from .. import __version__
from .._core import GameError
from ..analysis import alpha_range
from ..files import AttentionFile, Results, read_attention, read_network
from ..files._internal import (
    REPORT,
    SUMMARY,
    Destination,
    folder_of_fit,
    summary_json,
    write_results,
)
from . import provenance
from .fitted import Fitted
from .report import Opening, Section, render

_TITLES = {
    "solve": "Investment and attention",
    "fit": "A fit to what players did",
    "design subsidy": "A subsidy plan",
    "design evaluate": "What this subsidy would do",
    "design budget-curve": "What each budget buys",
    "design tipping": "Can this network be tipped",
    "design key-players": "Whose failure hurts most",
    "design insurance": "Insurance contracts",
    "design evaluate-insurance": "What these contracts would do",
}
_ASSUMED_COST = (
    "The costs were assumed, not measured, so comparisons are safer to rely on than the amounts."
)
_OWN_COLUMN = "the players' column of that name"
_TAKEN_AS_EXACT = "This is what a model predicts, if the influence and costs given are exact."


@dataclass(frozen=True)
class Attention:
    """The arguments of ``solve`` that describe the players' attention."""

    alpha: Tensor | None
    beta: Tensor | None
    temperature: Tensor

    def arguments(self) -> dict[str, Any]:
        return dict(vars(self))

    def summary(self) -> dict[str, Any]:
        given = {name: values for name, values in vars(self).items() if values is not None}
        return {"mode": "price" if self.beta is None else "budget"} | {
            name: values.max().item() if values.min() == values.max() else "per player"
            for name, values in given.items()
        }


class Job:
    """Reads a command's files when made, and writes its results in ``finish``."""

    def __init__(
        self,
        command: str,
        network: Path,
        nodes: tuple[Path, ...],
        out: Path | None,
        as_json: bool,
        fitted: Path | None = None,
        other_inputs: tuple[Path, ...] = (),
        unused: tuple[str, ...] = (),
        attention_player: str | None = None,
        attention_neighbor: str | None = None,
        attention_column: str | None = None,
        **reading: Any,
    ) -> None:
        """``unused`` names the options, and the cost or r, that play no part in this command."""
        self._attention_columns = attention_player, attention_neighbor, attention_column
        self._command, self._name, self.as_json = command, network.name, as_json
        self.reading, self.notes, self.fitted = reading, list[str](), None
        """``reading`` has every option that changes how the network file is read."""
        self._unused, self.unprinted = unused, list[str]()
        """``unprinted`` has further assumptions, for the end of the report."""
        inputs = (network, *nodes, *other_inputs, *filter(None, [fitted]))
        self._out = None if out is None else Destination(out, command, inputs)
        if self._out is not None:
            self._out.check()
        if fitted is not None:
            if (folder := folder_of_fit(fitted)) != fitted:
                self.note(f"{fitted} holds other results, so the fit is the one kept in {folder}")
            self.fitted = Fitted(folder)
            nodes = (*nodes, self.fitted.node_table)
        with working(f"reading {network.name}"):
            try:
                self.file = read_network(network, nodes=nodes, **reading)
            except GameError as error:
                if self.fitted is None:
                    raise
                # If the files can be read without the fit's players, it is those that do not match.
                self.fitted.check_reading(reading)
                read_network(network, nodes=nodes[:-1], **reading)
                raise GameError(f"{self.fitted.other_network}: {error}") from None
        self.game = self.file.game
        # Now, since the results may take an input's place.
        self._inputs = provenance.describe_inputs(inputs if out is not None else ())
        idle = tuple(f"assumed {name} " for name in unused)
        self.note(*(note for note in self.file.notes if not note.startswith(idle)))
        if (scale := self.column("influence_scale")) is not None:
            self.game = self.game.replace(influence=self.game.influence * scale[self.game.player])
        if self.fitted is not None:
            self.game, notes = self.fitted.apply(self.game, reading)
            self.note(*notes)

    def assumes(self, name: str) -> bool:
        """Whether the "cost" or the "r" is in no file, here or in the fit."""
        notes = self.notes + (self.fitted.notes if self.fitted else [])
        return any(note.startswith(f"assumed {name} ") for note in notes)

    def note(self, *lines: str) -> None:
        self.notes += lines
        self._say(lines)

    def observed(self, path: Path, unlisted: str) -> AttentionFile:
        """The attention table, read with ``options.observation_options``."""
        player, neighbor, attention = self._attention_columns
        seen = read_attention(
            path,
            self.file,
            unlisted=unlisted,
            player=player,
            neighbor=neighbor,
            attention=attention,
            encoding=self.reading["encoding"],
            decimal=self.reading["decimal"],
        )
        self.note(*seen.notes)
        return seen

    def column(self, name: str) -> Tensor | None:
        """A column of the players, if the files have it."""
        if name not in self.file.players:
            return None
        self.note(f"{name} is {_OWN_COLUMN}")
        return torch.from_numpy(self.file.players.numbers(name))

    def attention(
        self, alpha: float | None, beta: float | None, temperature: float | None
    ) -> Attention:
        """From the options, or else from the players' columns."""
        price, budget, smoothing = (
            None if value is None else torch.tensor(value, dtype=torch.float64)
            for value in (alpha, beta, temperature)
        )
        if alpha is None and beta is None:
            levels = ("alpha", "beta") if self.fitted is None else (self.fitted.level,)
            price, budget = (self.column(k) if k in levels else None for k in ("alpha", "beta"))
            smoothing = self.column("attention_temperature") if smoothing is None else smoothing
        if price is not None and budget is not None:
            raise GameError("give alpha (a price of attention) or beta (a budget), not both")
        if price is None and budget is None:
            low, high = alpha_range(self.game)
            raise GameError(
                "say how scarce attention is: --beta, the number of neighbors that each can "
                f"watch, or --alpha, its price (useful from {low:.3g} to {high:.3g} here)"
            )
        if smoothing is None:
            self.unprinted.append("attention follows the stakes exactly: the temperature is 0")
        return Attention(price, budget, torch.zeros(()) if smoothing is None else smoothing)

    def finish(
        self,
        results: Results,
        opening: Opening,
        lines: Iterable[str],
        sections: Callable[[], list[Section]],
        files: Mapping[str, bytes] | None = None,
    ) -> None:
        """Print the lines, and write the tables, the report's sections and any further files."""
        about = {
            "command": self._command,
            "torchgne": __version__,
            "network": self._name,
            "players": self.game.num_players,
            "arcs": len(self.game.player),
        }
        results = Results(about | results.summary | {"notes": self.notes}, results.tables)
        if self._out is None:
            summary, ending = summary_json(results), []
        else:
            with working("writing the results"):
                page = self._report(opening, sections())
                further: dict[str, str | bytes] = {REPORT: page, **(files or {})}
                summary, kept = write_results(self._out, results, further)
            folder = self._out.folder
            moves = _moves_in_words(folder, kept)
            for move in moves * self.as_json:
                click.echo(move, err=True)
            names = ", ".join([*results.tables, *(files or {})])
            written = f"Wrote {names}, {SUMMARY} and {folder / REPORT}"
            ending = ["", *moves, written]
        self._say(["", *lines, *ending])
        if self.as_json:
            click.echo(summary, nl=False)

    def _report(self, opening: Opening, body: list[Section]) -> str:
        title = f"{_TITLES.get(self._command, self._command)}: {self._name}"
        caveat = opening.caveat or (_ASSUMED_COST if self.assumes("cost") else _TAKEN_AS_EXACT)
        notes, unused = [*self.notes, *self.unprinted], self._unused
        if self.fitted is not None:
            caveat = self.fitted.warning or caveat
            inherited = [f"in the fit: {note}" for note in self.fitted.notes if note not in notes]
            notes = [note.replace(_OWN_COLUMN, "that of the fit") for note in notes] + inherited
        if self.fitted is not None or not self.assumes("cost"):
            unused += ("coupling", "scale")
        end = provenance.sections(self._inputs, notes, unused)
        return render(title, Opening(opening.finding, caveat), [*body, *end])

    def _say(self, lines: Iterable[str]) -> None:
        for line in () if self.as_json else lines:
            # A label must not be able to steer the terminal.
            click.echo("".join(char if char.isprintable() else " " for char in line))


def _moves_in_words(folder: Path, kept: dict[str, str]) -> list[str]:
    """A sentence for the results that moved together, and one for each other file."""
    together = [name for name, other in kept.items() if Path(other).name == name]
    lines = [
        f"{folder / name} was in the way, and is kept as {folder / other}"
        for name, other in kept.items()
        if name not in together
    ]
    if together:
        home = (folder / kept[together[0]]).parent
        lines.append(f"Earlier results ({', '.join(together)}) are kept in {home}")
    return lines


@contextmanager
def working(what: str) -> Iterator[None]:
    """Say on a terminal what is taking the time."""
    with tqdm(desc=what, bar_format="{desc} ...", leave=False, disable=None):
        yield
