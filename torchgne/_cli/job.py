"""What every command does before and after its own work."""

from collections.abc import Callable, Iterable, Iterator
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
from ..analysis._attention import alpha_range
from ..files._attention_file import AttentionFile, read_attention
from ..files._network_file import read_network
from ..files._results import Results, check_destination, summary_json, write_results
from .fitted import Fitted
from .report import Section, render

_REPORT = "report.html"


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
    def __init__(
        self,
        command: str,
        tables: Iterable[str],
        network: Path,
        nodes: tuple[Path, ...],
        out: Path | None,
        as_json: bool,
        fitted: Path | None = None,
        other_inputs: tuple[Path, ...] = (),
        attention_player: str | None = None,
        attention_neighbor: str | None = None,
        attention_column: str | None = None,
        **reading: Any,
    ) -> None:
        self._attention_columns = attention_player, attention_neighbor, attention_column
        self._command, self._name, self._out, self.as_json = command, network.name, out, as_json
        self.reading, self.fitted = reading, None if fitted is None else Fitted(fitted)
        if self.fitted is not None:
            nodes = (*nodes, self.fitted.node_table)
        if out is not None:
            files = (*tables, _REPORT, "summary.json")
            check_destination(out, files, (network, *nodes, *other_inputs))
        with working(f"reading {network.name}"):
            self.file = read_network(network, nodes=nodes, **reading)
        self.game, self.notes = self.file.game, list[str]()
        self.note(*self.file.notes)
        if (scale := self.column("influence_scale")) is not None:
            self.game = self.game.replace(influence=self.game.influence * scale[self.game.player])
        if self.fitted is not None:
            self.game, notes = self.fitted.apply(self.game, reading)
            self.note(*notes)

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
        self.note(f"{name} is the players' column of that name")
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
        return Attention(price, budget, torch.zeros(()) if smoothing is None else smoothing)

    def finish(
        self, results: Results, lines: Iterable[str], sections: Callable[[], list[Section]]
    ) -> None:
        about = {
            "command": self._command,
            "torchgne": __version__,
            "network": self._name,
            "players": self.game.num_players,
            "arcs": len(self.game.player),
        }
        results = Results(about | results.summary | {"notes": self.notes}, results.tables)
        if self._out is not None:
            with working("writing the results"):
                reading = Section("What was read and assumed", points=self.notes)
                page = render(f"torchgne {self._command}: {self._name}", [*sections(), reading])
                write_results(self._out, results, {_REPORT: page})
        self._say(["", *lines])
        if self.as_json:
            click.echo(summary_json(results), nl=False)
        elif self._out is not None:
            self._say(
                ["", f"Wrote {', '.join(results.tables)}, summary.json and {self._out / _REPORT}"]
            )

    def _say(self, lines: Iterable[str]) -> None:
        for line in () if self.as_json else lines:
            # A label must not be able to steer the terminal.
            click.echo("".join(char if char.isprintable() else " " for char in line))


@contextmanager
def working(what: str) -> Iterator[None]:
    """Say on a terminal what is taking the time."""
    with tqdm(desc=what, bar_format="{desc} ...", leave=False, disable=None):
        yield
