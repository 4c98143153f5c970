"""The terms that reports use, in plain words. A report defines those that appear in it."""

import re

# Each term, a pattern for the ways in which it is written, and what it means.
_TERMS = [
    ("player", "player", "A firm, system, package or person in the network."),
    ("neighbor", "neighbor|dependents", "Another player, on whose security a player depends."),
    ("arc", r"arcs?\b", "One player's dependence on one neighbor. A link both ways is two arcs."),
    ("investment", r"invest|u\b", "How much a player puts into their own security."),
    (
        "influence",
        "influence",
        "How much a neighbor's investment adds to what a player's own is worth. If it is negative, "
        "the player rides free on that neighbor.",
    ),
    (
        "cost and r",
        r"costs?\b|r\b",
        "How steeply investing gets dearer, and what it returns. A player on their own invests r "
        "over the cost, within any bounds.",
    ),
    (
        "coupling",
        "coupling",
        "A player's total influence over their cost. Near 0 players act alone; near 1 they follow "
        "each other strongly.",
    ),
    (
        "stake",
        "stake",
        "How much it matters to watch a neighbor: influence times the neighbor's investment, less "
        "any default.",
    ),
    (
        "default",
        "a default|their default",
        "What a neighbor is taken to invest by those who do not watch them. It is usually 0.",
    ),
    ("lower, upper", r"(lower|upper) bound", "The least and the most that a player may invest."),
    (
        "attention",
        "attenti|watch",
        "How much of a neighbor's investment a player takes into account, from 0 to 1. Players "
        "watch their largest stakes first. A fully rational player watches everyone.",
    ),
    ("alpha", "alpha|price", "The price that a player pays for watching one neighbor fully."),
    ("beta", "beta|budget of attention", "How many neighbors a player can watch, at no price."),
    ("effort", "effort", "How much more or less attention a neighbor takes than the usual 1."),
    (
        "temperature",
        "temperature",
        "How loosely attention follows the stakes. At 0 it follows them exactly.",
    ),
    (
        "equilibrium",
        "equilibri",
        "A state in which nobody wants to change what they invest or whom they watch. There can be "
        "several; without negative influence, they run from a least to a greatest.",
    ),
    (
        "RBP",
        "rbp",
        "Risk of bounded perception: what a player loses by not watching all of their stakes.",
    ),
    (
        "welfare",
        "welfare",
        "What all players gain from security, less what they spend on it and on attention. It is "
        "money if today's spending was given, or if cost and r are money.",
    ),
    (
        "loss avoided",
        "loss(es)? avoided|avoids losses",
        "How much more the players' security is worth to them, before what they spend on it. The "
        "model infers it from what they find worth spending today.",
    ),
    (
        "compromise",
        "compromis|failure",
        "A player's security fails, so that it counts for nothing, to them or to their dependents. "
        "The others then adapt.",
    ),
    ("mandate", "mandate", "A least investment that a player has to make."),
    (
        "trap, tipping",
        r"trap|tip(s|ping|ped)?\b",
        "In a trap, the network stays at low investment although a higher one would sustain "
        "itself. To tip it is to push it over to the higher one.",
    ),
    ("subsidy", "subsid", "Money that raises a player's return, or lowers their price to watch."),
    (
        "spent, payout, net gain",
        r"spent\b|payout|pay(s|ing) out|net gain",
        "What is spent is what counts against the budget. The payout is the money that players "
        "receive, and the net gain is the gain in welfare less the payout.",
    ),
    ("baseline", "baseline", "A simple rival, which the result has to beat to be worth having."),
    (
        "uniform, degree, attentive",
        "uniform|attentive",
        "Baseline plans with the same budget and limits: the same for all; more for the well "
        "connected; and the best plan if everyone watched everyone.",
    ),
    ("margin", r"margin\b", "An error in the inputs that the result is made to withstand."),
    (
        "draw",
        r"draws?\b",
        "One random case: a game that the fitted data leave plausible, or a set of players who are "
        "compromised.",
    ),
    (
        "coverage, discount, premium",
        "coverage|premium",
        "The share of a loss that the insurer pays; the rebate for each unit of audited "
        "investment; and the price of the contract before that rebate.",
    ),
    ("slack", "slack", "What a player gains by signing. Below 0 they would refuse."),
    ("loss_std", "loss.std", "How far a player's loss typically lies from what is expected."),
    (
        "interval, standard error",
        "interval|st(andar)?d.error",
        "The range that holds the true value with the stated probability, if the model is right; "
        "and the typical size of an estimate's error.",
    ),
    (
        "status",
        r"status\b",
        "What the data say of a value. If it is bounded they give only a range, and if it is not "
        "identified, nothing.",
    ),
    (
        "held-out log loss, lead",
        "held.out",
        "The error in predicting pairs that the fit did not see; lower is better. A lead is by how "
        "much ours is lower than a rival's.",
    ),
    ("log-likelihood", "log.likelihood", "How well the model explains the data; higher is better."),
    ("log-odds", "log.odds", "A scale for chances, on which 0.7 more doubles the odds."),
    ("p-value", "p.value", "How often chance alone would give evidence this strong."),
]


def terms_in(text: str) -> dict[str, str]:
    """The definition of each term in the text, and of each that those definitions use."""
    found: dict[str, str] = {}
    while True:
        words = " ".join([text, *found.values()]).replace("_", " ")
        used = {k: v for k, pattern, v in _TERMS if re.search(rf"\b({pattern})", words, re.I)}
        if used == found:
            return found
        found = used
