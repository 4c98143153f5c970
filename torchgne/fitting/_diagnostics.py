"""What a fit says about itself: where its data or its assumptions are weak."""

import math

import torch
from torch import Tensor

from .._core import Note, graph_of, stakes_at
from ._notes import caveat, warning
from ._observations import Observations
from ._stages import Optimum
from ._unknowns import Unknowns

ASSUMED_COST = Note(
    "The level of alpha rests on an assumed cost and r, so only comparisons between players carry "
    "meaning. Observed investment would test them.",
    "assumed cost",
    "caveat",
)
STAND_IN_TEMPERATURE = 1.0
"""Where the attention model cannot tell: the odds of being watched then follow the stake."""

_FLAT = 0.1  # The deviation of log stake per effort within rows: stakes within about 10%.
_MUCH = 0.2  # Of the attention, off the network.
_SIGNIFICANT = 3.0  # Standard deviations of a score test. Chance exceeds it in under 1% of fits.
CLUSTERED = 1.2  # A design effect that widens intervals by a tenth.
# Without a limit on names, the largest number is reached by one or two players.
_LEAST_AT_LIMIT, _LEAST_SHARE_AT_LIMIT = 5, 0.15


def about_the_data(data: Observations, unknowns: Unknowns, fits_temperature: bool) -> list[Note]:
    off = (data.ranks.total(x) for x in (data.off_network > 0, data.off_network, data.share))
    notes = off_network(*off)
    if unknowns.form.mode == "alpha":
        notes += limit_on_names(data, graph_of(data.game).sum_by_player(data.off_network))
        if not data.investment_count and data.ranks.any(_has_default_cost(data)):
            notes.append(ASSUMED_COST)
    if fits_temperature and flat_influence(data):
        text = (
            "Influence hardly varies among a player's neighbors, so the temperature is not "
            f"identified by it, and the scale of {unknowns.form.mode} and of any effort moves with "
            "the temperature. "
        )
        kind = "flat influence"
        if unknowns.fits_effort:
            text, kind = f"{text}It is held at {STAND_IN_TEMPERATURE:g}. ", "assumed temperature"
        notes.append(caveat(kind, f"{text}Give a temperature, and try others."))
    return notes + _too_many_unknowns(data, unknowns)


def off_network(pairs: float, left_out: float, kept: float) -> list[Note]:
    """From the number of pairs without influence, their total attention, and that of the rest."""
    if not pairs:
        return []
    if (share := left_out / (left_out + kept)) < _MUCH:
        return [
            caveat("off network", f"Attention on {pairs:,.0f} pairs with no influence is left out.")
        ]
    return [
        caveat(
            "off network",
            f"Much of the attention lies off the network: {share:.0%} of it, on {pairs:,.0f} pairs "
            "with no influence, is left out. The fit describes only the rest.",
        )
    ]


def flat_influence(data: Observations) -> bool:
    """Whether what a player's neighbors are worth differs too little to show a temperature."""
    game, graph, (trials, _) = data.game, graph_of(data.game), data.pooled_answers
    if data.investment_count:
        return False
    stakes = stakes_at(game, game.r / game.cost)
    weights = trials * (stakes > 0)
    scores = torch.where(weights > 0, (stakes / game.effort).log(), 0.0)
    mean = data.by_row(weights * scores) / data.by_row(weights).clamp_min(1e-30)
    squares = data.ranks.total(weights * (scores - graph.at_player(mean)) ** 2)
    return squares < _FLAT**2 * data.ranks.total(weights)


def about_the_residuals(optimum: Optimum) -> list[Note]:
    likelihood, scales, notes = optimum.linear.likelihood, optimum.scales, []
    if scales.design_effect > CLUSTERED:
        notes.append(
            caveat(
                "clustered errors",
                f"Pairs answer alike across snapshots: {likelihood.data.cluster_size:.3g} "
                "answers are worth "
                f"{likelihood.data.cluster_size / scales.design_effect:.2g} independent "
                "ones. The errors are clustered by pair.",
            )
        )
    learn, data = likelihood.unknowns.learn, likelihood.data
    testable = "effort" not in learn and data.attention_count and not optimum.frozen
    if testable and (score := _neighbor_score(optimum)) > _SIGNIFICANT:
        notes.append(
            caveat(
                "unexplained neighbors",
                "Some neighbors are watched more, and others less, than their stakes "
                f"explain (z = {score:.1f}). Fit an effort for each, with learn='effort' "
                "or --learn effort.",
            )
        )
    if "influence" in learn and data.investment_count and "r" not in learn:
        notes.append(
            caveat(
                "known r",
                "The interval of the influence scale takes r as known. If r has "
                "unobserved parts it is far too narrow: use fit_investment, or --mode "
                "investment.",
            )
        )
    return notes


