"""Insurance, against the contract's formulas on the plain reference."""

import re

import numpy as np
import pytest
import reference
import scipy.optimize
import torch
from games import assert_close, build, random_game

import torchgne as gne

LOSS, SIGMA, AUDIT = 100.0, 3.0, 0.4
RISKS = {"loss_std": SIGMA, "audit_std": AUDIT, "base_loss": LOSS}


class Market:
    def __init__(self, size=2, mode="alpha"):
        R, r, alpha = random_game(1, size, coupling=0.4)
        self.R, self.r, self.d = R.numpy(), r.numpy(), R.diagonal().numpy()
        self.W = self.R - np.diag(self.d)
        self.attention = {"alpha": alpha.numpy() / 2} if mode == "alpha" else {"beta": 0.7}

    def play(self, k, q):
        R = (1 - k)[:, None] * self.W + np.diag(self.d)
        return map(np.asarray, reference.equilibrium(R, (1 - k) * self.r + q, **self.attention))

    def costs(self, k, q, u, m, others):
        """Each player's cost before the premium, and their expected loss."""
        loss = LOSS - u * (self.r + self.W @ others)
        risk = ((1 - k) ** 2 * SIGMA**2 + q**2 * AUDIT**2) / 2
        paid = self.attention.get("alpha", 0) * m.sum(1)
        return -q * u + (1 - k) * loss + self.d * u**2 / 2 + paid + risk, loss

    def outside(self, k, q, u, kind):
        none = 0 * k
        if kind == "frozen":
            m = reference.attention(self.W, self.d, u, **self.attention)
            return self.costs(none, none, (self.r + m * self.W @ u) / self.d, m, u)[0]
        costs = []
        for i, stays in enumerate(1 - np.eye(len(k))):
            u, m = self.play(*((k * stays, q * stays) if kind == "opt-out" else (none, none)))
            costs.append(self.costs(none, none, u, m, u)[0][i])
        return np.array(costs)

    def account(self, k, q, kind):
        """The premiums that bind, the outlay on each player, and total welfare."""
        k, q = np.asarray(k), np.asarray(q)
        u, m = self.play(k, q)
        cost, loss = self.costs(k, q, u, m, u)
        outlay = q * u + k * loss
        return self.outside(k, q, u, kind) - cost, outlay, -(cost + outlay).sum()

    def design(self, layout="dense", **options):
        game = build(torch.from_numpy(self.R), torch.from_numpy(self.r), layout)
        return gne.design_insurance(game, **self.attention, **RISKS, **options)


def test_one_player_gets_the_known_optimum(method):
    deal = gne.design_insurance(gne.Game([[2.0]], [3.0]), 1.0, 1.0, 2.0, 1.0, method=method)
    assert_close(torch.cat([deal.coverage, deal.discount]), 4 / 7, 1e-4)
    assert deal.profit == pytest.approx(8 / 7, rel=1e-6)


@pytest.mark.parametrize(
    ("outside", "mode", "layout"),
    [
        ("opt-out", "alpha", "edges"),
        ("frozen", "alpha", "dense"),
        ("nobody", "alpha", "edges"),
        ("opt-out", "beta", "dense"),
    ],
)
def test_participation_binds_and_a_global_search_earns_no_more(outside, mode, layout):
    market = Market(mode=mode)
    deal = market.design(layout, outside=outside)
    premium, outlay, _ = market.account(deal.coverage, deal.discount, outside)
    assert_close(deal.premium, premium, 1e-7)
    assert deal.profit == pytest.approx((premium - outlay).sum(), rel=1e-6)

    def deficit(x):
        premium, outlay, _ = market.account(x[:2], x[2:], outside)
        return (outlay - premium).sum()

    rival = scipy.optimize.direct(deficit, [(0, 1)] * 2 + [(0, 6)] * 2, maxfun=400)
    assert -rival.fun - 1e-6 <= deal.profit <= -rival.fun * 1.02


