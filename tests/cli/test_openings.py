"""Each figure in the opening of every report, recomputed from the tables beside it.

A test lists all the figures of an opening in their order, so none can be left unchecked.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pages import parts_of, text_of
from samples import run, write

import torchgne as gne

NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?%?")
LABELS = list("abcdefgh")
ARCS = [(i, (i + k) % 8, 1 + (i * k + k) % 4) for i in range(8) for k in (1, 2, 4)]
IN_MONEY = "net.csv --nodes money.csv --spending spend --beta 1"
QUICK = "--starts 1 --steps 3"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    arcs = pd.DataFrame(
        [(LABELS[i], LABELS[j], w) for i, j, w in ARCS], columns=["player", "neighbor", "weight"]
    )
    arcs.to_csv("net.csv", index=False)
    counts = [2 * w + (i + j) % 3 - i % 2 for i, j, w in ARCS]
    seen = arcs.drop(columns="weight").assign(attention=counts, trials=10)
    seen.to_csv("seen.csv", index=False)
    # Everyone has rows, but only the first three players have answers.
    seen.assign(attention=seen.attention[:9]).to_csv("few.csv", index=False)
    money = {"player": LABELS, "spend": [1000.0 * k for k in range(2, 10)], "p": [0.02, 0.1] * 4}
    pd.DataFrame(money).to_csv("money.csv", index=False)
    pairs = (f"{i},{j}\n" for i in "abcd" for j in "abcd" if i != j)
    write(tmp_path, "player,neighbor\n" + "".join(pairs), "trap.csv")


class Report:
    """Runs a command. Each of its tables is an attribute."""

    def __init__(self, words, out="out"):
        assert run(*words.split(), "--out", out) == 0
        results = gne.files.read_results(out)
        self.summary, self.opening = results.summary, text_of(parts_of(Path(out))[0])
        for name, table in results.tables.items():
            setattr(self, name.removesuffix(".csv"), table)

    def check(self, *figures):
        """The opening has just these figures, each right to the last digit that it shows."""
        shown = NUMBER.findall(self.opening)
        assert len(shown) == len(figures), self.opening
        for text, figure in zip(shown, figures, strict=True):
            digits, _, exponent = text.rstrip("%").replace(",", "").partition("e")
            unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
            value = float(f"{digits}e{exponent or 0}")
            if text.endswith("%"):
                figure *= 100
            elif "." not in digits and abs(value) < 100:
                unit = 0.01 * abs(value)  # A short whole number is not a rounded one.
            assert abs(value - figure) <= 0.5001 * unit, (text, figure, self.opening)

    def names(self, labels):
        *others, last = list(labels)[:3]
        return (f"{', '.join(others)} and {last}" if others else last) in self.opening


def solve_figures(report, arcs):
    players, size = report.players, len(report.players)
    total, attention = players.u.sum(), report.attention.attention.sum()
    return size, total, total / players.rational_u.sum(), attention / size, arcs / size


@pytest.mark.parametrize("options", ["--alpha 0.3", "--beta 1", "--alpha 0.3 --temperature 0.5"])
def test_solve(options):
    report = Report(f"solve net.csv {options}")
    report.check(*solve_figures(report, len(ARCS)))
    received = report.attention.groupby("neighbor").attention.sum().round(9)
    named = re.search("most watched are (.), (.) and (.)", report.opening).groups()
    assert received[list(named)].tolist() == received.nlargest(3).tolist()


def test_solve_in_money():
    report = Report(f"solve {IN_MONEY}")
    size, _, _, *watched = solve_figures(report, len(ARCS))
    today = pd.read_csv("money.csv").set_index("player").spend[report.players.player].to_numpy()
    full = (today * report.players.rational_u**2).sum()
    report.check(size, today.sum(), today.sum() / full, *watched)


def test_solve_with_several_equilibria():
    words = "solve trap.csv --alpha 2 --coupling 0.9 --select"
    least, greatest = (Report(f"{words} {end}", end) for end in ("least", "greatest"))
    least.check(*solve_figures(least, 12), greatest.players.u.sum())
    greatest.check(*solve_figures(greatest, 12), least.players.u.sum())


@pytest.mark.parametrize("seen", ["seen.csv", "few.csv"])
@pytest.mark.parametrize(("mode", "level"), [("price", "alpha"), ("budget", "beta")])
def test_a_fit_of_attention(seen, mode, level):
    report = Report(f"fit net.csv --attention {seen} --mode {mode}")
    players = report.players
    known = players[players[f"{level}_status"] != "not identified"]
    assert set(known.player) == set(report.attention.dropna(subset="observed").player)
    assert f"{len(known)} of 8 players are observed" in report.summary["notes"][-1]
    values = known[level].to_numpy()
    low, high = np.quantile(values, 0.1, method="lower"), np.quantile(values, 0.9, method="higher")
    assert ((low <= values) & (values <= high)).mean() >= 0.8
    figures = [np.median(values), low, high, players.attention_paid.mean()]
    if seen == "few.csv":
        figures = [3, 8, *figures, 3, known.attention_paid.mean()]
    report.check(*figures)


def test_a_shared_and_cross_validated_fit():
    report = Report("fit net.csv --attention seen.csv --shared --cv 2")
    report.check(report.players.alpha[0], report.players.attention_paid.mean())


def test_a_fit_does_not_call_costs_assumed_that_were_given():
    pd.DataFrame({"player": LABELS, "cost": 30.0}).to_csv("nodes.csv", index=False)
    report = Report("fit net.csv --nodes nodes.csv --attention seen.csv --shared")
    assert "The returns were assumed" in report.opening


@pytest.mark.parametrize("strength", [0.0, 0.6])
def test_a_fit_of_investment(strength):
    random, size = np.random.default_rng(0), 60
    weights = np.zeros((size, size))
    for row in range(size):
        weights[row, (row + random.choice(range(1, size), 2, replace=False)) % size] = 0.5
    u = np.linalg.solve(np.eye(size) - strength * weights, 9 + random.normal(size=size))
    pd.DataFrame(np.argwhere(weights), columns=["player", "neighbor"]).to_csv("w.csv", index=False)
    pd.DataFrame({"player": range(size), "spent": u}).to_csv("nodes.csv", index=False)
    options = "--mode investment --investment spent --row-standardize"
    report = Report(f"fit w.csv --nodes nodes.csv {options}")
    scale = report.estimates.set_index("parameter").loc["influence scale"]
    figures = [scale.estimate, 0.95, scale.low, scale.high]
    assert (scale.low > 0) == bool(strength) == ("invest more where" in report.opening)
    if strength:
        total = report.attention.groupby("player").influence.sum()
        figures.append((total / report.players.set_index("player").cost).median())
    report.check(*figures)


def funded_figures(report, amounts):
    """How many get anything, of how many; and the check that those who get most are named."""
    given, size = amounts[amounts > 1e-9 * amounts.max()], len(amounts)
    is_few = len(given) <= 3 and len(given) < size
    if is_few or given.max() > 1.01 * given.min():
        assert report.names(report.plan.player[given.nlargest(3).index])
    if is_few:
        return []
    return [size] if len(given) == size else [len(given), size]


def coupling_figures(report, column):
    """The sentence on other couplings. The middle row must be the report's own result."""
    if not hasattr(report, "coupling"):
        return []
    (low, assumed, high), (first, _, last) = report.coupling.coupling, report.coupling[column]
    assert (low, high) == pytest.approx((assumed / 2, 1.5 * assumed))
    return [x for x in (assumed, low, first, high, last) if not np.isnan(x)]


