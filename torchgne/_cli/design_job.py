"""What the ``design`` commands share: their options in the library's terms, and their report."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from torch import Tensor

from .._core import Equilibrium, GameError, as_number, check_count, check_seed, readable
from ..analysis import attention_paid
from ..design import Deal, Plan, Sensitivity
from ..design._internal import Margin, central_interval, if_influence_is_weaker
from ..files import Results
from .design_words import largest
from .job import Attention, Job, working
from .outcome import Outcome
from .report import Drawing, Opening, Section, text_table

T = TypeVar("T")
LISTED = 10

# The options that go to the library under their own names. Amounts may name a column.
_PLAIN = (
    *("budget", "objective", "spend", "lever", "outside", "cvar", "margin", "margin_of", "count"),
    *("select", "method", "starts", "steps", "seed", "log_dir", "checkpoint"),
)
_AMOUNTS = (
    *("cap", "risk_aversion", "loss_std", "audit_std", "base_loss", "max_discount"),
    *("coverage", "discount", "premium"),
)
_NOT_STORED = ("select", "method", "steps", "seed", "log_dir", "checkpoint")
_ANSWERS = dict.fromkeys(("1", "1.0", "yes", "true"), True)
_ANSWERS |= dict.fromkeys(("0", "0.0", "no", "false"), False)

# To report on, and to design against. Fewer if they would have more players and arcs than this.
_DRAWS, _DESIGN_DRAWS, _FEWEST_DRAWS, _MOST_ENTRIES = 200, 32, 10, 5e6
_INTERVAL = 0.9


@dataclass
class Findings:
    """A command's results, for the terminal, the folder and the report."""

    opening: list[str]
    """Two or three plain sentences, with which the report starts."""
    sentences: list[str]
    """The finding and its caveats in full, for the terminal and the summary."""
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    caveat: str | None = None
    """The gravest doubt, in one plain sentence."""
    details: list[str] = field(default_factory=list)
    """Sentences that the terminal shows after the finding."""


