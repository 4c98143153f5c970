"""The course of a fit: which kind of data it has, and so which way it goes."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._core import ConvergenceError, Game, GameError, solve
from ..analysis._traps import find_trap
from ..training._loop import Run
from . import _exact as exact
from . import _findings as findings
from ._bounds import AlphaBounds
from ._estimates import STATUSES
from ._findings import WARNING
from ._likelihood import Likelihood, log_likelihood
from ._modules import ModulePrices
from ._observations import Observations
from ._prices import FEW, VAGUE, GroupPrices, Prices
from ._result import Fit
from ._stages import FIRST_TEMPERATURE, Mode, find_mode
from ._start import attention_behind, inverse_alpha
from ._unknowns import COLD, LEVEL, Noise, Unknowns

_ASSUMED_ERROR = 0.05
_EXACT_DISPERSION = 0.02
"""Lets exact data outweigh the prior. The true value, zero, would make the stages too stiff."""


@dataclass(frozen=True)
class Estimator:
    game: Game
    """As the user gave it. That of the data is in working precision."""
    data: Observations
    prices: Prices
    learn: frozenset[str]
    temperature: float | None
    spread: float | None
    investment_noise: float | None
    init: Tensor | None
    level: float
    method: str
    select: str
    intervals: bool

    def fit(self, run: Run) -> Fit:
        data, prices = self.data, self.prices
        if not data.attention_count and self.temperature is None and prices.shrunk:
            fit = replace(self, temperature=0.0).fit(run)
            fit.notes.append("Investment alone cannot give a temperature, so it is held at 0.")
            return fit
        m = data.m if data.attention_count else self._attention_from_investment()
        bounds = None if self.temperature or m is None else self._bounds(m)
        inverse = inverse_alpha(data, self.temperature or FIRST_TEMPERATURE)
        one_each = not data.attention_count and data.investment_count <= data.game.num_players
        if m is None and one_each and prices.shrunk and self.investment_noise is None:
            fit = replace(self, investment_noise=_ASSUMED_ERROR)._by_likelihood(run, inverse, None)
            fit.notes.append("That error is assumed: one value for each player cannot show it.")
            return fit
        if bounds is None or m is None or data.ranks.any(m.isnan()):
            return self._by_likelihood(run, inverse, bounds)
        assert isinstance(prices, GroupPrices)
        middle = exact.centered(bounds, inverse.median().exp())
        found = findings.from_bounds(prices, bounds, middle, self._doubtful)
        if not data.attention_count:
            found.notes.clear()
            found.drop_intervals("Investment is taken as exact; for intervals, give its error.")
        fit = self._result(self.game, found)
        if data.ranks.any((fit.m - m).abs() > 0.01):
            fit.notes.append(self._other_equilibrium("the predicted attention differs from it"))
        return fit

    def _by_likelihood(self, run: Run, inverse: Tensor, bounds: AlphaBounds | None) -> Fit:
        learns = ("r" in self.learn, "influence" in self.learn)
        unknowns = Unknowns(self.data.game, self.prices, *learns, float(inverse.median()))
        likelihood = Likelihood(self.data, unknowns, self.method, self.select)
        mode = self._mode(run, likelihood, inverse, explained=bounds is not None)
        if bounds is not None and mode.prediction.temperature > COLD:
            # Gaps in the data had hidden their noise.
            return self._by_likelihood(run, inverse, None)
        found = self._findings(likelihood, mode, bounds)
        if self.temperature is not None:
            found.temperature = self.temperature
        if mode.problem:
            found.notes.append(f"{WARNING}the fit did not converge: {mode.problem}.")
        if self._other_end_fits_better(run, likelihood, mode, inverse):
            found.notes.append(self._other_equilibrium(f"select={self._other_end!r} fits better"))
        model, offset = self.prices.trained(mode.x[LEVEL], unknowns.parts(mode.x).prices)
        return replace(
            self._result(unknowns.apply(mode.x, self.game), found),
            converged=mode.problem is None,
            steps=run.steps,
            model=model,
            _offset=offset,
        )

    def _result(self, game: Game, found: findings.Findings) -> Fit:
        data, by_player = self.data, found.by_player
        with data.ranks.sharing_errors():
            eq = solve(game, found.alpha, temperature=found.temperature, select=self.select)
        return Fit(
            alpha=found.alpha.to(game.dtype),
            low=by_player.low.to(game.dtype),
            high=by_player.high.to(game.dtype),
            std_error=by_player.std_error.to(game.dtype),
            status=[STATUSES[code] for code in by_player.status.tolist()],
            temperature=game.r.new_tensor(found.temperature),
            game=game,
            equilibrium=eq,
            log_likelihood=log_likelihood(data, eq.u, eq.m, self.investment_noise),
            observations=data.attention_count + data.investment_count,
            level=self.level,
            notes=data.notes
            + self.prices.notes()
            + found.notes
            + findings.investment_misfit(data, eq.u),
            _rows=[(name, of, estimates._asdict()) for name, of, estimates in found.rows],
        )

    def _attention_from_investment(self) -> Tensor | None:
        data = self.data
        if self.temperature != 0 or self.investment_noise or data.ranks.any(~data.u_seen):
            return None
        m = attention_behind(data.game, data.u)
        return None if data.ranks.any(m is None) or m is None or self._bounds(m) is None else m

    def _bounds(self, m: Tensor) -> AlphaBounds | None:
        """The bounds on each group's price, if exact attention explains the data."""
        if self.learn or not isinstance(self.prices, GroupPrices):
            return None
        if self.temperature is None and self.data.kind == "counts" and self.data.fractional:
            return None
        groups = self.prices.groups
        bounds = exact.group_bounds(self.game, m, self.data, groups)
        if bounds.explained.all():
            return bounds
        if self.temperature == 0 and self.data.attention_count:
            first = groups.names[int((~bounds.explained).nonzero()[0])]
            raise GameError(
                f"temperature=0 asks for exact attention, but no alpha explains that of {first!r}. "
                "Leave the temperature out, and it is fitted"
            )
        return None

    def _mode(
        self,
        run: Run,
        likelihood: Likelihood,
        inverse: Tensor,
        explained: bool = False,
    ) -> Mode:
        prices, temperature = self.prices, self.temperature
        large_module = isinstance(prices, ModulePrices) and prices.size > FEW
        noise = Noise(spread=1.0 if prices.shrunk or large_module else VAGUE)
        given = {"spread": self.spread, "investment": self.investment_noise}
        held = {name: value for name, value in given.items() if value is not None}
        if explained or temperature is not None:
            held["tilt"] = 0.0
        if explained:
            held["dispersion"] = _EXACT_DISPERSION
        start = inverse if self.init is None else self.init.log()
        return find_mode(run, likelihood, start, temperature, noise, held)

    def _findings(
        self, likelihood: Likelihood, mode: Mode, bounds: AlphaBounds | None
    ) -> findings.Findings:
        if bounds is None:
            return findings.from_mode(likelihood, mode, self.level, self.intervals)
        assert isinstance(self.prices, GroupPrices)
        annealed = likelihood.unknowns.parts(mode.x).prices.exp()
        guess = exact.polished(self.data, self.prices.groups, annealed.clamp(*bounds), self.select)
        return findings.from_bounds(self.prices, bounds, guess, self._doubtful)

    @property
    def _doubtful(self) -> bool:
        return self.temperature is None and exact.could_be_chance(self.data)

    @property
    def _other_end(self) -> str:
        return "greatest" if self.select == "least" else "least"

    def _other_end_fits_better(
        self, run: Run, likelihood: Likelihood, mode: Mode, inverse: Tensor
    ) -> bool:
        """Fit again with the other selection, but only if the choice could matter."""
        game, fitted, temperature, *_ = mode.prediction
        ranks, other = self.data.ranks, replace(self, select=self._other_end, init=None)
        rival = Likelihood(self.data, likelihood.unknowns, self.method, other.select)
        observed = inverse_alpha(self.data, float(temperature)).exp()
        try:
            with ranks.sharing_errors():
                prices = (fitted, observed, (fitted * observed).sqrt())
                traps = [find_trap(game, a, temperature=temperature, tol=1e-6) for a in prices]
            if not ranks.any(any(trap.exists.any() for trap in traps)):
                return False
            best = other._mode(run, rival, inverse)
        except ConvergenceError:
            return False
        ours, theirs = (
            ranks.total(likelihood.misfit(end.prediction, best.noise)) for end in (mode, best)
        )
        return theirs < ours - 3 - len(mode.x) ** 0.5

    def _other_equilibrium(self, detail: str) -> str:
        return (
            f"{WARNING}the observed state is an equilibrium other than the {self.select}; {detail}."
        )
