"""What a fit says about itself: where its data or its assumptions are weak."""

import math

import torch
from torch import Tensor

from ..._core import Equilibrium, Note, graph_of, stakes_at
from ...analysis._internal import inattentive_investment, turned
from .._notes import CLUSTERED, caveat, counted, info, warning
from .observations import Observations
from .stages import Optimum
from .unknowns import Unknowns

ASSUMED_COST = Note(
    "The level of alpha rests on an assumed cost and r, so only comparisons between players carry "
    "meaning. Observed investment would test them.",
    "assumed cost",
    "caveat",
)
STAND_IN_TEMPERATURE = 1.0
"""The temperature where the data leave it open. The odds of being watched then follow the stake."""

_FLAT = 0.1  # A deviation of log stake per effort within rows: stakes within about 10%.
_MUCH_OFF_NETWORK = 0.2  # A share of all observed attention.
_SIGNIFICANT = 3.0  # Standard deviations of a score test. Chance exceeds it in under 1% of fits.
# Without a limit on names, the largest number is reached by one or two players.
_LEAST_AT_LIMIT, _LEAST_SHARE_AT_LIMIT = 5, 0.15


def about_the_data(data: Observations, unknowns: Unknowns, fits_temperature: bool) -> list[Note]:
    """The notes that need no estimates, with the weightiest first."""
    pairs = int((data.by_pair(data.off_network) > 0).sum())
    notes = off_network(pairs, data.ranks.total(data.off_network), data.ranks.total(data.share))
    if unknowns.mode == "alpha":
        notes += limit_on_names(data, graph_of(data.game).sum_by_player(data.off_network))
        if not data.investment_count and data.ranks.any(_has_default_cost(data)):
            notes.append(ASSUMED_COST)
    if not data.attention_count:
        text = (
            "No attention is observed, so this fit assumes that attention is limited, and puts "
            f"down to {unknowns.mode} whatever the returns and the influence leave unexplained. "
            "fit_investment tests that assumption."
        )
        notes.append(caveat("untested limit", text))
    if fits_temperature and flat_influence(data):
        text = (
            "Influence hardly varies among a player's neighbors, once their investment and any "
            "effort are allowed for. That leaves the temperature open, and with it the scale of "
            f"{unknowns.mode} and of any fitted effort."
        )
        kind = "flat influence"
        if unknowns.fits_effort:
            kind = "assumed temperature"
            text += f" The temperature is held at {STAND_IN_TEMPERATURE:g}."
        notes.append(caveat(kind, f"{text} Give a temperature, and try others."))
    notes += _too_many_unknowns(data, unknowns)
    if (observed := int(data.has_data().sum())) < (size := data.game.num_players):
        text = f"Attention or investment is observed for {observed:,} of the {size:,} players."
        notes.append(info("observed players", text))
    return notes


def off_network(pairs: float, left_out: float, kept: float) -> list[Note]:
    """A note on attention that is paid to neighbors who have no influence.

    Args:
        pairs: how many such pairs there are.
        left_out: their total attention.
        kept: the total attention on all other pairs.
    """
    if not pairs:
        return []
    where = f"{counted(pairs, 'pair')} with no influence"
    text = f"Attention on {where} is left out."
    if (share := left_out / (left_out + kept)) >= _MUCH_OFF_NETWORK:
        text = (
            f"Much of the attention lies off the network: {share:.0%} of it, on {where}, is left "
            "out. The fit describes only the rest."
        )
    return [caveat("off network", text)]


def flat_influence(data: Observations) -> bool:
    """Whether what a player's neighbors are worth differs too little to show a temperature."""
    game, graph, (trials, _) = data.game, graph_of(data.game), data.pooled_answers
    if data.investment_count:
        return False
    stakes = turned(game, stakes_at(game, inattentive_investment(game)))
    weights = trials * (stakes > 0)
    scores = torch.where(weights > 0, (stakes / game.effort).log(), 0.0)
    mean = data.by_row(weights * scores) / data.by_row(weights).clamp_min(1e-30)
    squares = data.ranks.total(weights * (scores - graph.at_player(mean)) ** 2)
    return squares < _FLAT**2 * data.ranks.total(weights)


def about_the_scales(optimum: Optimum) -> list[Note]:
    """How much players and neighbors differ, and the error of investment, where estimated."""
    scales, unknowns, notes = optimum.scales, optimum.likelihood.unknowns, []
    if "spread" in optimum.estimated and not optimum.at_lowest_temperature:
        spread = scales.spread * float(unknowns.parametrization.unit(optimum.x))
        text = f"Log {unknowns.mode} varies among players with a standard deviation of {spread:.3g}"
        if len(unknowns.positions.regression):
            text += ", beyond what its regression explains"
        notes.append(info("player spread", f"{text}."))
    if "neighbor_spread" in optimum.estimated:
        odds = math.exp(scales.neighbor_spread)
        text = (
            f"Some neighbors have odds of being watched that are {odds:.3g} times those of others "
            "who matter as much (one standard deviation above the average)."
        )
        notes.append(info("neighbor spread", text))
    if "investment" in optimum.estimated:
        text = f"Observed investment has a relative error of {scales.investment:.3g}."
        notes.append(info("investment error", text))
    return notes


