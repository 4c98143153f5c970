"""The course of a fit: which kind of data it has, and so which way it goes."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._core import ConvergenceError, Game, GameError, Note, solve
from ..analysis._traps import find_trap
from ..training._internal import Run
from . import _diagnostics as diagnostics
from . import _exact as exact
from . import _inference as inference
from ._bounds import AlphaBounds
from ._diagnostics import STAND_IN_TEMPERATURE, flat_influence
from ._estimates import STATUSES
from ._likelihood import Likelihood, log_likelihood
from ._notes import caveat, warning
from ._observations import Observations
from ._parameters import INTERCEPT
from ._result import Fit
from ._scales import COLD
from ._stages import FIRST_TEMPERATURE, Optimum, find_optimum
from ._start import attention_behind, inverse_level
from ._unknowns import Unknowns

_ASSUMED_ERROR = 0.05
_NO_SPREAD = 1e-3
_EXACT_DISPERSION = 0.02
"""Lets exact data outweigh the prior. The true value, zero, would make the stages too stiff."""
_CLEAR_LEAD = 3.0  # In log-likelihood: odds of 20 to 1.


@dataclass(frozen=True)
class Estimator:
    game: Game
    """As the user gave it. That of the data is in working precision."""
    data: Observations
    unknowns: Unknowns
    temperature: float | None
    spread: float | None
    investment_noise: float | None
    init: Tensor | None
    probability: float
    method: str
    select: str
    intervals: bool
    game_off: bool = False

    def fit(self, run: Run) -> Fit:
        data = self.data
        free_levels = self.unknowns.shrunk and self.unknowns.module is None
        if not data.attention_count and self.temperature is None and free_levels:
            fit = replace(self, temperature=0.0).fit(run)
            fit.notes.append(
                caveat(
                    "assumed temperature",
                    "Investment alone cannot give a temperature, so it is held at 0.",
                )
            )
            return fit
        m = data.m if data.attention_count else self._attention_from_investment()
        bounds = None if self.temperature or m is None else self._bounds(m)
        inverse = self._inverse(data.game, self.temperature or FIRST_TEMPERATURE)
        one_each = not data.attention_count and data.investment_count <= data.game.num_players
        if m is None and one_each and free_levels and self.investment_noise is None:
            fit = replace(self, investment_noise=_ASSUMED_ERROR)._by_likelihood(run, inverse, None)
            fit.notes.append(
                caveat(
                    "assumed error",
                    "That error is assumed: one value for each player cannot show it.",
                )
            )
            return fit
        if one_each and self.unknowns.shrunk and self.unknowns.module and not self.investment_noise:
            fit = replace(self, spread=_NO_SPREAD)._by_likelihood(run, inverse, None)
            fit.notes.append(
                caveat(
                    "no residuals",
                    "One value for each player cannot tell a residual from that error.",
                )
            )
            return fit
        if bounds is None or m is None or data.ranks.any(m.isnan()):
            return self._by_likelihood(run, inverse, bounds)
        found = self._from_bounds(bounds, exact.centered(bounds, inverse.median().exp()))
        if not data.attention_count:
            found.notes.clear()
            found.drop_intervals(
                caveat(
                    "exact investment",
                    "Investment is taken as exact; for intervals, give its error.",
                )
            )
        fit = self._result(self.game, found)
        if data.ranks.any((fit.m - m).abs() > 0.01):
            fit.notes.append(self._other_equilibrium("the predicted attention differs from it"))
        return fit

    def predict(self, run: Run) -> Tensor:
        """The attention that a fit by likelihood predicts, with nothing else of its result."""
        inverse = self._inverse(self.data.game, self.temperature or FIRST_TEMPERATURE)
        optimum = self._optimum(run, inverse)
        averaged = self.unknowns.fits_effort
        return optimum.linear.mean_attention(optimum.scales) if averaged else optimum.prediction.m

    @property
    def _mode(self) -> str:
        return self.unknowns.form.mode

    def _inverse(self, game: Game, temperature: float) -> Tensor:
        return inverse_level(self.data, game, self._mode, temperature)

    def _by_likelihood(self, run: Run, inverse: Tensor, bounds: AlphaBounds | None) -> Fit:
        optimum, unknowns = self._optimum(run, inverse, bounds is not None), self.unknowns
        if bounds is None:
            settings = (self.probability, self.intervals, self.temperature)
            found = inference.from_optimum(self.game, optimum, *settings)
            found.notes += diagnostics.about_the_residuals(optimum)
        elif optimum.prediction.temperature > COLD:
            # Gaps in the data had hidden their noise.
            return self._by_likelihood(run, inverse, None)
        else:
            annealed = unknowns.groups.reduce(unknowns.log_level(optimum.x).exp(), "mean")
            guess = exact.polished(self.data, unknowns, annealed.clamp(*bounds), self.select)
            found = self._from_bounds(bounds, guess)
        if optimum.problem:
            found.notes.append(
                warning("not converged", f"the fit did not converge: {optimum.problem}.")
            )
        if self._mode == "alpha" and self._other_end_fits_better(run, optimum, inverse):
            found.notes.append(self._other_equilibrium(f"select={self._other_end!r} fits better"))
        fit = self._result(unknowns.scenario(optimum.x, self.game).game, found)
        extras = self._trained_module(optimum.x)
        extras["_answer_weight"] = optimum.linear.likelihood.answer_weight(optimum.scales)
        if unknowns.fits_effort:
            extras["_mean_m"] = optimum.linear.mean_attention(optimum.scales).to(self.game.dtype)
        return replace(fit, converged=optimum.problem is None, steps=run.steps, **extras)

    def _result(self, game: Game, found: inference.Inference) -> Fit:
        data, unknowns, by_player = self.data, self.unknowns, found.by_player
        options: dict[str, Any] = {self._mode: found.level, "select": self.select}
        with data.ranks.sharing_errors():
            eq = solve(game, temperature=found.temperature, **options)
        fits_temperature = self.temperature is None and found.temperature > 0
        hidden = [
            torch.as_tensor(row.no_data, device="cpu").expand(len(row.of)) for row in found.rows
        ]
        return Fit(
            **{"alpha": None, "beta": None, self._mode: found.level.to(game.dtype)},  # type: ignore[arg-type]
            low=by_player.low.to(game.dtype),
            high=by_player.high.to(game.dtype),
            std_error=by_player.std_error.to(game.dtype),
            status=[STATUSES[code] for code in by_player.status.tolist()],
            temperature=game.r.new_tensor(found.temperature),
            game=game,
            equilibrium=eq,
            log_likelihood=log_likelihood(data, eq.u, eq.m, self.investment_noise),
            observations=data.attention_count + data.investment_count,
            level=self.probability,
            notes=[
                *diagnostics.about_the_data(data, unknowns, fits_temperature),
                *([] if unknowns.module is None else unknowns.module.notes()),
                *found.notes,
                *diagnostics.investment_misfit(data, eq.u),
            ],
            _rows=[(row.parameter, row.of, row.estimates.stored()) for row in found.rows],
            _no_data=torch.cat(hidden),
            _posterior=found.posterior,
        )

    def _trained_module(self, x: Tensor) -> dict[str, Any]:
        """The module, and the constant that its output needs for a player of average size."""
        unknowns, form = self.unknowns, self.unknowns.form
        if unknowns.module is None:
            return {}
        parts, unit, (_, mean, units) = form.parts(x), form.unit(x), unknowns.features
        offset = unit * (x[INTERCEPT] if unknowns.shrunk else parts.own)
        offset = offset + (0.0 if form.anchor is None else form.anchor.mean())
        slopes = unit * parts.regression[: len(units)] / units
        model = unknowns.module.trained(slopes if unknowns.module.linear else parts.module)
        return {"model": model, "_offset": float(offset - slopes @ mean)}

    def _attention_from_investment(self) -> Tensor | None:
        data = self.data
        if self.temperature != 0 or self.investment_noise or data.ranks.any(~data.u_seen):
            return None
        m = attention_behind(data.game, data.u, self._mode)
        return None if data.ranks.any(m is None) or m is None or self._bounds(m) is None else m

    def _bounds(self, m: Tensor) -> AlphaBounds | None:
        """The bounds on each group's level, if exact attention explains the data."""
        unknowns = self.unknowns
        if unknowns.learn or unknowns.fits_effort or unknowns.module is not None:
            return None
        if self.temperature is None and self.data.kind == "counts" and self.data.fractional:
            return None
        bounds = exact.group_bounds(self.game, m, self.data, unknowns)
        if (explained := bounds.explained & bounds.low.isfinite()).all():
            return bounds
        if self.temperature == 0 and self.data.attention_count:
            first = unknowns.groups.names[int((~explained).nonzero()[0])]
            raise GameError(
                f"temperature=0 asks for exact attention, but no {self._mode} explains that of "
                f"{first!r}. Leave the temperature out, and it is fitted"
            )
        return None

    def _from_bounds(self, bounds: AlphaBounds, guess: Tensor) -> inference.Inference:
        doubtful = self.temperature is None and exact.could_be_chance(self.data)
        return inference.from_bounds(self.game, self.unknowns, bounds, guess, doubtful)

    def _optimum(self, run: Run, inverse: Tensor, explained: bool = False) -> Optimum:
        temperature = self.temperature
        if temperature is None and self.unknowns.fits_effort and flat_influence(self.data):
            # Every temperature then predicts alike, and chance would pick an extreme one.
            temperature = STAND_IN_TEMPERATURE
        given = {"spread": self.spread, "investment": self.investment_noise}
        held = {name: value for name, value in given.items() if value is not None}
        if explained or temperature is not None:
            held["adjustment"] = 0.0
        if explained:
            held |= {"dispersion": _EXACT_DISPERSION, "design_effect": 1.0}
        start = inverse if self.init is None else self.init.log().expand_as(inverse)
        likelihood = Likelihood(self.data, self.unknowns, self.method, self.select, self.game_off)
        return find_optimum(run, likelihood, start, temperature, held)

    @property
    def _other_end(self) -> str:
        return "greatest" if self.select == "least" else "least"

    def _other_end_fits_better(self, run: Run, optimum: Optimum, inverse: Tensor) -> bool:
        """Fit again with the other selection, but only if the choice could matter."""
        game, _, fitted, temperature, *_ = optimum.prediction
        ranks, observed = self.data.ranks, self._inverse(game, float(temperature)).exp()
        try:
            with ranks.sharing_errors():
                prices = (fitted, observed, (fitted * observed).sqrt())
                traps = [find_trap(game, a, temperature=temperature, tol=1e-4) for a in prices]
            if not ranks.any(any(trap.exists.any() for trap in traps)):
                return False
            best = replace(self, select=self._other_end, init=None)._optimum(run, inverse)
        except ConvergenceError:
            return False
        misfit = optimum.linear.likelihood.misfit
        ours, theirs = (ranks.total(misfit(end.prediction, best.scales)) for end in (optimum, best))
        # Two fits of p unknowns differ by about sqrt(p) by chance.
        return theirs < ours - _CLEAR_LEAD - len(optimum.x) ** 0.5

    def _other_equilibrium(self, detail: str) -> Note:
        return warning(
            "other equilibrium",
            f"the observed state is an equilibrium other than the {self.select}; {detail}.",
        )
