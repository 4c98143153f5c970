"""What the ``design`` commands share: their options in the library's terms, and their ending."""

import os
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
from torch import Tensor

from ...._core import Equilibrium, GameError, Note, as_number, check_count, check_seed
from ....analysis import attention_paid
from ....design import Deal, Plan
from ....design._internal import FragileGainWarning, Margin
from ...inputs.game import AttentionSetting
from ...options import DesignFlags, flag_of, keywords
from ...report.content import Section
from ...report.equilibrium import EquilibriumReport
from ...session import Session
from ...terminal import working
from .report import DesignReport

if TYPE_CHECKING:
    from ....fitting import Draws

T = TypeVar("T")

_DRAWS_TO_REPORT_ON, _DRAWS_TO_DESIGN_FOR = 200, 32
# There are fewer draws if together they would have more players and arcs than this.
_MOST_ENTRIES, _FEWEST_DRAWS = 5e6, 10
_DRAWS_NEED_A_FIT = (
    "draws need --fit, with no --alpha, --beta, --temperature or column of --nodes that replaces "
    "a part of it"
)


class DesignSession(Session):
    """One run of a ``design`` command. It checks the options before it reads the files.

    Attributes:
        attention: how scarce attention is without the design.
        arguments: the keywords for the library, with the values of each column that a flag names.
    """

    def __init__(
        self,
        command: str,
        title: str,
        options: DesignFlags,
        writes: Collection[str],
        other_inputs: Sequence[Path] = (),
    ) -> None:
        _check(options)
        super().__init__(
            f"design {command}", title, options.files, writes, other_inputs, options.search
        )
        self.options, self.attention = options, self.given.attention(options.attention)
        if _asks_for_draws(options) and not self.given.is_as_fitted:
            raise GameError(_DRAWS_NEED_A_FIT)
        self.arguments = keywords(options.question) | keywords(options.search)
        for name, text in keywords(options.amounts).items():
            self.arguments[name] = self.columns.amount(text)
        if options.groups is not None:
            self.arguments["groups"] = self.columns.text(options.groups)
        if options.eligible is not None:
            self.arguments["eligible"] = self.columns.mask("--eligible", options.eligible)

    def call(
        self,
        function: Callable[..., T],
        draws: "Draws | None" = None,
        without: Collection[str] = (),
        **more: Any,
    ) -> T:
        """Call the library on this game or on draws of it, ``without`` some of the arguments."""
        game, attention = (self.game, self.attention) if draws is None else (draws.game, draws)
        arguments = {name: value for name, value in self.arguments.items() if name not in without}
        if attention.beta is not None:
            arguments["beta"] = attention.beta
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FragileGainWarning)  # The report says it.
            return function(
                game, attention.alpha, temperature=attention.temperature, **(arguments | more)
            )

    def draws_to_design_for(self) -> "Draws | None":
        """Games from the fit's uncertainty, with --against-draws."""
        return self._draw(_DRAWS_TO_DESIGN_FOR, stream=1) if self.options.against_draws else None

    def draws_to_report_on(self, solves_per_draw: int = 1) -> "Draws | None":
        """Other such games than those designed for, if there is a fit to draw them from."""
        if not self.given.is_as_fitted or self.options.draws == 0:
            return None
        return self._draw(_DRAWS_TO_REPORT_ON, stream=0, solves_per_draw=solves_per_draw)

    def before_and_after(
        self, before: Equilibrium, after: Equilibrium, **terms: Tensor
    ) -> pd.DataFrame:
        """A row for each player: the terms of the design, and what they do without and with it."""
        columns = terms | {
            "u_before": before.u,
            "u_after": after.u,
            "attention_before": attention_paid(self.game, before.m),
            "attention_after": attention_paid(self.game, after.m),
        }
        labels = {"player": pd.Series(self.game.labels, dtype=object)}
        return pd.DataFrame(labels | {name: values.numpy() for name, values in columns.items()})

    def equilibrium_under(
        self, result: Plan | Deal, attention: AttentionSetting
    ) -> EquilibriumReport:
        select = self.arguments["select"]
        before = EquilibriumReport(self.game, result.before, self.attention, select)
        return EquilibriumReport(result.game, result.equilibrium, attention, select, before)

    def conclude(
        self, report: DesignReport, equilibrium: EquilibriumReport | None = None, title: str = ""
    ) -> None:
        """Add the equilibrium to the report under this title, and finish the session."""
        asked = keywords(self.options.question) | keywords(self.options.amounts)
        summary = self.attention.summary() | {"plan": asked | report.summary}
        sentences = [*report.sentences, *report.details]
        tables = [Section(s.title, table=s.table) for s in report.sections if s.table is not None]
        if equilibrium is not None:
            with working("checking the result"):
                summary |= equilibrium.summary()
            report.tables |= equilibrium.tables()
            report.sections += equilibrium.sections(title)
            report.doubts += equilibrium.attention_doubts()
            sentences += filter(None, [equilibrium.advice])
        report.printed = [Section(text=sentences), *tables]
        report.summary = summary | {"findings": report.sentences}
        self.finish(report)

    def _draw(self, most: int, stream: int, solves_per_draw: int = 1) -> "Draws | None":
        """Up to ``most`` draws, unless --draws says how many. Each stream gives other ones."""
        assert self.fit is not None
        entries = solves_per_draw * (self.game.num_players + len(self.game.player))
        count = self.options.draws or min(most, max(int(_MOST_ENTRIES / entries), _FEWEST_DRAWS))
        with warnings.catch_warnings(record=True, category=UserWarning, action="always") as raised:
            draws = self.fit.draws(self.game, count, (self.options.search.seed or 0) ^ stream)
        self.note(*(Note(str(each.message), "doubtful draws", "caveat") for each in raised))
        if draws is None:
            text = (
                f"The fit in {self.fit.folder} does not hold its uncertainty: it is from an "
                "earlier release, or posterior.pt is gone. Fit again to get it."
            )
            if _asks_for_draws(self.options):
                raise GameError(text)
            self.note(Note(text, "no draws", "caveat"))
        return draws


def _asks_for_draws(options: DesignFlags) -> bool:
    return bool(options.draws) or options.against_draws


def _check(options: DesignFlags) -> None:
    """Refuse whatever can be refused before a file is read."""
    question, search = options.question, options.search
    check_seed(search.seed or 0)
    as_number("budget", question.budget or 0.0)
    if not Margin(question.margin or 0.0).size and question.margin_of in ("influence", "both"):
        raise GameError("--margin-of needs a --margin, such as 0.05")
    counts = {"starts": question.starts, "steps": search.steps, "count": question.count}
    for name, count in counts.items():
        if count is not None:
            check_count(name, count)
    if options.draws is not None:
        check_count("draws", options.draws, least=int(options.against_draws))
    if _asks_for_draws(options) and (options.files.fitted is None or keywords(options.attention)):
        raise GameError(_DRAWS_NEED_A_FIT)
    if question.cvar is not None and not options.against_draws:
        raise GameError("--cvar is a share of the draws, so it needs --against-draws")
    if search.log_dir is not None:
        _check_writable("log_dir", search.log_dir)
    if search.checkpoint is not None:
        _check_writable("checkpoint", search.checkpoint.parent)


def _check_writable(option: str, folder: Path) -> None:
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise GameError(f"{flag_of(option)} cannot be written: {existing} is not a writable folder")