def extrapolation_figures(table):
    growth = table.u_after / table.u_before
    if not (count := int((growth > 3).sum())):
        return []
    most = table.loc[growth.idxmax()]
    return [*([count] if count > 1 else []), most.u_before, most.u_after]


def plan_figures(report, spend, margin=0.0, budget=None, counted=slice(None)):
    plan, rows = report.plan, report.comparison.set_index("plan")
    ours, payouts = rows.loc["this plan"], plan.subsidy * plan.u_after
    payout, in_money = payouts.sum(), "payout" in plan
    net = ours.get("welfare_gain", ours.gain) - payout
    figures = [*funded_figures(report, payouts if in_money else plan.subsidy), payout, abs(net)]
    assert report.opening.strip().startswith("Doing nothing is better") == (net < 0)
    if "investment" in rows:
        assert ours.gain == pytest.approx((plan.u_after - plan.u_before).sum())
    if in_money:
        theirs = plan[counted]
        assert net == pytest.approx((theirs.net_gain + theirs.payout).sum() - payout)
        figures += [
            theirs.loss_avoided.sum(),
            (theirs.spending_after - theirs.spending_before).sum(),
        ]
    if report.summary["plan"]["objective"] != "net":
        figures.append(abs(ours.gain))
    elif not in_money:
        figures.append(ours.welfare_gain)
    spent = {"quadratic": (plan.subsidy**2).sum(), "linear": plan.subsidy.sum(), "payout": payout}
    if budget is not None and spent[spend] < 0.99 * budget:
        figures += [spent[spend], budget]
    elif spend != "payout":
        figures.append(spent[spend])
    gains = rows.worst_gain if margin else rows.gain
    if margin:
        figures += [margin, gains["this plan"]]
    best = gains[["uniform", "degree", "attentive"]].max()
    lead = gains["this plan"] / best - 1
    if 0.99 * max(best, gains["this plan"]) <= gains["uniform"] <= gains["this plan"] / 0.99:
        figures.append(0.01)
    elif best > 0 and abs(lead) >= 5e-4:
        figures += [best, lead] if 0 < lead <= 1 else [best]
    figures += coupling_figures(report, "net_gain")
    if hasattr(report, "coupling"):
        assert report.coupling.net_gain[1] == pytest.approx(net)
        if "still_chosen" in report.coupling:
            always = report.summary["plan"]["chosen_at_every_coupling"]
            assert len(always) <= report.coupling.still_chosen.min()
            figures += [len(always), (plan.subsidy > 0).sum()]
    return figures + extrapolation_figures(plan)


