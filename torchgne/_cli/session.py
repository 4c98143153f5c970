"""What every command does before and after its own work."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from .. import __version__
from .._core import Equilibrium, Game, GameError, Note, features_of
from ..files import Results
from ..files._internal import (
    REPORT,
    SUMMARY,
    Destination,
    folder_of_fit,
    summary_json,
    write_results,
)
from .inputs.fit_folder import COST_OPTIONS, FitFolder
from .inputs.game import AttentionSetting, GivenGame
from .inputs.money import Money
from .inputs.stored_notes import store_notes
from .options import AttentionOptions, FileOptions, SearchOptions
from .report import provenance
from .report.content import Report, main_doubts
from .report.equilibrium import EquilibriumReport
from .report.fit_in_money import add_money
from .report.page import render
from .report.text import first_sentence, shortened, terminal_lines
from .terminal import show, working

_ASSUMED_COST = Note(
    "The costs were assumed, not measured, so comparisons are safer to rely on than the amounts.",
    "assumed cost",
    "caveat",
)
_FROM_SPENDING = Note(
    "These amounts are inferred by a model from what is spent today; no losses were measured.",
    "calibrated",
    "caveat",
)
_TAKEN_AS_EXACT = Note(
    "This is what a model predicts, if the influence and costs given are exact.", "model", "caveat"
)


class Session:
    """One run of a command. It reads the files when made, and shows the results in ``finish``.

    Args:
        command, title: the command as the summary names it, and the heading of its page.
        writes: every file that it may write, besides the summary and the page.
        other_inputs: the files that it reads, besides those of ``files``.
        search: its checkpoint and its logs, which must stay in place as the inputs do.
        unused: the options, and the "cost" or "r", that play no part in it.
        attention: what the user says of attention, unless the command is to estimate it.

    Attributes:
        game, attention: in the user's money, if there is ``money`` and attention was given.
        money: what players spend today, with --spending.
        coupling: the one that this command assumed, or None.
    """

    def __init__(
        self,
        command: str,
        title: str,
        files: FileOptions,
        writes: Collection[str],
        other_inputs: Sequence[Path] = (),
        search: SearchOptions | None = None,
        unused: Sequence[str] = (),
        attention: AttentionOptions | None = None,
    ) -> None:
        self._command, self._title, self._files = command, title, files
        self._unused = list(unused)
        self._writes = writes
        self._notes: list[Note] = []
        self._page_notes: list[Note] = []
        self._python_warnings: list[Note] = []
        # Until the command ends, whatever Python would warn of goes into the report as well.
        click.get_current_context().with_resource(warnings.catch_warnings())
        warnings.showwarning = self.relay

        inputs = [files.network, *files.nodes, *other_inputs]
        self.fit = None if files.fitted is None else self._open_fit(files.fitted)
        self._out = None
        if files.out is not None:
            named = (*inputs, files.fitted) if files.fitted else tuple(inputs)
            self._out = Destination(files.out, command, named)
            self._out.check()
            if self.fit is not None:
                inputs.append(self.fit.folder / SUMMARY)
            if search is not None:
                inputs += filter(None, [search.checkpoint, search.log_dir])
            _refuse_to_move(inputs, self._out, [*writes, REPORT, SUMMARY])
        self._is_calibrated = bool(files.spending is not None and attention and not self.fit)
        with working(f"reading {files.network.name}"):
            ignored = {"cost", "r"} if self._is_calibrated else {"cost", "r"}.intersection(unused)
            self.given = GivenGame(files, self.fit, self.note, ignored)
        self.game, self.columns = self.given.game, self.given.columns
        self._inputs = provenance.describe_inputs(self._out.inputs if self._out else ())
        self._select = click.get_current_context().params.get("select", "least")
        self.money = None if files.spending is None else Money(self.given, files, self._select)
        self.assumes_cost = "cost" in self.given.assumed
        is_assumed_here = self._is_calibrated or (self.assumes_cost and self.fit is None)
        self.coupling = files.reading.coupling if is_assumed_here else None
        if attention is not None:
            self.attention = self._settle_attention(attention)
            is_priced = self.attention.alpha is not None
            if self._select == "greatest" and is_priced and (self.game.influence < 0).any():
                raise GameError(
                    "--select greatest has no meaning with negative influence: more investment by "
                    "one player means less by another, so no equilibrium is above all the others"
                )

    def game_at(self, factor: float) -> Game:
        """The game at this multiple of the assumed coupling, in the same units."""
        if self.money is not None:
            return self.money.calibrated(self.attention, factor)
        return self.game.replace(influence=factor * self.game.influence)

    def describe(self, eq: Equilibrium, select: str | None = None) -> EquilibriumReport:
        """The report on an equilibrium of the game as it was given."""
        in_money = self.money is not None
        return EquilibriumReport(self.game, eq, self.attention, select or self._select, in_money)

    def note(self, *notes: Note, printed: bool = True) -> None:
        """Tell the user of a decision, once. If not ``printed``, only the page has it."""
        kept = self._notes if printed else self._page_notes
        for note in notes:
            if note not in kept:
                kept.append(note)
                if printed:
                    self._say([note])

    def relay(self, message: Warning | str, *where: Any, **more: Any) -> None:
        """Show a Python warning as one line, and keep it for the summary and the page."""
        note = Note(" ".join(str(message).split()), "python warning", "warning")
        if note not in self._python_warnings:
            self._python_warnings.append(note)
            show(note, err=True)

    def finish(self, report: Report) -> None:
        """Print the report, and write its files if there is a folder for them."""
        if self.money is not None and self._command == "fit":
            add_money(report, self.money.spending)
        written = [*report.tables, *report.files]
        assert set(written) <= set(self._writes), "an input could have been in the way of these"
        if self._files.nodes and (unused := self.columns.unused()):
            names = ", ".join(f"{name!r:.60}" for name in unused)
            self.note(Note(f"these columns of the players are not used: {names}", "unused columns"))
        lines = [line for section in report.printed for line in terminal_lines(section)]
        if self._out is None:
            summary = summary_json(self._results(report))
        else:
            with working("writing the results"):
                files: dict[str, str | bytes] = {REPORT: self._page(report), **report.files}
                summary, kept = write_results(self._out, self._results(report), files)
            folder = self._out.folder
            moves = _moves_in_words(folder, kept)
            if self._files.as_json:
                for move in moves:
                    show(move, err=True)
            lines += ["", *moves, f"Wrote {', '.join(written)}, {SUMMARY} and {folder / REPORT}"]
        self._say(lines)
        if self._files.as_json:
            for line in summary.splitlines():
                show(line)

    def _settle_attention(self, options: AttentionOptions) -> AttentionSetting:
        """The players' attention. With --spending, it also decides the game."""
        if self.money is None:
            return self.given.attention(options)
        attention = self.given.attention(options, self.money.calibrated)
        with working("putting the game into money"):
            self.game, attention = self.money.game(attention, self.note)
        return attention

    def _open_fit(self, given: Path) -> FitFolder:
        if (folder := folder_of_fit(given)) != given:
            text = f"{given} holds other results, so the fit is the one kept in {folder}"
            self.note(Note(text, "kept fit"))
        fit = FitFolder(folder)
        if click.get_current_context().params.get("select", fit.select) != fit.select:
            text = f"the fit is of the {fit.select} equilibrium: see --select"
            self.note(Note(text, "other equilibrium", "caveat"))
        return fit

    def _results(self, report: Report) -> Results:
        about = {
            "command": self._command,
            "torchgne": __version__,
            "network": self._files.network.name,
            "players": self.game.num_players,
            "arcs": len(self.game.player),
            "features": list(features_of(self.game)),
            "spending": None if self.money is None else float(self.money.spending.sum()),
        }
        notes = store_notes(self._notes + self._python_warnings)
        return Results(about | report.summary | notes, report.tables)

    def _page(self, report: Report) -> str:
        notes, unused = self._notes + self._page_notes, list(self._unused)
        warned = [note for note in self._notes if note.severity == "warning"]
        inherited = [] if self.fit is None else [n for n in self.fit.notes if n not in notes]
        for note in inherited:
            if note.severity == "warning" and note.kind != "python warning":
                text = f"This rests on a doubtful fit: {first_sentence(note.text)}"
                warned.append(Note(text, "doubtful fit", "warning"))
        fallback = _ASSUMED_COST if self.assumes_cost else _TAKEN_AS_EXACT
        if self.money is None:
            doubts = main_doubts([*warned, *report.doubts, fallback])
        else:
            doubts = [*main_doubts([*warned, *report.doubts]), _FROM_SPENDING]
        # A Python warning may be about speed alone, so it takes the place of no other doubt.
        doubts += self._python_warnings
        # Whoever scanned for vulnerabilities will take it that they count.
        doubts += [shortened(n) for n in self._notes if n.kind == "unused vulnerabilities"]
        if self.coupling is None:
            unused += COST_OPTIONS
        elif self._is_calibrated:
            unused.append("scale")
        if self.game.signed:
            unused.append("negative")
        assumptions = [*notes, *(f"in the fit: {note}" for note in inherited)]
        ending = provenance.sections(self.game, self._inputs, assumptions, unused)
        title = f"{self._title}: {self._files.network.name}"
        return render(title, report.finding, doubts, [*report.body(), *ending])

    def _say(self, lines: Iterable[str]) -> None:
        if not self._files.as_json:
            for line in lines:
                show(line)


def _refuse_to_move(inputs: Iterable[Path], out: Destination, names: Sequence[str]) -> None:
    """Refuse a run that would move one of its inputs to make room for these results."""
    folder = out.folder.resolve()
    kept, replaced = Destination(folder, out.command, out.inputs).plan_room(names)
    for path in inputs:
        # The folders that it lies in count too, both as typed and after following links.
        places = [path, *path.absolute().parents, *path.resolve().parents]
        if any(_is_same(folder / name, at) for name in (*names, *kept, *replaced) for at in places):
            raise GameError(
                f"{path} is an input of this command, and would have to make room for the results "
                f"in {out.folder}. Give another folder as --out"
            )


def _is_same(first: Path, second: Path) -> bool:
    """Whether two paths lead to one file, which need not exist yet."""
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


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
