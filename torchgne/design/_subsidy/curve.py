"""What each further unit of budget buys.

Each budget gets a design, which starts from those of its neighbors too. Where the gain rises
between two budgets, bisection tells a jump from a slope: halving an interval halves a smooth rise,
whereas a jump stays whole in one of the halves. A whole search just below each jump then checks
that no cheaper plan tips the network.
"""

from dataclasses import dataclass
from itertools import compress, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Game, GameError, Note, Values, as_tensor, check_range, readable
from ...training._internal import Run
from .._extrapolation import FAR, largest_growth
from .._objectives import Objective, in_words
from .._search import JUMP_SHARE, ROUGH, Trial, as_array, climb_from, ranked
from .plan import is_net_loss
from .planner import Planner, SubsidyOptions

if TYPE_CHECKING:
    import pandas as pd

_HALVINGS = 7  # A step is located to this power of one half of the gap between two budgets.
_SMALLEST_STEP = 0.1  # Steps below this share of the rise between two budgets are not sought.
_ALL_OF_IT = 0.99  # A plan that spends this share of its budget is not said to leave any.


class TippingPoint(NamedTuple):
    """A step in the budget curve.

    Attributes:
        budget: the least that was found to reach the top of the step.
        gain_below, gain: the best gain with slightly less, and with that budget.
    """

    budget: float
    gain_below: float
    gain: float


@dataclass(frozen=True, eq=False, repr=False)
class BudgetCurve:
    """The best gain found at each budget. ``gne.plot.budget_curve`` draws it.

    Attributes:
        budgets: ``[B]``, as given.
        gains: ``[B]``, over doing nothing; with a margin, the least within it. A larger budget
            never has a smaller one.
        spent, payouts, net_gains: ``[B]``, as in :class:`Account`.
        subsidies: ``[B, N]``.
        tipping_points: the steps up to the largest budget, the lowest first.
        objective: as given.
        beneficiaries: their labels, or None if everyone's gain counts.
        growth: ``[B]``, the largest factor by which each plan multiplies a player's investment.
            None in a curve that an earlier release stored.
    """

    budgets: Tensor
    gains: Tensor
    spent: Tensor
    payouts: Tensor
    net_gains: Tensor
    subsidies: Tensor
    tipping_points: list[TippingPoint]
    objective: str
    beneficiaries: list[Any] | None = None
    growth: Tensor | None = None

    def table(self) -> "pd.DataFrame":
        """A row for each budget, rising, with the gain per unit added since the row before."""
        import pandas as pd

        columns = {"budget": self.budgets, "spent": self.spent, "gain": self.gains}
        columns |= {"payout": self.payouts, "net_gain": self.net_gains}
        table = pd.DataFrame({name: as_array(values) for name, values in columns.items()})
        table = table.sort_values("budget", ignore_index=True)
        rise, more = (table[k] - table[k].shift(fill_value=0.0) for k in ("gain", "budget"))
        return table.assign(gain_per_unit=rise / more.where(more > 0))

    def verdict(self) -> str:
        """What the largest budget buys, and where the steps are."""
        return " ".join(curve_findings(self))

    def __repr__(self) -> str:
        return f"{self.table().to_string(index=False, float_format=readable)}\n{self.verdict()}"


def curve_findings(curve: BudgetCurve) -> list[Note]:
    """The sentences of ``curve.verdict()``."""
    top = int(curve.budgets.argmax())
    budget, gain, net = (
        readable(float(column[top])) for column in (curve.budgets, curve.gains, curve.net_gains)
    )
    text = (
        f"A budget of {budget} improves {in_words(curve.objective, curve.beneficiaries)} by {gain}"
    )
    if curve.objective != "net":
        text += f"; net of its payout, the gain in welfare is {net}"
    elif (spent := float(curve.spent[top])) < _ALL_OF_IT * curve.budgets[top]:
        text += f", spending only {readable(spent)}"
    notes = [Note(f"{text}.", "gain"), *_cautions(curve)]
    for point in curve.tipping_points:
        at, below, above = map(readable, point)
        text = f"At a budget of {at}, tipping lifts the gain from {below} to {above}."
        notes.append(Note(text, "tipping point"))
    if not curve.tipping_points:
        notes.append(Note("No tipping point was found up to there.", "no tipping point"))
    return notes


