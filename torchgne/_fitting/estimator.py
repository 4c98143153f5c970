"""The course of a fit: which kind of data it has, and so which way it goes."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._analysis.traps import find_trap
from .._errors import ConvergenceError, GameError
from .._game.game import Game
from .._layer import solve
from .._training.loop import Run
from . import exact, findings
from .bounds import AlphaBounds
from .estimates import STATUSES
from .likelihood import Likelihood, log_likelihood
from .observations import Observations
from .prices import FEW, VAGUE, GroupPrices, ModulePrices, Prices
from .result import Fit
from .stages import FIRST_TEMPERATURE, Mode, find_mode
from .start import attention_behind, inverse_alpha
from .unknowns import LEVEL, Noise, Unknowns

WARNING = "Warning: "
_AS_GOOD_AS_EXACT = 0.05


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
        data, prices, notes = self.data, self.prices, list(self.data.notes)
        temperature, m = self.temperature, data.m if data.attention_count else None
        if m is None and temperature is None and prices.shrunk:
            temperature = 0.0
            notes.append("Investment alone cannot give a temperature, so attention is held exact.")
        noise_given = self.investment_noise is not None
        if m is None and temperature == 0 and not noise_given and not self.learn:
            m = self._attention_from_investment()
            if m is not None:
                notes.append("Investment is taken as exact; give investment_noise= if it is not.")
        bounds = None if temperature or m is None else self._bounds(m)
        inverse = inverse_alpha(data, temperature or FIRST_TEMPERATURE)
        unknowns = Unknowns(
            data.game, prices, "r" in self.learn, "influence" in self.learn, float(inverse.median())
        )
        likelihood = Likelihood(data, unknowns, self.method, self.select)
        mode, game = None, self.game
        if bounds is not None and m is not None and not data.team.any(m.isnan()):
            assert isinstance(prices, GroupPrices)
            found = findings.from_bounds(
                prices, bounds, exact.centered(bounds, inverse.median().exp())
            )
        else:
            mode = self._mode(run, likelihood, inverse, temperature, bounds is not None)
            found, game = self._findings(likelihood, mode, bounds), unknowns.apply(mode.x, game)
            if temperature is not None:
                found.temperature = temperature
            if mode.problem:
                notes.append(f"{WARNING}the fit did not converge: {mode.problem}.")
            if self._other_end_fits_better(run, likelihood, mode, inverse, temperature):
                notes.append(self._other_equilibrium(f"select={self._other_end!r} fits better"))
        with data.team.together():
            eq = solve(game, found.alpha, temperature=found.temperature, select=self.select)
        if mode is None and m is not None and data.team.any((eq.m - m).abs() > 0.01):
            notes.append(self._other_equilibrium("so the predicted attention differs from it"))
        errors = (data.u.log() - eq.u.log())[data.u_seen]
        typical = (data.team.total(errors**2) / max(data.investment_count, 1)) ** 0.5
        deviation = self.investment_noise or max(typical, 1e-4)
        by_player = found.by_player
        return Fit(
            alpha=found.alpha.to(game.dtype),
            low=by_player.low.to(game.dtype),
            high=by_player.high.to(game.dtype),
            std_error=by_player.std_error.to(game.dtype),
            status=[STATUSES[code] for code in by_player.status.tolist()],
            temperature=game.r.new_tensor(found.temperature),
            game=game,
            equilibrium=eq,
            log_likelihood=log_likelihood(data, eq.u, eq.m, deviation),
            observations=data.attention_count + data.investment_count,
            converged=mode is None or mode.problem is None,
            steps=run.steps,
            level=self.level,
            notes=found.notes + notes,
            model=prices.trained(unknowns.parts(mode.x).prices) if mode else None,
            _offset=float(mode.x[LEVEL]) if mode else 0.0,
            _rows=[(name, of, estimates._asdict()) for name, of, estimates in found.rows],
        )

    def _attention_from_investment(self) -> Tensor | None:
        data = self.data
        if data.team.any(~data.u_seen):
            return None
        m = attention_behind(data.game, data.u)
        return None if data.team.any(m is None) or m is None or self._bounds(m) is None else m

    def _bounds(self, m: Tensor) -> AlphaBounds | None:
        """The bounds on each group's price, if exact attention explains the data."""
        if self.learn or not isinstance(self.prices, GroupPrices):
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
        temperature: float | None,
        explained: bool = False,
    ) -> Mode:
        prices = self.prices
        large_module = isinstance(prices, ModulePrices) and prices.size > FEW
        noise = Noise(spread=1.0 if prices.shrunk or large_module else VAGUE)
        given = {"spread": self.spread, "investment": self.investment_noise}
        held = {name: value for name, value in given.items() if value is not None}
        if explained or temperature is not None:
            held["tilt"] = 0.0
        start = inverse if self.init is None else self.init.log()
        return find_mode(run, likelihood, start, temperature, noise, held)

    def _findings(
        self, likelihood: Likelihood, mode: Mode, bounds: AlphaBounds | None
    ) -> findings.Findings:
        if bounds is None or mode.prediction.temperature > _AS_GOOD_AS_EXACT:
            return findings.from_mode(likelihood, mode, self.level, self.intervals)
        assert isinstance(self.prices, GroupPrices)
        annealed = likelihood.unknowns.parts(mode.x).prices.exp()
        return findings.from_bounds(self.prices, bounds, annealed)

    @property
    def _other_end(self) -> str:
        return "greatest" if self.select == "least" else "least"

    def _other_end_fits_better(
        self, run: Run, likelihood: Likelihood, mode: Mode, inverse: Tensor, heat: float | None
    ) -> bool:
        """Fit again with the other selection, but only if the choice could matter."""
        game, fitted, temperature, *_ = mode.prediction
        team, other = self.data.team, replace(self, select=self._other_end, init=None)
        rival = Likelihood(self.data, likelihood.unknowns, self.method, other.select)
        observed = inverse_alpha(self.data, float(temperature)).exp()
        try:
            with team.together():
                prices = (fitted, observed, (fitted * observed).sqrt())
                traps = [find_trap(game, a, temperature=temperature, tol=1e-6) for a in prices]
            if not team.any(any(trap.exists.any() for trap in traps)):
                return False
            best = other._mode(run, rival, inverse, heat)
        except ConvergenceError:
            return False
        ours, theirs = (
            team.total(likelihood.misfit(end.prediction, best.noise)) for end in (mode, best)
        )
        return theirs < ours - 3 - len(mode.x) ** 0.5

    def _other_equilibrium(self, detail: str) -> str:
        return (
            f"{WARNING}the observed state is an equilibrium other than the {self.select}; {detail}."
        )