def test_a_group_shares_one_contract_that_all_its_members_accept():
    market = Market(4)
    deal = market.design(groups=[0, 0, 1, 1], eligible=[0, 1, 2], outside="frozen")
    premium, outlay, _ = market.account(deal.coverage, deal.discount, "frozen")
    assert deal.coverage[0] == deal.coverage[1] > 0
    assert deal.coverage[3] == deal.discount[3] == 0
    assert_close(deal.premium, [premium[:2].min()] * 2 + [premium[2], 0], 1e-7)
    assert_close(deal.slack[:3], premium[:3] - deal.premium[:3].numpy(), 0, 1e-6)
    assert deal.profit == pytest.approx((deal.premium.numpy() - outlay).sum(), rel=1e-6)


def test_the_welfare_contract_breaks_even_and_does_more_good():
    market = Market(3)
    deals = [market.design(objective=goal, outside="frozen") for goal in ("welfare", "profit")]
    (premium, outlay, good), (*_, greedy) = (
        market.account(deal.coverage, deal.discount, "frozen") for deal in deals
    )
    assert float(deals[0].premium.sum()) == pytest.approx(outlay.sum(), rel=1e-8)
    assert (deals[0].premium.numpy() <= premium + 1e-7).all()
    assert good > greedy + 0.01
    uninsured = market.account(np.zeros(3), np.zeros(3), "frozen")[2]
    assert deals[0].welfare_gain == pytest.approx(good - uninsured, rel=1e-6)


def test_coverage_lowers_investment_and_attention_and_the_discount_raises_investment():
    market = Market(4)
    bare = market.design(max_discount=0.0, outside="frozen")
    assert (bare.coverage > 0).all()
    assert (bare.equilibrium.u < bare.before.u).all()
    assert bare.equilibrium.m.sum() < bare.before.m.sum()
    deal = market.design(outside="frozen")
    undiscounted, _ = market.play(deal.coverage.numpy(), np.zeros(4))
    assert (deal.equilibrium.u.numpy() > undiscounted).all()


