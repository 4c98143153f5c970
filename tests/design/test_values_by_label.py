"""Values with labels reach the players whom they name. The same call by position is the judge."""

import pandas as pd
import pytest
import torch
from games import random_game

import torchgne as gne

NAMES = list("abcd")
R, RETURNS, ALPHA = random_game(0, 4, coupling=0.4)
GAME = gne.Game(R, RETURNS, labels=NAMES)
QUICK = {"starts": 1, "steps": 2}


def as_series(values):
    return pd.Series(values).iloc[::-1]


def as_dictionary(values):
    return dict(reversed(values.items()))


def subsidy(alpha=ALPHA, **options):
    return gne.design_subsidy(GAME, alpha, **QUICK, **options).subsidy


def given_plan(**options):
    return gne.design.evaluate(GAME, ALPHA, **QUICK, **options).equilibrium.u


def curve(**options):
    return gne.design.budget_curve(GAME, beta=1, budgets=[1.0], **QUICK, **options).subsidies


def insurance(**options):
    deal = gne.design_insurance(GAME, ALPHA, outside="frozen", **QUICK, **{"loss_std": 9} | options)
    return torch.stack([deal.coverage, deal.discount, deal.premium])


def given_deal(**options):
    options = {"coverage": 0.3, "discount": 0.1, "base_loss": 200.0} | options
    deal = gne.design.evaluate_insurance(GAME, ALPHA, outside="frozen", **options)
    return torch.stack([deal.equilibrium.u, deal.premium, deal.slack])


def tip(**options):
    game = gne.Game([[1.0, 0.8], [0.8, 1.0]], 1.0, labels=["a", "b"])
    return gne.design.tipping_subsidy(game, 0.8, trials=0, **options).subsidy


def effects(alpha=None, **options):
    return gne.design.marginal_effects(GAME, alpha, **options)


def harm(**options):
    return gne.design.key_players(GAME, ALPHA, **options).harm


def loss(**options):
    return gne.design.compromise_loss(GAME, ALPHA, **options).loss


@pytest.mark.parametrize("labelled", [as_series, as_dictionary])
@pytest.mark.parametrize(
    ("call", "name", "values"),
    [
        (subsidy, "alpha", ALPHA.tolist()),
        (subsidy, "temperature", [0.05, 0.1, 0.2, 0.5]),
        (subsidy, "groups", list("xxxy")),
        (subsidy, "eligible", [True, True, False, False]),
        (effects, "beta", [0.5, 1.0, 1.5, 2.0]),
        (insurance, "groups", list("xxxy")),
        (given_deal, "risk_aversion", [1.0, 2.0, 3.0, 4.0]),
        (given_deal, "loss_std", [1.0, 2.0, 3.0, 4.0]),
        (given_deal, "audit_std", [1.0, 2.0, 3.0, 4.0]),
        (given_deal, "base_loss", [100, 200, 300, 400]),
    ],
)
def test_values_for_everyone_may_come_in_any_order(call, name, values, labelled):
    by_label = call(**{name: labelled(dict(zip(NAMES, values, strict=True)))})
    assert by_label.equal(call(**{name: values}))
    assert not by_label.equal(call(**{name: values[::-1]}))


@pytest.mark.parametrize("labelled", [as_series, as_dictionary])
@pytest.mark.parametrize(
    ("call", "name", "some", "everyone"),
    [
        (given_plan, "subsidy", {"a": 1, "c": 2}, [1, 0, 2, 0]),
        (subsidy, "cap", {"a": 0, "c": 0.1}, [0, 9, 0.1, 9]),
        (curve, "cap", {"a": 0, "b": 0}, [0, 0, 9, 9]),
        (tip, "cap", {"b": 0}, [torch.inf, 0]),
        (insurance, "max_discount", {"b": 0}, [torch.inf, 0, torch.inf, torch.inf]),
        (given_deal, "coverage", {"a": 0.2, "b": 0.5}, [0.2, 0.5, 0, 0]),
        (given_deal, "discount", {"a": 0.2, "b": 0.5}, [0.2, 0.5, 0, 0]),
        (given_deal, "premium", {"a": 2, "b": 5}, [2, 5, 0, 0]),
    ],
)
def test_an_offer_or_a_cap_may_list_only_some(call, name, some, everyone, labelled):
    assert call(**{name: labelled(some)}).equal(call(**{name: everyone}))


@pytest.mark.parametrize(
    ("call", "name"),
    [(loss, "players"), *((call, "eligible") for call in (subsidy, curve, insurance, tip, harm))],
)
def test_players_are_named_by_label_as_by_number(call, name):
    by_label = call(**{name: ["b"]})
    assert by_label.equal(call(**{name: [1]}))
    assert not by_label.equal(call(**{name: [0]}))


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (given_plan, {"subsidy": {"e": 1.0}}, "subsidy has the label 'e', which no player has"),
        (given_plan, {"subsidy": {"c": -1.0}}, "subsidy must be .* for player 'c'"),
        (subsidy, {"cap": {"c": -torch.inf}}, "cap must be .* for player 'c'"),
        (given_deal, {"loss_std": {"a": 1.0}}, "loss_std has no value for the label 'b'"),
        (loss, {"players": ["a", "e"]}, "players has the label 'e'"),
    ],
)
def test_labels_that_do_not_fit_are_refused(call, options, message):
    with pytest.raises(gne.GameError, match=message):
        call(**options)