def _cautions(curve: BudgetCurve) -> list[Note]:
    """Sentences on the budgets whose plans lose money, or lead far from today's investment."""
    budgets, notes = curve.budgets.tolist(), []
    losing = list(map(is_net_loss, curve.net_gains.tolist(), curve.payouts.tolist()))
    if any(losing):
        text = (
            f"Doing nothing is better at {_named(budgets, losing)}, where the plan has a net loss."
        )
        notes.append(Note(text, "net loss", "caveat"))
    if curve.growth is not None and any(far := (curve.growth > FAR).tolist()):
        text = (
            f"At {_named(budgets, far)}, the plan more than triples a player's investment, so its "
            "gain is an extrapolation."
        )
        notes.append(Note(text, "extrapolation", "caveat"))
    return notes


def _named(budgets: list[float], chosen: list[bool]) -> str:
    """The chosen budgets, as in "budgets of 1, 2 and 4"."""
    *others, last = map(readable, sorted(set(compress(budgets, chosen))))
    return f"budgets of {', '.join(others)} and {last}" if others else f"a budget of {last}"


class _CurvePoint(NamedTuple):
    """A budget, and the best plan found for it."""

    budget: float
    trial: Trial


@torch.inference_mode(False)
def budget_curve(
    game: Game,
    alpha: Values | None = None,
    budgets: Values | None = None,
    objective: Objective = "welfare",
    spend: str = "quadratic",
    **options: Any,
) -> BudgetCurve:
    """The best gain at each of several budgets, and the budgets at which the network tips.

    Args:
        game, alpha, objective, spend: as in :func:`design_subsidy`.
        budgets: ``[B]``. Each takes a design of its own.
        **options: the keywords of :func:`design_subsidy`.

    Returns:
        The :class:`BudgetCurve`.

    Raises:
        GameError: if an argument is wrong, or a plan within a budget has unbounded gain.
        ConvergenceError: if the game has no equilibrium without a subsidy.

    Example:
        >>> import torchgne as gne
        >>> game = gne.Game.from_edges([0, 1], [2, 2], 0.5, cost=1.0)
        >>> curve = gne.design.budget_curve(game, beta=1, budgets=[0, 1, 2], spend="linear")
        >>> curve.gains.round(decimals=3).tolist()
        [0.0, 3.25, 8.0]
    """
    given = as_tensor("budgets", [] if budgets is None else budgets, torch.device("cpu")).detach()
    if given.dim() != 1 or not len(given):
        raise GameError(f"budgets must be a list of one or more, not of shape {list(given.shape)}")
    check_range("budgets", given, lambda _: "")
    asked = given.cpu().double().tolist()
    planner = Planner.of(game, alpha, 0.0, objective, spend, SubsidyOptions(**options))
    rising = sorted({0.0, *asked})
    with planner.start("budget curve", rising) as run, torch.no_grad():
        curve = _designs(run, planner, rising)
        steps = [s for pair in pairwise(curve) for s in _steps(run, planner, *pair)]
        # A plan serves every larger budget too, so each keeps the better of its own and the last.
        plans, last = {}, None
        for budget, trial in curve:
            plan = planner.with_budget(budget).delivered(trial.x)
            last = plans[budget] = max(
                filter(None, [last, plan]), key=lambda p: p.account.worst_gain
            )
    chosen, problem = [plans[budget] for budget in asked], planner.problem
    spent, payouts, _, net, gains = problem.tensor([plan.account for plan in chosen]).T
    subsidies = torch.stack([plan.subsidy for plan in chosen])
    deliver, goal = problem.setting.for_user, problem.goal
    columns = deliver([problem.tensor(asked), gains, spent, payouts, net, subsidies])
    before = problem.unsubsidized.u[0]
    growth = deliver(torch.stack([largest_growth(before, plan.equilibrium.u) for plan in chosen]))
    return BudgetCurve(*columns, steps, goal.name, goal.labels(game), growth)  # type: ignore[call-arg]