@pytest.mark.parametrize(
    ("words", "spend", "margin"),
    [
        (f"subsidy --beta 1 {QUICK}", "quadratic", 0),
        (f"subsidy --beta 1 --objective investment {QUICK}", "linear", 0),
        (f"subsidy --beta 1 --objective net --max-players 4 {QUICK}", "linear", 0),
        (f"subsidy --beta 1 --eligible a,b,c {QUICK}", "payout", 0),
        ("evaluate --beta 1 --subsidy mine.csv --objective investment --steps 3", "linear", 0),
        ("evaluate --beta 1 --subsidy mine.csv --steps 3", "quadratic", 0.05),
        ("evaluate --beta 1 --subsidy 0.5 --steps 3", "linear", 0),
    ],
)
def test_a_subsidy(words, spend, margin):
    write(Path(), "player,subsidy\nb,0.1\ne,0.3\n", "mine.csv")
    report = Report(f"design {words} net.csv --spend {spend} --margin {margin}")
    report.check(*plan_figures(report, spend, margin))


@pytest.mark.parametrize(
    ("words", "budget"),
    [("--max-players 2", 3000), ("--for a,b", 1e6), ("--objective welfare", 1e6)],
)
def test_a_subsidy_in_money(words, budget):
    report = Report(f"design subsidy {IN_MONEY} --budget {budget} {words} {QUICK}")
    counted = report.plan.player.isin(["a", "b"]) if "--for" in words else slice(None)
    report.check(*plan_figures(report, "payout", budget=budget, counted=counted))


def test_a_fragile_subsidy():
    report = Report("design evaluate trap.csv --alpha 2 --coupling 0.9 --subsidy 2.4 --steps 3")
    error = re.search(r"if (\w+) is (\d+)% (higher|lower)", report.opening, re.I)
    size = int(error[2]) / 100
    gains = report.sensitivity.set_index(["parameter", "error"]).gain
    left = gains[error[1], size if error[3] == "higher" else -size]
    report.check(*plan_figures(report, "quadratic"), size, report.comparison.gain[0], left)


