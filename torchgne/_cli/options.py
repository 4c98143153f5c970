"""What the user typed, as dataclasses. Each field holds the flag of the same name in ``flags``."""

from dataclasses import asdict, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

T = TypeVar("T")

FORMATS = (
    *("edges", "matrix", "graphml", "gexf", "gml", "pajek", "mtx", "json", "zeek", "dl", "dot"),
    *("gdf", "tgf", "sif", "adjlist", "arrows", "networkx"),
)
"""The formats that ``files`` reads, spelled out so that --help need not load that package."""


@dataclass(frozen=True)
class ReadingOptions:
    """The keywords of ``files.read_network``. A fit stores them, to know its network again."""

    undirected: bool = False
    reverse: bool = False
    negative: str = "refuse"
    player: str | None = None
    neighbor: str | None = None
    weight: str | None = None
    effort: str | None = None
    coupling: float = 0.5
    scale: str = "max"
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    comments: bool | None = None
    sheet: str | None = None
    member: str | None = None
    relation: str | None = None
    lower: str | None = None
    upper: str | None = None
    default: str | None = None
    signed: bool = False


@dataclass(frozen=True)
class FileOptions:
    """The files that a command reads, and where its results go."""

    network: Path
    nodes: tuple[Path, ...]
    reading: ReadingOptions
    out: Path | None
    as_json: bool
    fitted: Path | None = None
    spending: str | None = None


@dataclass(frozen=True)
class AttentionOptions:
    """How scarce attention is. What is None comes from the players' columns, or from a fit."""

    alpha: float | None
    beta: float | None
    temperature: float | None


@dataclass(frozen=True)
class SearchOptions:
    """How a fit or a design solves and optimizes. A flag that the command lacks is None."""

    select: str | None = None
    method: str | None = None
    steps: int | None = None
    seed: int | None = None
    log_dir: Path | None = None
    checkpoint: Path | None = None


@dataclass(frozen=True)
class SolveFlags:
    """The options of ``torchgne solve``."""

    files: FileOptions
    attention: AttentionOptions
    select: str
    method: str
    tol: float | None
    max_iter: int | None


@dataclass(frozen=True)
class FitFlags:
    """The options of ``torchgne fit``."""

    files: FileOptions
    search: SearchOptions
    mode: str
    attention: Path | None
    unlisted: str
    attention_player: str | None
    attention_neighbor: str | None
    attention_column: str | None
    investment: str | None
    investment_noise: float | None
    cv: int | None
    shared: bool
    groups: str | None
    features: tuple[str, ...]
    pair_features: tuple[str, ...]
    learn: tuple[str, ...]
    temperature: float | None
    alpha: float | None
    row_standardize: bool
    lag: bool
    clusters: str | None
    shared_budget: bool


@dataclass(frozen=True)
class QuestionOptions:
    """What a design is asked. These go to the library as they are, and into the summary."""

    budget: float | None = None
    objective: str | None = None
    spend: str | None = None
    lever: str | None = None
    outside: str | None = None
    cvar: float | None = None
    margin: float | None = None
    margin_of: str | None = None
    count: int | None = None
    max_players: int | None = None
    starts: int | None = None


@dataclass(frozen=True)
class AmountOptions:
    """Arguments of a design that are a number, or the name of a column of the players."""

    cap: str | None = None
    risk_aversion: str | None = None
    loss_std: str | None = None
    audit_std: str | None = None
    base_loss: str | None = None
    max_discount: str | None = None
    coverage: str | None = None
    discount: str | None = None
    premium: str | None = None
    likelihood: str | None = None


@dataclass(frozen=True)
class ChangeOptions:
    """The changes that ``what-if`` is asked about, as they were typed."""

    compromise: tuple[str, ...] = ()
    remove: tuple[str, ...] = ()
    mandate: tuple[str, ...] = ()
    effort_factor: float | None = None


@dataclass(frozen=True)
class DesignFlags:
    """The options of ``what-if`` or a ``design`` command. A flag that it lacks has its default."""

    files: FileOptions
    attention: AttentionOptions
    search: SearchOptions
    question: QuestionOptions
    amounts: AmountOptions
    groups: str | None = None
    eligible: str | None = None
    draws: int | None = None
    against_draws: bool = False
    subsidy: str | None = None
    budgets: str | None = None
    beneficiaries: tuple[str, ...] = ()
    changes: ChangeOptions = ChangeOptions()


def gather(options_class: type[T], flags: dict[str, Any]) -> T:
    """Sort the flags into this dataclass and those inside it. Every flag must have a field."""
    left = dict(flags)

    def build(cls: Any) -> Any:
        values = {}
        for field in fields(cls):
            if is_dataclass(field.type):
                values[field.name] = build(field.type)
            elif field.name in left:
                values[field.name] = left.pop(field.name)
        return cls(**values)

    options = build(options_class)
    if left:
        raise TypeError(f"{options_class.__name__} has no field for {', '.join(left)}")
    return options


def keywords(options: Any) -> dict[str, Any]:
    """The fields of a dataclass that are set, as keyword arguments."""
    return {name: value for name, value in asdict(options).items() if value is not None}


def was_typed(name: str) -> bool:
    """Whether the running command got this option from its user, and not by default."""
    source = click.get_current_context().get_parameter_source(name)
    return source not in (None, ParameterSource.DEFAULT)


def flag_of(name: str) -> str:
    """How the running command spells this option, such as "--feature" for "features"."""
    options = click.get_current_context().command.params
    return next(option.opts[0] for option in options if option.name == name)