def about_the_residuals(optimum: Optimum) -> list[Note]:
    """Notes on errors that are not independent, as the model would have them."""
    likelihood = optimum.likelihood
    design_effect = optimum.scales.design_effect
    notes = []
    learn, data = likelihood.unknowns.learn, likelihood.data
    if design_effect > CLUSTERED:
        text = (
            f"A pair's answers are alike across snapshots: {data.cluster_size:.3g} answers are "
            f"worth {data.cluster_size / design_effect:.2g} independent ones. The errors are "
            "clustered by pair to allow for that."
        )
        notes.append(caveat("clustered errors", text))
    testable = "effort" not in learn and data.attention_count and not optimum.at_lowest_temperature
    if testable and (score := _neighbor_score(optimum)) > _SIGNIFICANT:
        text = (
            "Some neighbors are watched more, and others less, than their stakes explain "
            f"(z = {score:.1f}). Fit an effort for each, with learn='effort' or --learn effort."
        )
        notes.append(caveat("unexplained neighbors", text))
    if "influence" in learn and data.investment_count and "r" not in learn:
        text = (
            "The interval of the influence scale takes r as known. If r has unobserved parts it is "
            "far too narrow: use fit_investment, or --mode investment."
        )
        notes.append(caveat("known r", text))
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
    text = (
        f"observed investment is {math.exp(bias):.3g} times the predicted. "
        "Check cost and r, or learn r."
    )
    return [warning("investment misfit", text)]


def across_the_jump(data: Observations, eq: Equilibrium) -> list[Note]:
    """A warning if a fitted budget buys all of a player's neighbors and the data disagree.

    Only such a budget watches opposed stakes, so attention jumps there and no gradient sees it.
    """
    game, rows = data.game, graph_of(data.game).sum_by_player
    opposed = turned(game, stakes_at(game, eq.u.to(game.dtype))) < 0
    asked = rows(data.pooled_answers[0] * opposed) > 0
    wrong = asked & ((rows(eq.m * opposed) > 0) != data.watches_all)
    if not (count := int((data.by_player(wrong.long()) > 0).sum())):
        return []
    text = (
        "with stakes of both signs, attention jumps where a budget buys every neighbor. For "
        f"{counted(count, 'player')} the fitted budget is on the other side of that jump than "
        "their answers, so their predicted attention and the log-likelihood are off."
    )
    return [warning("budget at a jump", text)]


def _neighbor_score(optimum: Optimum) -> float:
    """The score test for a variance of neighbor effects (Lin, 1997), in standard deviations."""
    likelihood, m = optimum.likelihood, optimum.prediction.m
    data, by_neighbor = likelihood.data, graph_of(likelihood.data.game).sum_by_neighbor
    trials, hits = data.pooled_answers
    residuals = (hits - trials * m) * likelihood.answer_weight(optimum.scales)
    scores = data.by_player(by_neighbor(residuals))
    variances = data.by_player(by_neighbor(likelihood.weights(m, optimum.scales)[0]))
    # The fourth cumulant of yes/no answers, which dominates where a neighbor has few watchers.
    kurtosis = data.by_player(by_neighbor(trials * m * (1 - m) * (1 - 6 * m * (1 - m))))
    variance = (2 * variances**2 + (kurtosis if data.kind == "yes/no" else 0.0)).sum()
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
    """A note if many players name exactly k others, as when a survey asks for at most k.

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
    text = (
        f"Nobody names more than {most:g} others, and in {at_limit:,.0f} cases a player who could "
        "name more stops there. That looks like a budget of attention and not a price: see "
        "fit_beta, or --mode budget."
    )
    return [caveat("limit on names", text)]


def _too_many_unknowns(data: Observations, unknowns: Unknowns) -> list[Note]:
    size = data.game.num_players
    if "r" in unknowns.learn and data.investment_count <= size:
        text = (
            f"For r there are at least as many unknowns as data: {size:,} factors, for "
            f"{data.investment_count:,} observed investments. The prior decides much of the result."
            " Give investment in several snapshots, or use fit_investment."
        )
        return [caveat("too many unknowns", text)]
    # Only the unknowns that some observation bears on are counted.
    count = int((unknowns.groups.sum(data.has_data().long()) > 0).sum())
    count += len(unknowns.positions.pair) + unknowns.weight_count
    if "r" in unknowns.learn:
        count += int((data.by_player(data.u_count) > 0).sum())
    if "effort" in unknowns.learn:
        count += int((data.by_player(graph_of(data.game).sum_by_neighbor(data.trials)) > 0).sum())
    if "influence" in unknowns.learn:
        count += 1
    if count < (observations := data.attention_count + data.investment_count):
        return []
    text = (
        f"There are at least as many unknowns as data: {count:,} for {observations:,} observations."
        " Such a fit can match almost anything, so a good match proves nothing."
    )
    return [caveat("too many unknowns", text)]
