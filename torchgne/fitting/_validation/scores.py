"""The result of a cross-validation, and the verdict that it gives in words."""

import math
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from ..._core import Note
from .._attention.diagnostics import flat_influence
from .._attention.observations import Observations
from .._notes import caveat, info
from .._posterior.estimates import as_text
from . import baselines

if TYPE_CHECKING:
    import pandas as pd

PREDICTORS = baselines.NAMES | {
    "model": "this model",
    "price": "this model with a price",
    "budget": "this model with a budget",
    "game_off": "this model with the game off",
    "shuffled": "this model on shuffled influence",
}
_VERBS = ("beats", "does no better and no worse than", "loses to")
_CLEAR = 2.0  # A lead of fewer standard errors is a tie.


class _Scores(NamedTuple):
    """The tuple that a cross-validation unpacks as. The other attributes are in ``__dict__``."""

    model: float
    constant: float
    logistic: float
    logistic_with_total: float
    std_error: float


class CrossValidation(_Scores):
    """The mean log loss of a held-out answer; lower is better. It prints as a table with a verdict.

    It unpacks as a tuple of its first five attributes. The rivals in ``losses`` are:

    - "constant", "logistic" and "logistic_with_total", as below;
    - "player_rates": a shrunk rate for each player;
    - "effects": the last regression, with shrunk player and neighbor effects;
    - "features": the same with the features, groups and effort that the model was given, if any;
    - "budget" or "price": the model in its other mode;
    - "game_off": the model with investment held at ``r / cost``;
    - "shuffled": the model with influence shuffled within each player's row.

    Attributes:
        model: the loss of the fit.
        constant: the loss of one rate for all.
        logistic: the loss of logistic regression on log influence.
        logistic_with_total: the same, with the log of the player's total influence as well.
        std_error: the standard error of the model's lead over the better of these two.
        losses: the loss of "model" and of each rival, by name.
        leads: each rival's loss minus the model's, so positive where the model is better.
        std_errors: the standard error of each lead, from the differences pair by pair.
        notes: what these figures show and do not show, in words.
    """

    if not TYPE_CHECKING:  # Listed again, for `help` and `vars`.
        model, constant, logistic, logistic_with_total, std_error = (
            property(itemgetter(k)) for k in range(5)
        )

    @property
    def losses(self) -> dict[str, float]:
        return vars(self).get("losses") or dict(zip(self._fields[:4], self, strict=False))

    @property
    def leads(self) -> dict[str, float]:
        return {name: loss - self.model for name, loss in self.losses.items() if name != "model"}

    @property
    def std_errors(self) -> dict[str, float]:
        return vars(self).get("std_errors") or dict.fromkeys(self.leads, math.nan)

    @property
    def notes(self) -> list[str]:
        return vars(self).get("notes", [])

    def table(self) -> "pd.DataFrame":
        """The model and its rivals.

        Returns:
            The columns predictor, loss, lead and std_error, indexed by the keys of ``losses``.
        """
        import pandas as pd

        names = {key: PREDICTORS[key] for key in self.losses}
        columns = {"predictor": names, "loss": self.losses, "lead": self.leads}
        return pd.DataFrame(columns | {"std_error": self.std_errors}, index=list(names))

    def __repr__(self) -> str:
        heading = "Held-out log loss, and this model's lead over each rival:"
        return "\n".join([heading, as_text(self.table()), *self.notes])


def summarize(
    losses: dict[str, Tensor], data: Observations, mode: str, notes: list[Note]
) -> CrossValidation:
    """The scores, from each predictor's loss on each pair. Pairs are the independent units."""
    seen, answers = data.repeats > 0, data.by_pair(data.trials)
    by_pair = {name: data.ranks.sum(loss)[seen] for name, loss in losses.items()}
    means = {name: float(loss.sum() / answers.sum()) for name, loss in by_pair.items()}
    errors = {
        name: float((loss - by_pair["model"]).std() * len(loss) ** 0.5 / answers.sum())
        for name, loss in by_pair.items()
        if name != "model"
    }
    better = min("logistic", "logistic_with_total", key=means.__getitem__)
    scores = CrossValidation._make([*(means[name] for name in _Scores._fields[:4]), errors[better]])
    # Pickles hold these three keys.
    vars(scores).update(losses=means, std_errors=errors)
    vars(scores).update(notes=_verdict(scores, mode, flat_influence(data)) + notes)
    return scores


def standing(scores: CrossValidation) -> str:
    """How the model compares with the best baseline, as a verb."""
    return _choose(scores, _best_baseline(scores), _VERBS)


def _best_baseline(scores: CrossValidation) -> str:
    return min(baselines.NAMES.keys() & scores.losses.keys(), key=lambda k: (scores.losses[k], k))


def _choose(scores: CrossValidation, rival: str, words: tuple[str, ...]) -> str:
    """The first of the words if the model beats this rival, the second if tied, else the third."""
    lead, error = scores.leads[rival], scores.std_errors[rival]
    ahead, tied, behind = words
    if abs(lead) <= max(_CLEAR * error, 1e-6):
        return tied
    return ahead if lead > 0 else behind


def _verdict(scores: CrossValidation, mode: str, flat: bool) -> list[Note]:
    """A sentence on the best baseline, and one on each check that was made."""

    def judge(kind: str, rival: str, *words: str) -> list[Note]:
        if rival not in scores.leads:
            return []
        lead, error = scores.leads[rival], scores.std_errors[rival]
        finding = _choose(scores, rival, words)
        text = f"{finding} (lead {lead:.2g}, standard error {error:.2g})."
        return [info(kind, text) if finding == words[0] else caveat(kind, text)]

    best, other = _best_baseline(scores), "budget" if mode == "price" else "price"
    why = ", since it hardly varies" if flat else ""
    return [
        *judge(
            "baselines",
            best,
            *(
                f"On held-out pairs the model {v} the best baseline, {PREDICTORS[best]}"
                for v in _VERBS
            ),
        ),
        *judge(
            "other mode",
            other,
            f"A {mode} of attention predicts better than a {other}",
            "The data cannot tell a price from a budget, though the two answer 'what if' "
            "differently: try both",
            f"A {other} of attention predicts better than a {mode}: fit that",
        ),
        *judge(
            "game off",
            "game_off",
            "The game adds to the prediction: it is worse with investment held at r / cost",
            "With the game switched off the model predicts as well, so these data do not test "
            "the game",
            "With the game switched off the model predicts better, so these data speak against it",
        ),
        *judge(
            "shuffled influence",
            "shuffled",
            "Influence matters: with it shuffled the model predicts worse",
            f"Shuffling influence changes nothing of note{why}: these data do not show that the "
            "stakes matter",
            "Shuffled influence predicts better than the real one, which speaks against the model",
        ),
    ]