def test_a_subsidy_for_a_fit_and_one_verdict_for_python_and_the_command_line():
    Report("fit net.csv --attention seen.csv --shared", "fit")
    report = Report(f"design subsidy net.csv --fit fit --draws 9 {QUICK}")
    interval = report.draws.gain.quantile([0.05, 0.95])
    report.check(*plan_figures(report, "quadratic"), *interval, 0.9)
    verdict = report.summary["findings"][0].split(". ")[-1]
    assert "baseline" in verdict or "uniform" in verdict
    assert verdict in report.opening


@pytest.mark.parametrize(
    "words",
    [
        f"insurance --outside frozen {QUICK}",
        f"insurance --outside frozen --eligible a,b --margin 0.05 {QUICK}",
        "evaluate-insurance --coverage 0.5 --discount 0.2 --margin 0.05",
        "evaluate-insurance --coverage 0.5 --premium 900 --base-loss 100",
    ],
)
def test_contracts(words):
    report = Report(f"design {words} net.csv --beta 1 --loss-std 20")
    plan, deal = report.plan, report.comparison.iloc[0]
    insured = plan[:2] if "eligible" in words else plan
    figures = [abs(deal.profit), abs(deal.welfare_gain), insured.coverage.mean()]
    figures += [plan.u_before.sum(), plan.u_after.sum()]
    if refusing := int((plan.slack < 0).sum()):
        report.check(refusing, len(insured), *figures)
        return
    if "margin" in words:
        within = report.sensitivity.query("parameter == 'beta' and abs(error) <= 0.05")
        figures += [0.05, min(deal.profit, within.gain.min())]
    figures += coupling_figures(report, "profit")
    if most := report.coupling.refusals.max():
        figures.append(most)
    small = report.refusals.query(
        "abs(error) <= 0.01 or (parameter == 'beta' and abs(error) < 0.1)"
    )
    if len(small):
        counts = small.groupby([small.error.abs().rename("size"), "parameter", "error"]).size()
        size = counts.index[0][0]
        figures += [size, most := counts[size].max()]
        if most > 3:
            figures.append(most - 3)
    report.check(*figures)


@pytest.mark.parametrize("margin", [0, 0.05])
def test_tipping(margin):
    report = Report(f"design tipping trap.csv --alpha 2 --coupling 0.9 --margin {margin}")
    plan = report.plan
    assert report.players.u.tolist() == pytest.approx(plan.u_after.tolist())
    figures = [*funded_figures(report, plan.subsidy), (plan.subsidy**2).sum()]
    figures += [plan.u_before.sum(), plan.u_after.sum(), (plan.u_after > plan.u_before).sum()]
    report.check(*figures, *([margin] if margin else []))
    first = re.search(r"rule tips the network for ([\d.]+)", " ".join(report.summary["notes"]))
    assert margin or float(first[1]) >= 0.999 * (plan.subsidy**2).sum()
    assert ("triples" in report.opening) == bool(extrapolation_figures(plan))


def test_tipping_in_money():
    write(Path(), "player,neighbor\na,b\nb,a\n", "pair.csv")
    report = Report("design tipping pair.csv --spending 1000 --alpha 1700 --coupling 0.9")
    plan = report.plan
    figures = [*funded_figures(report, plan.subsidy), report.summary["plan"]["spent"]]
    report.check(*figures, 2000, 1000 * (plan.u_after**2).sum(), 2, plan.net_gain.sum())


def test_tipping_without_a_trap():
    report = Report("design tipping net.csv --alpha 0.05")
    report.check(report.players.u.sum())


