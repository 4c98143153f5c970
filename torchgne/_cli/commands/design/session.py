"""What the ``design`` commands share: their options in the library's terms, and their ending."""

import os
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
from torch import Tensor

from ...._core import Equilibrium, Game, GameError, Note, as_number, check_count, check_seed
from ....analysis import attention_cost, attention_paid, true_cost
from ....design import Deal, Plan
from ....design._internal import FragileGainWarning, Margin, gains_by_scenario
from ...inputs.game import AttentionSetting
from ...inputs.money import spent_on
from ...options import DesignFlags, flag_of, keywords, was_typed
from ...report.content import Section
from ...report.equilibrium import EquilibriumReport
from ...report.text import some_names
from ...session import Session
from ...terminal import working
from .report import LISTED, DesignReport

if TYPE_CHECKING:
    from ....fitting import Draws

T = TypeVar("T")

_DRAWS_TO_REPORT_ON, _DRAWS_TO_DESIGN_FOR = 200, 32
# There are fewer draws if together they would have more players and arcs than this.
_MOST_ENTRIES, _FEWEST_DRAWS = 5e6, 10
_MOST_SHOWN = 50
_WORK_WITH_SIGNS = ("what-if", "key-players")
_DRAWS_NEED_A_FIT = (
    "draws need --fit, with no --alpha, --beta, --temperature or column of --nodes that replaces "
    "a part of it"
)


