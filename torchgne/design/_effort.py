"""How hard a search tries by default, which depends on what one solve costs."""

from typing import NamedTuple

from .._core import check_count
from ..training._process_group import ProcessGroup
from ._setting import Setting


class Effort(NamedTuple):
    screened: int
    """Guesses that get one solve each."""
    starts: int
    """The best of them, from which it climbs."""
    warmths: tuple[float, ...]
    """The temperatures to anneal through."""
    precision: float
    """Of the objective, relative to what a simple plan gains."""
    steps: int


_BY_SIZE = {
    2e4: Effort(80, 4, (0.3, 0.1, 0.02), 1e-9, 200),
    3e5: Effort(12, 2, (0.2, 0.04), 1e-6, 60),
    float("inf"): Effort(2, 1, (0.1,), 1e-4, 20),
}


def effort(
    setting: Setting, ranks: ProcessGroup, starts: int | None, steps: int | None, solves: int = 1
) -> Effort:
    size = solves * sum(ranks.gather(setting.size))
    chosen = next(level for most, level in _BY_SIZE.items() if size <= most)
    for name, count in {"starts": starts, "steps": steps}.items():
        if count is not None:
            check_count(name, count)
    starts = starts or chosen.starts
    return chosen._replace(
        screened=chosen.screened * starts // chosen.starts,
        starts=starts,
        steps=steps or chosen.steps,
    )