@pytest.mark.parametrize("game", ["net.csv --beta 1", "trap.csv --alpha 2 --coupling 0.9"])
def test_a_budget_curve(game):
    report = Report(f"design budget-curve {game} --budgets 0.1,40 {QUICK}")
    first, last = (row for _, row in report.curve.iterrows())
    steps = report.summary["plan"]["tipping_points"]
    assert bool(steps) == ("trap" in game)
    best = report.curve.loc[report.curve.net_gain.idxmax()]
    figures = [best.spent, best.net_gain, last.budget, last.gain, abs(last.net_gain)]
    if steps:  # The jump lies between two rows, so only the summary has it.
        at, below, above = max((list(step.values()) for step in steps), key=lambda s: s[2] - s[1])
        assert first.budget <= at <= last.budget
        assert first.gain <= below < above <= last.gain
        figures += [at, below, above]
    figures += coupling_figures(report, "net_gain")
    assert report.coupling.net_gain[1] == best.net_gain
    if "triples" in report.opening:
        figures.append(last.budget)
    report.check(*figures)


@pytest.mark.parametrize(
    ("words", "count"), [("net.csv --beta 1", 8), (IN_MONEY, 3), (f"{IN_MONEY} --likelihood p", 8)]
)
def test_key_players(words, count):
    report = Report(f"design key-players {words} --count {count}")
    ranking, by = report.key_players, "expected_harm" if "likelihood" in words else "harm"
    ranking = ranking.sort_values(by, ascending=False, kind="stable")
    worst = ranking.iloc[0]
    assert f"Protect {worst.player} first" in report.opening
    assert report.names(ranking.player[1:3])
    figures = [worst.harm, worst.affected]
    if "likelihood" in words:
        chance = pd.read_csv("money.csv").set_index("player").p[worst.player]
        figures = [worst.harm, chance, chance * worst.harm]
    figures += [8, count] if count < 8 else []
    harmful = int((ranking[by] > 0).sum())
    stay = int(re.search(r"(\d) of the top", report.opening)[1])
    kept = report.coupling.still_on_top
    assert kept[0] + kept[2] - harmful <= stay <= kept.min()
    report.check(*figures, *coupling_figures(report, by), stay, harmful)


def change_figures(report, gone=(), counted=LABELS):
    table = report.changes.set_index("player")
    figures = [abs(table.gain[counted].sum())]
    for gains in (-table.gain.drop(list(gone)), table.gain.drop(list(gone))):
        if len(moved := gains[gains > 0]):
            assert re.search(rf"\b{moved.idxmax()}(,| the most)", report.opening)
            figures += [len(moved), moved.sum(), moved.max()] if len(moved) > 1 else [moved.max()]
    column = "spending" if "spending_after" in table else "u"
    figures += [table[f"{column}_before"].sum(), table[f"{column}_after"].sum()]
    way = "loss" if table.gain[counted].sum() < 0 else "gain"
    return figures + coupling_figures(report, way)


def test_what_if():
    report = Report("what-if net.csv --alpha 0.3 --remove b --objective investment")
    report.check(*change_figures(report, "b"))
    report = Report(f"what-if {IN_MONEY} --compromise c --for a,h")
    report.check(*change_figures(report, "c", ["a", "h"]))
    report = Report(f"what-if {IN_MONEY} --mandate d=4 --effort-factor 0.8")
    report.check(4, 0.8, *change_figures(report), *extrapolation_figures(report.changes))


def test_what_if_with_a_fit():
    Report("fit net.csv --attention seen.csv --shared", "fit")
    report = Report("what-if net.csv --fit fit --compromise c --draws 9")
    report.check(*change_figures(report, "c"), *report.draws.gain.quantile([0.05, 0.95]), 0.9)


def test_accumulated_risk():
    report = Report(f"what-if {IN_MONEY} --likelihood p")
    loss = report.risk.loss
    figures = [loss.mean(), loss.nlargest(10).mean(), 0.01, 1000]
    report.check(*figures, *coupling_figures(report, "mean_loss"))

    report = Report(f"what-if {IN_MONEY} --likelihood p --remove b --draws 200")
    (mean, worst), after = ([x.mean(), x.nlargest(20).mean()] for _, x in report.risk.items())
    report.check(*change_figures(report, "b"), mean, worst, 0.1, 200, *after)