class DesignJob:
    """Checks the options, then reads the files."""

    def __init__(self, command: str, given: dict[str, Any]) -> None:
        self.plain, texts = (_taken(given, names) for names in (_PLAIN, _AMOUNTS))
        columns = _taken(given, ("groups", "eligible"))
        scarcity = [given.pop(name) for name in ("alpha", "beta", "temperature")]
        self._draws, self.against_draws = (
            given.pop("draws", None),
            given.pop("against_draws", False),
        )
        self._as_fitted = given["fitted"] is not None and scarcity == [None] * 3
        self._check()
        self.job = job = Job(f"design {command}", **given)
        self.game, self.attention = job.game, job.attention(*scarcity)
        self.stored = {k: v for k, v in self.plain.items() if k not in _NOT_STORED} | texts
        self.options = self.plain | {name: self.amount(text) for name, text in texts.items()}
        self.options |= {name: self._column(name, column) for name, column in columns.items()}

    def amount(self, text: str, missing: float | None = None) -> Any:
        """A number, or the players' column of that name."""
        try:
            return float(text)
        except ValueError:
            return self.job.file.players.numbers(text, missing)

    def call(self, function: Callable[..., T], draws: Any = None, **changes: Any) -> T:
        """The function on this game, or on draws of it. None leaves an option out."""
        scarcity = {name: getattr(draws or self.attention, name) for name in vars(self.attention)}
        options = {k: v for k, v in (self.options | scarcity | changes).items() if v is not None}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The gain is fragile")  # The findings say it.
            return function((draws or self).game, options.pop("alpha", None), **options)

    def draws_to_design_for(self) -> Any:
        return self._sample(_DESIGN_DRAWS, 1) if self.against_draws else None

    def draws_to_report_on(self, solves: int = 1) -> Any:
        """Others than those designed for; None if there are none."""
        if not self._as_fitted or self._draws == 0:
            return None
        return self._sample(_DRAWS, 0, solves)

    def before_and_after(
        self, before: Equilibrium, after: Equilibrium, **terms: Tensor
    ) -> pd.DataFrame:
        columns = terms | {"u_before": before.u, "u_after": after.u}
        for name, eq in {"attention_before": before, "attention_after": after}.items():
            columns[name] = attention_paid(self.game, eq.m)
        labels = {"player": pd.Series(self.game.labels, dtype=object)}
        return pd.DataFrame(labels | {name: values.numpy() for name, values in columns.items()})

    def add_draws(self, findings: Findings, gains: Tensor, measure: str, **columns: Tensor) -> None:
        """The gain over draws from the fit, NaN where one has no equilibrium."""
        known, (low, high) = gains[gains.isfinite()], central_interval(gains, _INTERVAL)
        mean, failed = float(known.mean()), len(gains) - len(known)
        said = (
            f"Over {len(gains):,} draws from the fit's uncertainty, the {measure} is "
            f"{readable(mean)} on average, with a {_INTERVAL:.0%} interval from "
            f"{readable(low)} to {readable(high)}."
        )
        if failed:
            said = f"{said * bool(len(known))} {failed:,} draws have no equilibrium.".strip()
        findings.sentences.append(said)
        doubt = f"The fit's uncertainty hardly moves the {measure}"
        if len(set(ends := [readable(low), readable(high)])) > 1:
            between = f"between {' and '.join(ends)} ({_INTERVAL:.0%} interval)"
            doubt = f"The fit's uncertainty puts the {measure} {between}"
        if self.job.assumes("cost"):
            doubt += ", but the costs were assumed, and an error in them is not counted"
        if failed:
            doubt = f"In {failed:,} of {len(gains):,} draws from the fit there is no equilibrium"
        findings.caveat = findings.caveat or f"{doubt}."
        advice = "The design was made for other such draws."
        if not self.against_draws:
            advice = "To design for the mean over such draws, add --against-draws."
        findings.summary["draws"] = {
            "count": len(gains),
            "without_equilibrium": failed,
            "mean_gain": mean,
            "level": _INTERVAL,
            "interval": [low, high],
            "designed_against": self.against_draws,
        }
        findings.tables["draws.csv"] = pd.DataFrame({"gain": gains} | columns)
        figures = [drawing("gain_spread", known)] * bool(len(known))
        findings.sections.append(Section("The fit's uncertainty", [said, advice], figures))

    def outcome(self, result: Plan | Deal, attention: Attention) -> Outcome:
        """The equilibrium under a plan or a deal."""
        select = self.options["select"]
        before = Outcome(self.game, result.before, self.attention, select)
        return Outcome(result.game, result.equilibrium, attention, select, before)

    def finish(self, findings: Findings, outcome: Outcome | None, title: str = "") -> None:
        """Print the sentences and each section's table, and write everything."""
        summary = self.attention.summary() | {"plan": self.stored | findings.summary}
        tables, lines = findings.tables, [*findings.sentences, *findings.details]
        if outcome is not None:
            with working("checking the result"):
                summary |= outcome.summary()
            tables = tables | {"players.csv": outcome.players, "attention.csv": outcome.arcs()}
            lines += filter(None, [outcome.advice])
        for section in findings.sections:
            if section.table is not None:
                lines += ["", f"{section.title}:", *text_table(section.table)]

        def sections() -> list[Section]:
            return findings.sections + (outcome.sections(title) if outcome else [])

        results = Results(summary | {"findings": findings.sentences}, tables)
        caveat = findings.caveat or (outcome.caveat if outcome else None)
        self.job.finish(results, Opening(findings.opening, caveat), lines, sections)

    def _check(self) -> None:
        plain = self.plain
        check_seed(plain.get("seed", 0))
        as_number("budget", plain.get("budget", 0.0))
        if not Margin(plain.get("margin", 0.0)).size and plain.get("margin_of") in (
            "influence",
            "both",
        ):
            raise GameError("--margin-of needs a --margin, such as 0.05")
        for name in plain.keys() & {"starts", "steps", "count"}:
            check_count(name, plain[name])
        if self._draws is not None:
            check_count("draws", self._draws, least=int(self.against_draws))
        if (self._draws or self.against_draws) and not self._as_fitted:
            raise GameError("draws need --fit, with no --alpha, --beta or --temperature beside it")
        if "cvar" in plain and not self.against_draws:
            raise GameError("--cvar is a share of the draws, so it needs --against-draws")
        for name in plain.keys() & {"checkpoint", "log_dir"}:
            _check_writable(name, plain[name])

    def _column(self, option: str, name: str) -> list[Any]:
        cells = self.job.file.players.text(name)
        if option == "groups":
            return cells
        if odd := {cell.casefold() for cell in cells}.difference(_ANSWERS):
            raise GameError(f"--eligible needs a column of yes/no or 1/0, not {min(odd)!r:.40}")
        return [_ANSWERS[cell.casefold()] for cell in cells]

    def _sample(self, most: int, stream: int, solves: int = 1) -> Any:
        fitted = self.job.fitted
        assert fitted is not None
        entries = solves * (self.game.num_players + len(self.game.player))
        count = self._draws or min(most, max(int(_MOST_ENTRIES / entries), _FEWEST_DRAWS))
        with warnings.catch_warnings(record=True, category=UserWarning, action="always") as doubts:
            draws = fitted.draws(self.game, count, self.plain.get("seed", 0) ^ stream)
        self.job.note(*(text for d in doubts if (text := str(d.message)) not in self.job.notes))
        if draws is None and (self._draws or self.against_draws):
            raise GameError(fitted.why_no_draws)
        if draws is None:
            self.job.note(fitted.why_no_draws)
        return draws


def add_sensitivity(findings: Findings, sensitivity: Sensitivity | None) -> None:
    if sensitivity is None:
        return
    findings.caveat = findings.caveat or sensitivity.warning or if_influence_is_weaker(sensitivity)
    table = findings.tables["sensitivity.csv"] = sensitivity.table()
    findings.summary |= {"fragile": sensitivity.fragile, "sensitivity": table.to_dict("records")}
    rows = []
    for column in table.columns[2:]:
        for name, part in table.groupby("parameter", sort=False):
            cells = {f"{e:+.0%}": float(v) for e, v in zip(part.error, part[column], strict=True)}
            rows.append(
                {"result": column.replace("gain", sensitivity.measure), "error in": name} | cells
            )
    text = (
        "The design is held fixed, and its gain is over doing nothing in the same wrong game. "
        "An empty cell means that this game has no equilibrium."
    )
    said, figures = " ".join(sensitivity.sentences()), [drawing("sensitivity", sensitivity)]
    findings.sections.append(
        Section("If the game is a little off", [said, text], figures, pd.DataFrame(rows))
    )


def top_players(table: pd.DataFrame, by: str, *figures: Drawing) -> Section:
    top = largest(table, by).head(LISTED)
    return Section(f"The players with the largest {by}", (), figures, top if len(top) else None)


def drawing(name: str, *arguments: Any) -> Drawing:
    """A figure of ``torchgne.plot``, which is loaded only if there is a report."""
    return partial(_draw, name, *arguments)


def _draw(name: str, *arguments: Any, **axes: Any) -> None:
    from ..plot import _design

    getattr(_design, name)(*arguments, **axes)


def _taken(given: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := given.pop(name, None)) is not None}


def _check_writable(name: str, path: Path) -> None:
    flag, folder = f"--{name.replace('_', '-')}", path if name == "log_dir" else path.parent
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise GameError(f"{flag} cannot be written: {existing} is not a writable folder")