def _designs(run: Run, planner: Planner, budgets: list[float]) -> list[_CurvePoint]:
    """The best plan for each of these rising budgets.

    They are designed from the top down, each starting from the last. A second pass goes up again,
    so that what was found for a small budget serves the larger ones.
    """
    curve: list[_CurvePoint] = []
    for budget in reversed(budgets):
        known = [best.trial.x for best in curve[:1]]
        found = planner.with_budget(budget).best(run, f"{budget:g}", known)
        curve.insert(0, _CurvePoint(budget, found[0]))
    for k in range(2, len(curve)):
        curve[k] = _between(run, planner, curve[k].budget, curve[k - 1], curve[k])
    return curve


def _steps(run: Run, planner: Planner, low: _CurvePoint, high: _CurvePoint) -> list[TippingPoint]:
    """The jumps in the best gain between two budgets."""
    rise = high.trial.value - low.trial.value
    if not planner.problem.can_tip or rise <= ROUGH * high.trial.value:
        return []
    found, brackets = [], _bisected(run, planner, low, high, _SMALLEST_STEP * rise)
    while brackets:
        below, top = brackets.pop(0)
        # Climbs have followed one way of tipping. A whole search may find a cheaper one.
        known, name = [below.trial.x, top.trial.x], f"{below.budget:g}, below a step"
        best = ranked([below.trial, *planner.with_budget(below.budget).best(run, name, known)])[0]
        if best.value < (below.trial.value + top.trial.value) / 2:
            found.append(TippingPoint(top.budget, best.value, top.trial.value))
            low = top
        elif below.budget > low.budget:
            cheaper = _CurvePoint(below.budget, best)
            brackets[:0] = _bisected(run, planner, low, cheaper, _SMALLEST_STEP * rise)
    return found


def _bisected(
    run: Run, planner: Planner, low: _CurvePoint, high: _CurvePoint, least: float, depth: int = 0
) -> list[tuple[_CurvePoint, _CurvePoint]]:
    """Narrow brackets around each jump of at least this much, the lowest first."""
    if high.trial.value - low.trial.value < least:
        return []
    if depth == _HALVINGS:
        return [(low, high)]
    # The gain is smooth in the amounts, but rises like a square root in a quadratic spend.
    power = planner.problem.lever.power
    budget = ((low.budget ** (1 / power) + high.budget ** (1 / power)) / 2) ** power
    middle = _between(run, planner, budget, low, high)
    first, second = middle.trial.value - low.trial.value, high.trial.value - middle.trial.value
    # Two steps, one in each half, look as even as a slope. Only the next halving can tell.
    if depth and max(first, second) <= JUMP_SHARE * (first + second):
        return []
    halves = ((low, middle), (middle, high))
    return [found for half in halves for found in _bisected(run, planner, *half, least, depth + 1)]


def _between(
    run: Run, planner: Planner, budget: float, low: _CurvePoint, high: _CurvePoint
) -> _CurvePoint:
    """The best plan for this budget that the plans for its neighbors lead to."""
    problem = planner.with_budget(budget).whole_margin
    limits = planner.limits._replace(precision=max(planner.limits.precision, ROUGH))
    allocations = [problem.tensor(end.trial.x) for end in (low, high) if end.trial.x.any()]
    starts = [high.trial.x, *(as_array(problem.best_multiple(x)) for x in allocations)]
    known = [low.trial]
    if high.budget <= budget:
        known.append(high.trial)
    starts = list(np.unique(np.stack(starts), axis=0))
    found = climb_from(run, f"{budget:g}, between", problem, limits, starts, ranked(known))
    return _CurvePoint(budget, found[0])
