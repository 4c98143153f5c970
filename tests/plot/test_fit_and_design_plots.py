"""The figures of a fit and of a design show the result's own numbers, on the right axes."""

import numpy as np
import pytest
import torch
from figures import bars, new_axes

import torchgne as gne

# Two depend on a third, so that a subsidy of 1 goes to it and raises its investment from 1 to 2.
STAR = gne.Game.from_edges([0, 1], [2, 2], 0.5, cost=1.0, labels=["shop", "bank", "host"])


@pytest.fixture
def ax():
    return new_axes()


@pytest.fixture(scope="module")
def plan():
    return gne.design.evaluate(STAR, beta=1, spend="linear", subsidy=[0, 0, 1])


def test_only_those_with_a_subsidy_get_a_bar(plan, ax):
    assert bars(gne.plot.subsidies(plan, ax=ax)) == [("host", 1)]


def test_each_baseline_stands_by_its_name(plan, ax):
    gne.plot.baselines(plan, ax=ax)
    names = [name.get_text() for name in ax.get_yticklabels()]
    gains, net = ([bar.get_width() for bar in series] for series in ax.containers)
    assert gains == [plan.gains[name] for name in names]
    assert net == [plan.accounts[name].net_gain for name in names]


def test_investment_after_is_drawn_against_that_before(plan, ax):
    gne.plot.investment_change(plan, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("before", "after")
    assert np.allclose(ax.collections[0].get_offsets(), [[1.5, 2], [1.5, 2], [1, 2]])


def test_sensitivity_runs_from_too_low_to_too_high(plan, ax):
    line = gne.plot.sensitivity(plan, ax=ax).lines[1]
    shown = dict(zip(*line.get_data(), strict=True))
    assert line.get_label() == "in influence"
    assert shown["-20%"] == plan.sensitivity.gains["influence"][-0.2] < shown["none"] == plan.gain


def test_a_tipping_point_is_a_vertical_step(ax):
    game, alpha, _ = gne.cases.tipping()
    curve = gne.design.budget_curve(game, alpha, [40.0, 10.0], spend="linear", groups=[0] * 15)
    x, y = gne.plot.budget_curve(curve, ax=ax).lines[0].get_data()
    step = np.diff(y).argmax()
    assert x[step] == x[step + 1] == curve.tipping_points[0].budget


def test_the_key_player_is_on_top(ax):
    ranking = gne.design.key_players(STAR, beta=1)
    assert bars(gne.plot.key_players(ranking, ax=ax)) == [("host", pytest.approx(1.25))]


def test_the_histogram_of_gains_counts_every_draw(ax):
    gne.plot.gain_spread(torch.linspace(-1, 3, 50), ax=ax)
    assert sum(bar.get_height() for bar in ax.containers[0]) == 50


def test_a_contract_is_its_coverage_and_its_discount(ax):
    deal = gne.design.evaluate_insurance(STAR, beta=1, coverage=0.25, discount=0.5)
    gne.plot.contracts(deal, ax=ax)
    assert ax.get_xlabel() == "coverage"
    assert np.allclose(ax.collections[0].get_offsets(), [0.25, 0.5])


def test_a_fit_is_drawn_in_rising_order_and_against_its_data():
    game = gne.cases.mighty().game
    seen = gne.fitting.simulate(game, torch.linspace(1.5, 0.1, 10), temperature=0.5, trials=400)
    fit = gne.fit_alpha(game, seen.m, trials=400, temperature=0.5)
    prices, calibration = new_axes(), new_axes()
    gne.plot.fitted_alpha(fit, ax=prices)
    assert prices.lines[0].get_ydata().tolist() == sorted(fit.alpha.tolist())
    assert [name.get_text() for name in prices.get_xticklabels()] == list(
        map(str, range(10, 0, -1))
    )

    # Against half as many yeses, the observed share is half the predicted one.
    gne.plot.calibration(fit, seen.m, trials=800, ax=calibration)
    predicted, observed = calibration.lines[1].get_data()
    assert (calibration.get_xlabel(), calibration.get_ylabel()) == ("predicted", "observed")
    assert observed == pytest.approx(predicted / 2, abs=0.02)
