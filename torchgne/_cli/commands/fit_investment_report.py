"""What ``torchgne fit --mode investment`` prints and writes."""

from dataclasses import asdict, replace

import pandas as pd

from ..._core import Game, graph_of, solve
from ...fitting import InvestmentFit
from ..inputs.game import AttentionSetting
from ..options import FitFlags
from ..report.content import Report, Section, as_notes
from ..report.equilibrium import EquilibriumReport
from ..report.text import cell
from ..session import Session
from .fit_report import finish, fitted_tables, selected


def report_investment(
    session: Session, options: FitFlags, found: InvestmentFit, given: Game
) -> None:
    """Report a fit of the strength of influence in the given game."""
    estimates, regressors = found.table(), ["constant", *options.features]
    estimates.loc[estimates.parameter == "coefficient", "of"] = regressors
    report = Report(
        finding=_finding(found, estimates.iloc[0], given),
        printed=[Section(text=found._headline(), table=estimates), Section(points=found.notes)],
        sections=[Section("The fit", found._headline(), table=estimates, points=found.notes)],
        summary={
            "influence_scale": float(found.influence_scale),
            "coefficients": dict(zip(regressors, found.coefficients.tolist(), strict=True)),
            "residual_std": found.residual_std,
            "p_value": found.p_value,
        },
        tables={"estimates.csv": estimates},
    )
    if found.inertia is not None:
        report.summary["inertia"] = float(found.inertia)
    if found.evidence is not None:
        report.summary["evidence"] = asdict(found.evidence)
    if any(note.kind == "does not settle" for note in as_notes(found.notes)):
        finish(session, options, found, None, report)
        return

    if found.inertia is None and found.r.dim() == 2:
        found = _at_last_snapshot(found)
        text = "Each snapshot has its own returns. The fitted game is that of the last one."
        report.printed.append(Section(text=[text]))
    game, select = found.game, selected(options)
    assert game is not None
    eq = solve(game, found.alpha, beta=found.beta, temperature=found.temperature, select=select)
    attention = AttentionSetting(found.alpha, found.beta, found.temperature)
    fitted = EquilibriumReport(game, eq, attention, select)
    name = "alpha" if found.beta is None else "beta"
    players = {name: float(getattr(found, name))}
    if found.evidence is not None:
        players[f"{name}_status"] = estimates.status[estimates.parameter == name].item()
    implied = {"implied_r": found.r.numpy()} if found.inertia is None else {}
    report.tables = fitted_tables(
        session, fitted, players | implied, {"attention": eq.m}, estimates
    )
    finish(session, options, found, fitted, report)


def _at_last_snapshot(found: InvestmentFit) -> InvestmentFit:
    assert found.game is not None
    posterior = found._posterior | {"u": found._posterior["u"][-1]}
    game = found.game.replace(r=found.game.r[-1])
    return replace(found, game=game, r=found.r[-1], _posterior=posterior)


def _finding(found: InvestmentFit, scale: pd.Series, given: Game) -> list[str]:
    """The opening. ``scale`` is the estimate of the factor on the given influence."""
    evidence = [] if found.evidence is None else found.evidence._sentences()
    strength = (
        f"Influence is {cell(scale.estimate)} times the weights that were given, with a "
        f"{found.level:.0%} interval from {cell(scale.low)} to {cell(scale.high)}."
    )
    if not scale.low > 0:
        return [*evidence, "The data do not show that players follow their neighbors.", strength]
    if (given.influence < 0).any():
        follows = (
            "Players answer their neighbors as the signs say, by more than chance would explain."
        )
        return [*evidence, follows, strength]
    coupling = scale.estimate * graph_of(given).sum_by_player(given.influence) / given.cost
    follows = "Players invest more where their neighbors do, by more than chance would explain."
    effect = (
        "So if all their neighbors invest one unit more, a typical player who sees it invests "
        f"{coupling[coupling > 0].median():.2g} more"
    )
    if found.inertia is not None:
        follows = "Players invest more after their neighbors do, by more than chance would explain."
        effect += f" in the next snapshot. A unit of their own carries over as {found.inertia:.3g}"
    return [*evidence, follows, strength, f"{effect}."]