def investment_misfit(data: Observations, u: Tensor) -> list[Note]:
    """A warning if observed investment is off in one direction, beyond what noise explains."""
    if (count := data.investment_count) < 2:
        return []
    errors = (data.u / u).log()[data.u_seen]
    bias = data.ranks.total(errors) / count
    scatter = math.sqrt(data.ranks.total((errors - bias) ** 2) / (count - 1))
    if not abs(bias) > max(0.05, 5 * scatter / math.sqrt(count)):
        return []
    return [
        warning(
            "investment misfit",
            f"observed investment is {math.exp(bias):.3g} times the predicted. "
            "Check cost and r, or learn r.",
        )
    ]


def _neighbor_score(optimum: Optimum) -> float:
    """The score test for a variance of neighbor effects (Lin, 1997), in standard deviations."""
    likelihood, m = optimum.linear.likelihood, optimum.prediction.m
    data, by_neighbor = likelihood.data, graph_of(likelihood.data.game).sum_by_neighbor
    trials, hits = data.pooled_answers
    residuals = (hits - trials * m) * likelihood.answer_weight(optimum.scales)
    scores = data.by_player(by_neighbor(residuals))
    variances = data.by_player(by_neighbor(likelihood.weights(m, optimum.scales)[0]))
    # The fourth cumulant of yes/no answers, which dominates where a neighbor has few watchers.
    kurtosis = data.by_player(by_neighbor(trials * m * (1 - m) * (1 - 6 * m * (1 - m))))
    variance = (2 * variances**2 + kurtosis * (data.kind == "yes/no")).sum()
    return float((scores**2 - variances).sum() / variance.clamp_min(1e-30).sqrt())


def _has_default_cost(data: Observations) -> bool:
    """Whether r or the cost looks like one that the constructors assume when given none."""
    game = data.game
    total = graph_of(game).sum_by_player(game.influence)
    coupling = total / game.cost
    coupling = coupling[coupling > 0]
    by_row = torch.allclose(coupling, coupling[:1])
    by_largest = torch.allclose(game.cost, 2 * total.max(), atol=0)
    return torch.allclose(game.r, game.cost, atol=0) or by_row or by_largest


def limit_on_names(data: Observations, off_network: Tensor) -> list[Note]:
    """A survey that asks for at most k names makes the players pile up at k.

    Args:
        off_network: ``[..., N]``, how many each names who have no influence on them.
    """
    if data.kind != "yes/no" or not data.attention_count:
        return []
    rows = graph_of(data.game).sum_by_player
    named, asked = rows(data.share) + off_network, rows(data.trials) + off_network
    most = float(data.ranks.max(named.max()))
    could_name_more = asked > most
    at_limit = data.ranks.total(could_name_more & (named == most))
    least = max(_LEAST_AT_LIMIT, _LEAST_SHARE_AT_LIMIT * data.ranks.total(could_name_more))
    if not most or at_limit < least:
        return []
    return [
        caveat(
            "limit on names",
            f"Nobody names more than {most:g} others, and {at_limit:,.0f} who could name "
            "more stop there. That looks like a budget of attention and not a price: see "
            "fit_beta, or --mode budget.",
        )
    ]


def _too_many_unknowns(data: Observations, unknowns: Unknowns) -> list[Note]:
    size = data.game.num_players
    investing = int((data.by_player(data.u_count) > 0).sum())
    if "r" in unknowns.learn and data.investment_count <= size:
        return [
            caveat(
                "too many unknowns",
                f"There are at least as many unknowns as data: {size:,} factors on r, for "
                f"{data.investment_count:,} observed investments. The prior decides much "
                "of the result. Give investment in several snapshots, or use "
                "fit_investment.",
            )
        ]
    watched = data.by_player(graph_of(data.game).sum_by_neighbor(data.trials)) > 0
    has_data = data.by_row(data.trials) + data.by_player(data.u_count)
    count = int((unknowns.groups.sum(has_data) > 0).sum()) + len(unknowns.at.pair)
    count += investing * ("r" in unknowns.learn) + int(watched.sum()) * ("effort" in unknowns.learn)
    count += unknowns.weight_count + ("influence" in unknowns.learn)
    if count < (observations := data.attention_count + data.investment_count):
        return []
    return [
        caveat(
            "too many unknowns",
            f"There are at least as many unknowns as data: {count:,} for {observations:,} "
            "observations. Such a fit can match anything, so a good match proves nothing.",
        )
    ]
