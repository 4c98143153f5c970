"""What a fit of the network says about itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import checker_of
from .._notes import caveat, counted, warning
from .regression import MOST_COUPLING
from .search import WORKING_PAIRS, Estimate, Search

_CLEAR_LEAD = 0.95  # One held-out error leads another if it is below this share of it.
_OVERFITTED = 2.0  # The held-out error over that in training. Sound fits stay below 1.5.
_NEGLIGIBLE_ERROR = 1e-3
_MOST_NAMED = 5


class HeldOut(NamedTuple):
    """Relative errors of investment in the snapshots that a search left out."""

    snapshots: int
    layer: float
    least_squares: float
    no_network: float
    """The error of ``r / cost`` plus a constant for each player."""
    in_training: float
    """The layer's error in the snapshots that it was fitted to."""


def about_the_fit(search: Search, found: Estimate, held_out: HeldOut, shown: Tensor) -> list[str]:
    """The notes, with the weightiest first."""
    notes = [*_about_the_errors(search, held_out), *_about_the_players(search, found, shown)]
    if rest := int((~shown).sum()):
        text = (
            f"For {counted(rest, 'other pair')} the data show no edge. One that nobody watches "
            "looks the same as none: hidden_below says how strong it could be."
        )
        notes.append(caveat("unwatched edges", text))
    if search.screens:
        text = (
            f"Of each player's candidates, the {WORKING_PAIRS} most promising were "
            "fitted at a time. That can miss an edge; fewer candidates are safer."
        )
        notes.append(caveat("screened candidates", text))
    if found.steps_ran_out:
        notes.append(caveat("step limit", "The search was still gaining when its steps ran out."))
    text = (
        f"The temperature is held at {search.temperature:g}. Try others, and keep the one with "
        "the least held-out error."
    )
    return [*notes, caveat("assumed temperature", text)]


def _about_the_errors(search: Search, errors: HeldOut) -> list[str]:
    notes: list[str] = []
    if errors.layer >= _CLEAR_LEAD * errors.no_network:
        text = (
            "the network predicts held-out snapshots hardly better than no network, or worse "
            f"(an error of {errors.layer:.1%} against {errors.no_network:.1%}). Do not rely on "
            "its edges."
        )
        notes.append(warning("no network", text))
    elif errors.layer > max(_OVERFITTED * errors.in_training, _NEGLIGIBLE_ERROR):
        text = (
            f"the error is {errors.layer:.1%} in the {errors.snapshots} held-out snapshots, but "
            f"{errors.in_training:.1%} in those that were fitted, so some edges are likely wrong. "
            "Give more snapshots or fewer candidates."
        )
        notes.append(warning("overfitted", text))
    if search.alpha != 0 and errors.layer >= _CLEAR_LEAD * errors.least_squares:
        text = (
            "Least squares predicts about as well or better, so these data are no evidence of "
            "limited attention"
        )
        ending = "." if search.alpha else ", and the fitted alpha means little."
        notes.append(caveat("full attention", text + ending))
    return notes


def _about_the_players(search: Search, found: Estimate, shown: Tensor) -> list[str]:
    bare, notes = search.data.bare, list[str]()

    def by_player(values: Tensor) -> Tensor:
        return bare.cost.new_zeros(bare.num_players).index_add(0, search.player, values.to(bare.r))

    def named(mask: Tensor) -> str:
        players = mask.nonzero()[:, 0].tolist()
        names = ", ".join(map(checker_of(bare).name, players[:_MOST_NAMED]))
        more = ", ..." if len(players) > _MOST_NAMED else ""
        return f"{counted(len(players), 'player')} ({names}{more})"

    if (at_limit := by_player(found.coupling) > MOST_COUPLING * (1 - 1e-3)).any():
        text = (
            f"The total influence on {named(at_limit)} is at its limit, {MOST_COUPLING:.0%} of the "
            "cost. Check the units of cost and r."
        )
        notes.append(caveat("coupling at its limit", text))
    if (blind := (by_player(shown) == 0) & (by_player(torch.ones_like(shown)) > 0)).any():
        text = f"No influence is shown on {named(blind)}: they have none, or watch too little."
        notes.append(caveat("unwatched rows", text))
    if (steady := (bare.r == bare.r[0]).all(0)).any():
        text = (
            f"The return of {named(steady)} never varies, so their influence is hard to tell "
            "from that of those whom they follow."
        )
        notes.append(caveat("constant returns", text))
    return notes