class DesignSession(Session):
    """One run of a ``design`` command. It checks the options before it reads the files.

    Attributes:
        counted: ``[N]``, the players whose gains and losses count.
        shown: how many players a table of the best funded lists.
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
            command if command == "what-if" else f"design {command}",
            title,
            options.files,
            writes,
            other_inputs,
            options.search,
            attention=options.attention,
        )
        self.options = options = self._with_defaults_for_money(options)
        if self.game.signed and command not in _WORK_WITH_SIGNS:
            raise GameError(
                f"design {command} cannot work with --signed; solve, what-if and design "
                "key-players can. For negative weights, see --negative drop and --negative abs"
            )
        if _asks_for_draws(options) and not self.given.is_as_fitted:
            raise GameError(_DRAWS_NEED_A_FIT)
        self.arguments = keywords(options.question) | keywords(options.search)
        for name, text in keywords(options.amounts).items():
            self.arguments[name] = self.columns.amount(text)
        if options.groups is not None:
            self.arguments["groups"] = self.columns.text(options.groups)
        if options.eligible is not None:
            self.arguments["eligible"] = self.columns.mask("--eligible", options.eligible)
        self.counted = [True] * self.game.num_players
        if options.beneficiaries:
            self.counted = self.columns.mask("--for", *options.beneficiaries)
            self.arguments["beneficiaries"] = self.counted
        self.shown = max(min(options.question.max_players or 0, _MOST_SHOWN), LISTED)
        if self.money is not None and self.spend != options.question.spend:
            raise GameError(
                "a larger budget of attention has no price in money. Give --alpha in place of "
                "--beta, or count the budget in neighbors with --spend linear"
            )

    @property
    def spend(self) -> Any:
        """What counts against the budget. More attention at no price is paid out as it is."""
        question = self.options.question
        is_in_kind = question.lever == "attention" and self.attention.alpha is None
        return "linear" if is_in_kind and question.spend == "payout" else question.spend

    def for_whom(self, preposition: str) -> str:
        """The end of a phrase that names the players of --for, as in " for app"; or nothing."""
        if not self.options.beneficiaries:
            return ""
        names = some_names(list(compress(self.game.labels, self.counted)))
        return f"{'' if preposition.startswith(',') else ' '}{preposition} {names}"

    def call(
        self,
        function: Callable[..., T],
        drawn: "Draws | None" = None,
        without: Collection[str] = (),
        game: Game | None = None,
        **more: Any,
    ) -> T:
        """Call the library on this game, ``drawn`` games or another, ``without`` some arguments."""
        attention = drawn or self.attention
        game = game or (self.game if drawn is None else drawn.game)
        arguments = {name: value for name, value in self.arguments.items() if name not in without}
        if attention.beta is not None:
            arguments["beta"] = attention.beta
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FragileGainWarning)  # The report says it.
            return function(
                game, attention.alpha, temperature=attention.temperature, **(arguments | more)
            )

    def gains(
        self,
        subsidy: Tensor,
        objective: str,
        draws: "Draws | None" = None,
        game: Game | None = None,
    ) -> Tensor:
        """What a subsidy gains in each draw, or in another game; NaN without an equilibrium."""
        games = draws or SimpleNamespace(game=game, **vars(self.attention))
        lever, whose = self.arguments["lever"], self.arguments.get("beneficiaries")
        return gains_by_scenario(games, subsidy, objective, lever, self._select, whose)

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
        if self.money is not None:
            columns |= self._money_columns(before, after)
        labels = {"player": pd.Series(self.game.labels, dtype=object)}
        return pd.DataFrame(labels | {name: values.numpy() for name, values in columns.items()})

    def equilibrium_under(
        self, result: Plan | Deal, attention: AttentionSetting
    ) -> EquilibriumReport:
        before = self.describe(result.before)
        game, eq = result.game, result.equilibrium
        return replace(before, game=game, eq=eq, attention=attention, before=before)

    def conclude(
        self, report: DesignReport, equilibrium: EquilibriumReport | None = None, title: str = ""
    ) -> None:
        """Add the equilibrium to the report under this title, and finish the session."""
        asked = keywords(self.options.question) | keywords(self.options.amounts)
        if self.options.beneficiaries:
            asked["beneficiaries"] = list(compress(self.game.labels, self.counted))
        summary = self.attention.summary() | {"plan": asked | report.summary}
        sentences = [*report.sentences, *report.details]
        tables = [Section(s.title, table=s.table) for s in report.sections if s.table is not None]
        if equilibrium is not None:
            with working("checking the result"):
                summary |= equilibrium.summary()
            report.tables |= equilibrium.tables()
            report.sections += equilibrium.sections(title)
            report.doubts[:0] = equilibrium.free_riding_doubts()
            report.doubts += equilibrium.attention_doubts()
            sentences += equilibrium.free_riding_doubts()
            sentences += filter(None, [equilibrium.advice])
        opening = [*report.finding, *(n for n in report.doubts if n.severity == "warning")]
        rest = [text for text in sentences if not any(text in other for other in opening)]
        report.printed = [Section(text=part) for part in (opening, rest) if part] + tables
        findings = [*report.verdict, *report.sentences]
        report.summary = summary | {"opening": opening, "findings": findings}
        self.finish(report)

    def _with_defaults_for_money(self, options: DesignFlags) -> DesignFlags:
        """With --spending, a budget is the money paid out and the aim is the net gain."""
        if self.money is None or options.question.spend is None:
            return options
        wanted = {"spend": "payout", "objective": "net" if options.question.objective else None}
        changes: dict[str, Any] = {
            name: value for name, value in wanted.items() if value and not was_typed(name)
        }
        if changes:
            self._unused += changes
            flags = " and ".join(f"--{name} {value}" for name, value in changes.items())
            self.note(Note(f"--spending brings {flags}", "defaults for money"))
        return replace(options, question=replace(options.question, **changes))

    def _money_columns(self, before: Equilibrium, after: Equilibrium) -> dict[str, Tensor]:
        """Each player's part of the net gain, in which a payout or a premium only moves money."""
        game, alpha, temperature = self.game, self.attention.alpha, self.attention.temperature
        old, new = (spent_on(game, eq.u) for eq in (before, after))
        gain = true_cost(game, before.u) - true_cost(game, after.u)
        columns = {"spending_before": old, "spending_after": new, "loss_avoided": gain + new - old}
        if alpha is not None:
            had, has = (attention_cost(game, eq.m, alpha, temperature) for eq in (before, after))
            gain = gain + had - has
        return columns | {"net_gain": gain}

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
        return draws if draws is None or self.money is None else self.money.draws(draws)


def _asks_for_draws(options: DesignFlags) -> bool:
    """Whether the user wants draws from a fit. With --likelihood, --draws has another use."""
    return (bool(options.draws) and options.amounts.likelihood is None) or options.against_draws


def _check(options: DesignFlags) -> None:
    """Refuse whatever can be refused before a file is read."""
    question, search = options.question, options.search
    check_seed(search.seed or 0)
    has_default_budget = question.budget is not None and not was_typed("budget")
    if options.files.spending is not None and has_default_budget:
        raise GameError("with --spending, give --budget: the most money to pay out")
    as_number("budget", question.budget or 0.0)
    if not Margin(question.margin or 0.0).size and question.margin_of in ("influence", "both"):
        raise GameError("--margin-of needs a --margin, such as 0.05")
    counts = {"starts": question.starts, "steps": search.steps, "count": question.count}
    counts["--max-players"] = question.max_players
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
