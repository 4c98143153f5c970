"""The keyword arguments of ``fit_alpha``, which ``fit_beta`` and ``cross_validate`` take too."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor, nn

from ..._core import Values, check_choice
from ...training._internal import Location


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The options as the user gave them, not yet checked. ``fit_alpha`` documents each."""

    u: Values | None = None
    trials: Values | None = None
    shared: bool = False
    groups: Iterable[Hashable] | Tensor | None = None
    model: nn.Module | None = None
    features: Values | None = None
    pair_features: Values | None = None
    temperature: float | None = None
    learn: str | Collection[str] = ()
    spread: float | None = None
    investment_noise: float | None = None
    init: Values | None = None
    level: float = 0.95
    intervals: bool = True
    method: str = "implicit"
    select: str = "least"
    steps: int = 300
    seed: int = 0
    log_dir: Location = None
    checkpoint: Location = None
    progress: bool | None = None
    distributed: bool = False

    @classmethod
    def from_keywords(cls, caller: str, keywords: dict[str, Any]) -> "FitOptions":
        """The options of a function that takes ``**options``, which an error then names."""
        if unknown := keywords.keys() - {field.name for field in fields(cls)}:
            raise TypeError(f"{caller}() got an unexpected keyword argument {min(unknown)!r}")
        return cls(**keywords)

    def learned(self) -> frozenset[str]:
        """``learn`` as a checked set of names."""
        names = frozenset([self.learn] if isinstance(self.learn, str) else self.learn or ())
        for name in names:
            check_choice("learn", name, ("r", "influence", "effort"))
        return names
