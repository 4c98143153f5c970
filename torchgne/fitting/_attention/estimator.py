"""The course of a fit, which depends on the kind of data that it has.

1. If exact attention explains the data and nothing is missing, the bounds on each level are the
   answer, and nothing is optimized. Investment alone takes this route if it can be inverted.
2. If it explains them but there are gaps, the likelihood is maximized to pick a level within the
   bounds. Should the temperature then stay high, the data were noisy after all.
3. Noisy data are fitted by maximizing the posterior, with intervals by Laplace's approximation.

Where the data cannot show a temperature or the size of an error, it is held, and a note says so.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._core import ConvergenceError, Game, GameError, Note, solve
from ...analysis import find_trap
from ...training._internal import Run
from .._notes import caveat, warning
from .._posterior.estimates import STATUSES
from .._posterior.parameters import INTERCEPT
from . import diagnostics, exact, inference
from .bounds import AlphaBounds
from .diagnostics import STAND_IN_TEMPERATURE, flat_influence
from .likelihood import Likelihood, log_likelihood
from .observations import Observations
from .result import Fit
from .scales import COLD
from .stages import FIRST_TEMPERATURE, Optimum, find_optimum
from .start import attention_behind, inverse_level
from .unknowns import Unknowns

_ASSUMED_ERROR = 0.05  # The relative error of investment, where the data cannot show it.
_NO_SPREAD = 1e-3  # A spread that holds the players' effects at zero.
_EXACT_DISPERSION = 0.02
"""A dispersion at which exact data outweigh the prior. The true 0 would stall the search."""
_CLEAR_LEAD = 3.0  # In log-likelihood: odds of 20 to 1.


@dataclass(frozen=True)
class Estimator:
    """A fit's checked arguments. The temperature, spread and noise are None if they are fitted."""

    game: Game
    """The game in the user's dtype. ``data.game`` is the same in working precision."""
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
    """Whether investment is held at that with no attention, as in one check of the folds."""

    def fit(self, run: Run) -> Fit:
        data, unknowns = self.data, self.unknowns
        free_levels = unknowns.has_player_effects and unknowns.module is None
        if not data.attention_count and self.temperature is None and free_levels:
            fit = replace(self, temperature=0.0).fit(run)
            text = (
                f"Investment alone cannot give both each player's {self._mode} and a temperature, "
                "so the temperature is held at 0."
            )
            fit.notes.append(caveat("assumed temperature", text))
            return fit
        m = data.m if data.attention_count else self._attention_from_investment()
        bounds = None if self.temperature or m is None else self._bounds(m)
        inverse = self._inverse(data.game, self.temperature or FIRST_TEMPERATURE)
        # With one investment for each player, an error cannot be told from the player's own effect.
        confounded = (
            not data.attention_count
            and data.investment_count <= data.game.num_players
            and unknowns.has_player_effects
            and self.investment_noise is None
        )
        if confounded and free_levels and m is None:
            fit = replace(self, investment_noise=_ASSUMED_ERROR)._by_likelihood(run, inverse, None)
            text = (
                f"Observed investment is assumed to have a relative error of {_ASSUMED_ERROR:g}: "
                "one value for each player cannot show it."
            )
            fit.notes.append(caveat("assumed error", text))
            return fit
        if confounded and not free_levels:
            fit = replace(self, spread=_NO_SPREAD)._by_likelihood(run, inverse, None)
            text = (
                f"The features are assumed to explain all of {self._mode}: one investment for each "
                "player cannot tell what they leave from an error of observation."
            )
            fit.notes.append(caveat("assumed spread", text))
            return fit
        if bounds is None or m is None or data.ranks.any(m.isnan()):
            return self._by_likelihood(run, inverse, bounds)
        return self._by_inversion(m, inverse, bounds)

    def _by_inversion(self, m: Tensor, inverse: Tensor, bounds: AlphaBounds) -> Fit:
        """The fit to exact attention ``m`` that has no gaps."""
        found = self._from_bounds(bounds, exact.centered(bounds, inverse.median().exp()))
        if not self.data.attention_count:
            found.notes.clear()
            text = "Investment is taken as exact; for intervals, give its error."
            found.drop_intervals(caveat("exact investment", text))
        fit = self._result(self.game, found)
        if self.data.ranks.any((fit.m - m).abs() > 0.01):
            fit.notes.append(self._other_equilibrium("the predicted attention differs from it"))
        return fit

    def predict(self, run: Run) -> Tensor:
        """The attention that a fit by likelihood predicts, with nothing else of its result."""
        inverse = self._inverse(self.data.game, self.temperature or FIRST_TEMPERATURE)
        optimum = self._optimum(run, inverse)
        if self.unknowns.fits_effort:
            return optimum.linearization.mean_attention(optimum.scales)
        return optimum.prediction.m

    @property
    def _mode(self) -> str:
        return self.unknowns.mode

    def _inverse(self, game: Game, temperature: float) -> Tensor:
        """The log levels that invert each player's own choice, which serve as a start."""
        return inverse_level(self.data, game, self._mode, temperature)

    def _by_likelihood(self, run: Run, inverse: Tensor, bounds: AlphaBounds | None) -> Fit:
        """The fit to noisy data; or, with ``bounds``, to exact attention that has gaps."""
        optimum, unknowns = self._optimum(run, inverse, bounds is not None), self.unknowns
        if bounds is None:
            found = inference.from_optimum(
                self.game, optimum, self.probability, self.intervals, self.temperature
            )
            found.notes += diagnostics.about_the_scales(optimum)
            found.notes += diagnostics.about_the_residuals(optimum)
        elif optimum.prediction.temperature > COLD:
            # Gaps in the data had hidden their noise.
            return self._by_likelihood(run, inverse, None)
        else:
            fitted = unknowns.groups.reduce(unknowns.log_level(optimum.x).exp(), "mean")
            guess = exact.refined(self.data, unknowns, fitted.clamp(*bounds), self.select)
            found = self._from_bounds(bounds, guess)
        if optimum.failure:
            text = f"the fit did not converge: {optimum.failure}."
            found.notes.append(warning("not converged", text))
        if self._mode == "alpha" and self._other_selection_fits_better(run, optimum, inverse):
            detail = f"select={self._other_selection!r} fits better"
            found.notes.append(self._other_equilibrium(detail))
        fit = self._result(unknowns.scenario(optimum.x, self.game).game, found)
        extras = self._trained_module(optimum.x)
        extras["_answer_weight"] = optimum.likelihood.answer_weight(optimum.scales)
        if unknowns.fits_effort:
            mean = optimum.linearization.mean_attention(optimum.scales)
            extras["_mean_m"] = mean.to(self.game.dtype)
        return replace(fit, converged=optimum.failure is None, steps=run.steps, **extras)

    def _result(self, game: Game, found: inference.Inference) -> Fit:
        data, unknowns, by_player = self.data, self.unknowns, found.by_player
        options: dict[str, Any] = {self._mode: found.level, "select": self.select}
        with data.ranks.sharing_errors():
            eq = solve(game, temperature=found.temperature, **options)
        fits_temperature = self.temperature is None and found.temperature > 0
        no_data = [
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
                *self._unused_options(),
                *diagnostics.investment_misfit(data, eq.u),
                *(diagnostics.across_the_jump(data, eq) if self._mode == "beta" else []),
            ],
            _rows=[(row.parameter, row.of, row.estimates.stored()) for row in found.rows],
            _no_data=torch.cat(no_data),
            _posterior=found.posterior,
        )

    def _unused_options(self) -> list[Note]:
        texts = []
        if self.spread is not None and not self.unknowns.has_player_effects:
            texts.append(f"spread has no effect: no player has their own {self._mode}.")
        if self.investment_noise is not None and not self.data.investment_count:
            texts.append("investment_noise has no effect: no investment is observed.")
        return [caveat("unused option", text) for text in texts]

    def _trained_module(self, x: Tensor) -> dict[str, Any]:
        """The fields of a ``Fit`` that predict a level from features.

        The offset is the constant that the module's output needs for a player of average size.
        """
        unknowns, parametrization = self.unknowns, self.unknowns.parametrization
        if unknowns.module is None:
            return {}
        parts, unit = parametrization.parts(x), parametrization.unit(x)
        _, mean, units = unknowns.features
        offset = unit * (x[INTERCEPT] if unknowns.has_player_effects else parts.own)
        if parametrization.anchor is not None:
            offset = offset + parametrization.anchor.mean()
        slopes = unit * parts.regression[: len(units)] / units
        model = unknowns.module.trained(slopes if unknowns.module.is_regression else parts.module)
        return {
            "model": model,
            "_offset": float(offset - slopes @ mean),
            "_feature_labels": unknowns.feature_labels,
        }

    def _attention_from_investment(self) -> Tensor | None:
        """The exact attention behind the observed investment, if that is exact and has one."""
        data = self.data
        if self.temperature != 0 or self.investment_noise or data.ranks.any(~data.u_seen):
            return None
        m = attention_behind(data.game, data.u, self._mode)
        if data.ranks.any(m is None) or m is None:
            return None
        return None if self._bounds(m) is None else m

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
        """The posterior's mode. ``explained`` says that exact attention explains the data."""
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
    def _other_selection(self) -> str:
        return "greatest" if self.select == "least" else "least"

    def _other_selection_fits_better(self, run: Run, optimum: Optimum, inverse: Tensor) -> bool:
        """Whether the data are clearly nearer to the equilibrium that ``select`` did not choose.

        That takes a second fit, which is made only if the game has several equilibria.
        """
        prediction = optimum.prediction
        game = prediction.game
        fitted = prediction.level
        temperature = prediction.temperature
        ranks, observed = self.data.ranks, self._inverse(game, float(temperature)).exp()
        try:
            with ranks.sharing_errors():
                prices = (fitted, observed, (fitted * observed).sqrt())
                traps = [find_trap(game, a, temperature=temperature, tol=1e-4) for a in prices]
            if not ranks.any(any(trap.exists.any() for trap in traps)):
                return False
            best = replace(self, select=self._other_selection, init=None)._optimum(run, inverse)
        except ConvergenceError:
            return False
        misfit = optimum.likelihood.misfit
        ours, theirs = (ranks.total(misfit(end.prediction, best.scales)) for end in (optimum, best))
        # Two fits of p unknowns differ by about sqrt(p) by chance.
        return theirs < ours - _CLEAR_LEAD - len(optimum.x) ** 0.5

    def _other_equilibrium(self, detail: str) -> Note:
        return warning(
            "other equilibrium",
            f"the observed state is an equilibrium other than the {self.select}; {detail}.",
        )