def test_the_base_loss_moves_premiums_and_not_profit():
    game = gne.Game(*random_game(1, 2)[:2])
    low, high = (gne.design_insurance(game, 0.1, base_loss=loss) for loss in (None, 5e12))
    assert low.profit == pytest.approx(high.profit, rel=1e-6)
    assert_close(high.premium - low.premium, low.coverage * (5e12 - low.base_loss), 1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"base_loss": 1.0}, "expected loss of player .* below zero"),
        ({"base_loss": 55.0, "outside": "nobody"}, "below zero"),
        ({"audit_std": 0.0, "outside": "nobody"}, "unbounded"),
        ({"loss_std": -1.0}, "loss_std"),
        ({"outside": "none"}, "outside must be"),
        ({"eligible": []}, "no player"),
        ({"loss_std": 1e200}, "too large to compute"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(gne.GameError, match=message):
        gne.design_insurance(gne.cases.tipping().game, 1.25, steps=5, **arguments)


@pytest.mark.parametrize("outside", ["opt-out", "frozen", "nobody"])
def test_contracts_of_ones_own_are_judged_by_the_formulas(outside):
    market, k, q = Market(3), np.array([0.5, 0.2, 0.0]), np.array([0.3, 0.0, 1.0])
    most, outlay, _ = market.account(k, q, outside)
    asked = most + np.array([-1.0, 0.5, 0.0])
    terms = {"coverage": k, "discount": q, "premium": asked, "outside": outside}
    game = gne.Game(market.R, market.r)
    deal = gne.design.evaluate_insurance(game, **market.attention, **terms, **RISKS)
    assert_close(deal.slack, [1.0, -0.5, 0.0], 1e-6)
    assert deal.profit == pytest.approx((asked - outlay).sum(), rel=1e-6)
    assert "1 of 3 players would refuse" in repr(deal)


def test_a_loss_too_small_to_insure_is_named_with_a_size_that_is_not():
    game = gne.Game(*random_game(1, 4, coupling=0.4)[:2])
    deal = gne.design_insurance(game, beta=1, loss_std=0.5, outside="frozen")
    size, coverage = deal.insurable
    assert deal.coverage.median() < 0.05
    assert re.search(f"too small against the stakes.*loss_std of {size:g}", repr(deal))
    larger = gne.design_insurance(game, beta=1, loss_std=size, outside="frozen")
    assert larger.insurable is None
    assert 0.2 <= coverage == pytest.approx(float(larger.coverage.median()), abs=0.03)


BOOK = gne.Game.from_edges([0, 1, 2, 3, 4, 5], [1, 2, 0, 4, 5, 3], 0.3, cost=1.0)
FIRMS = {"beta": 1, "loss_std": 4.0, "outside": "frozen", "starts": 1}
SECTORS = ["mixed"] * 3 + ["alike"] * 3


def test_firms_of_different_sizes_in_one_group_are_named_as_the_cause_of_no_cover():
    firms = FIRMS | {"base_loss": [10, 100, 1000, 10, 500, 900]}
    deal = gne.design_insurance(BOOK, groups=SECTORS, **firms)
    own = gne.design_insurance(BOOK, **firms)
    assert deal.coverage.max() < 0.05 and own.coverage.min() > 0.5
    assert_close(deal.ungrouped_coverage, own.coverage, 0.02)
    assert "The members of 2 groups differ too much" in repr(deal)
    assert deal.insurable is None and "too small" not in repr(deal)
    small = gne.design_insurance(BOOK, groups=SECTORS, **FIRMS | {"loss_std": 0.1})
    assert "too small" in repr(small) and "differ too much" not in repr(small)


def test_the_table_has_a_row_for_each_group_and_one_poorly_covered_group_is_named():
    losses = [10, 100, 1000, 50, 50, 50]
    deal = gne.design_insurance(BOOK, groups=SECTORS, eligible=range(5), base_loss=losses, **FIRMS)
    table = deal.table().set_index("group")
    assert table.players.to_dict() == {"mixed": 3, "alike": 2}
    assert table.coverage.tolist() == pytest.approx(deal.coverage[[0, 3]].tolist())
    assert table.profit.sum() == pytest.approx(deal.profit)
    assert table.coverage["alike"] > 0.9
    assert re.search("members of a group differ.*Group mixed gets 0% coverage", repr(deal))
    assert f"coverage is {deal.coverage[:5].mean():.1%}" in deal.verdict()


def test_a_mixed_group_does_not_cost_another_group_its_cover():
    firms = FIRMS | {"groups": SECTORS, "base_loss": [10, 100, 1000, 50, 50, 50]}
    both, alike = (gne.design_insurance(BOOK, eligible=who, **firms) for who in (None, [3, 4, 5]))
    assert both.profit >= alike.profit * (1 - 1e-6) > 0


def test_a_tariff_that_everyone_refuses_is_not_headed_by_its_profit():
    terms = {"coverage": 0.5, "premium": 1e5, "base_loss": 10.0}
    deal = gne.design.evaluate_insurance(BOOK, beta=1, **terms)
    assert repr(deal).startswith("6 of 6 players would refuse to sign. Only if all had to sign")
    assert "profit is at least" not in repr(deal)


@pytest.mark.parametrize("losses", [{"loss_std": 2e6}, {"base_loss": 2e6}])
def test_losses_in_millions_beside_an_assumed_cost_are_flagged(losses):
    assumed, in_money = (
        repr(
            gne.design.evaluate_insurance(BOOK.replace(cost=d, r=d), beta=1, coverage=0.1, **losses)
        )
        for d in (14.0, 2e5)
    )
    assert "Losses reach 2,000,000" in assumed and "different units" in assumed
    assert "different units" not in in_money


@pytest.mark.parametrize("loss", [1.0, np.arange(6) / 10])
def test_the_way_out_of_a_negative_expected_loss_works_at_once(loss):
    # These contracts raise investment, so the loss must be more than is averted today.
    options = FIRMS | {"objective": "welfare", "audit_std": 0.1, "groups": SECTORS}
    with pytest.raises(gne.GameError, match="below zero") as raised:
        gne.design_insurance(BOOK, base_loss=loss, **options)
    how, amount = re.search(r"Raise .*base_loss (to|by) ([\d.]+)$", str(raised.value)).groups()
    deal = gne.design_insurance(BOOK, base_loss=float(amount) + loss * (how == "by"), **options)
    assert deal.equilibrium.u.min() > deal.before.u.max()
