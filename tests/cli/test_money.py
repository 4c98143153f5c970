"""``--spending``, and the plans that one can act on, against the library and plain arithmetic."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pages import parts_of, text_of
from samples import run, write

import torchgne as gne

NEEDS = {"app": "web db log", "web": "tls log", "db": "tls zip", "tool": "log zip"}
NAMES = ["app", "web", "db", "tool", "tls", "log", "zip"]
SPENDING = [9000.0, 5000.0, 7000.0, 2000.0, 1000.0, 1500.0, 3000.0]
GAME = "bom.json --nodes nodes.csv --spending spend --beta 2"
QUICK = "--starts 1 --steps 20"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    bom = {
        "bomFormat": "CycloneDX",
        "components": [{"bom-ref": name, "name": name, "version": "1"} for name in NAMES],
        "dependencies": [{"ref": k, "dependsOn": v.split()} for k, v in NEEDS.items()],
        "vulnerabilities": [{"id": "a"}, {"id": "b"}],
    }
    write(tmp_path, json.dumps(bom), "bom.json")
    pd.DataFrame({"player": NAMES, "spend": SPENDING}).to_csv("nodes.csv", index=False)


def results(words, out="out"):
    assert run(*words.split(), "--out", out) == 0
    return gne.files.read_results(out)


def opening(out="out"):
    return " ".join(text_of(parts_of(Path(out))[0]).split())


def calibrated(coupling=0.5):
    bare = gne.read_game("bom.json", quiet=True)
    return gne.fitting.calibrate(bare, SPENDING, beta=2, coupling=coupling)


def test_a_solve_gives_back_what_is_spent_today():
    players = results(f"solve {GAME}").tables["players.csv"]
    assert players.spending.tolist() == pytest.approx(SPENDING)
    full = gne.nash(calibrated()).numpy()
    assert players.rational_spending.tolist() == pytest.approx(SPENDING * full**2)
    assert "The 7 players spend 28,500 on security" in opening()
    assert "2 vulnerabilities, which were not used" in opening()


def test_a_budget_is_money_and_the_accounts_add_up():
    found = results(f"design subsidy {GAME} --budget 3000 --max-players 2 {QUICK}")
    plan, asked = found.tables["plan.csv"], found.summary["plan"]
    assert (asked["spend"], asked["objective"]) == ("payout", "net")
    assert (plan.payout > 0).sum() == 2
    assert plan.payout.sum() == pytest.approx(3000)

    game = calibrated().to_dense()
    W, r = game.influence.numpy(), game.r.numpy()
    u = gne.solve(game.replace(r=r + plan.subsidy.to_numpy()), beta=2).u.numpy()
    avoided = u * (r + W @ u) - (r + W.sum(1))
    assert plan.loss_avoided.tolist() == pytest.approx(avoided, abs=1e-4)
    assert plan.spending_after.tolist() == pytest.approx(SPENDING * u**2)
    assert asked["net_gain"] == pytest.approx(avoided.sum() - (SPENDING * (u**2 - 1)).sum())
    assert plan.net_gain.sum() == pytest.approx(asked["net_gain"])

    for row in found.tables["coupling.csv"].itertuples():
        other = gne.design.evaluate(calibrated(row.coupling), beta=2, subsidy=plan.subsidy.values)
        assert row.net_gain == pytest.approx(other.net_gain)
    assert found.tables["coupling.csv"].coupling.tolist() == [0.25, 0.5, 0.75]


def test_cheaper_attention_is_paid_for_in_money_too():
    game = GAME.replace("--beta 2", "--alpha 300")
    found = results(f"design evaluate {game} --lever attention --subsidy 100 --steps 3")
    plan, asked = found.tables["plan.csv"], found.summary["plan"]
    assert plan.payout.tolist() == pytest.approx((100 * plan.attention_after).tolist())
    assert asked["payout"] > 0
    assert plan.net_gain.sum() == pytest.approx(asked["net_gain"])


def test_only_the_gain_of_the_named_counts_and_spending_stops_where_it_would_lose():
    found = results(f"design subsidy {GAME} --budget 1e6 --for app --for web {QUICK}")
    plan, asked = found.tables["plan.csv"].set_index("player"), found.summary["plan"]
    assert asked["beneficiaries"] == ["app@1", "web@1"]
    theirs = plan.loc[asked["beneficiaries"]]
    gain = theirs.net_gain.sum() + theirs.payout.sum() - plan.payout.sum()
    assert asked["net_gain"] == pytest.approx(gain)
    assert 0 < asked["payout"] < 1e5 and gain > 0


def test_a_plan_that_loses_money_and_leaves_today_far_behind_says_both():
    results(f"design subsidy {GAME} --budget 1e6 --objective welfare --eligible tool {QUICK}")
    assert opening().startswith("Doing nothing is better")
    assert "Warning: Investment more than triples" in opening()


def test_a_plan_whose_sign_depends_on_the_coupling_says_so():
    found = results(f"design subsidy {GAME} --budget 1e6 --objective welfare {QUICK}")
    assert (found.tables["coupling.csv"].net_gain > 0).tolist() == [False, True, True]
    assert "Whether this plan pays depends on that guess" in opening()


def test_who_stays_chosen_is_who_the_plans_at_other_couplings_fund():
    words = f"design subsidy {GAME} --budget 20000 --max-players 4 {QUICK}"
    plans = [results(f"{words} --coupling {c}", str(c)) for c in (0.25, 0.5, 0.75)]
    funded = [set(p.tables["plan.csv"].query("payout > 0").player) for p in plans]
    assert set(plans[1].summary["plan"]["chosen_at_every_coupling"]) == set.intersection(*funded)
    table = plans[1].tables["coupling.csv"]
    assert table.still_chosen.tolist() == [len(funded[1] & each) for each in funded]
    assert table.best_gain.tolist() == pytest.approx([p.summary["plan"]["gain"] for p in plans])


def test_a_coupling_that_is_too_strong_to_try_is_named():
    found = results(f"what-if {GAME} --coupling 0.8 --compromise tls")
    assert found.tables["coupling.csv"].loss.isna().tolist() == [False, False, True]
    assert "at 1.2 it would be unknown" in opening()
    assert "There is no result at a coupling of 1.2" in "".join(parts_of(Path("out")))


def test_a_fit_in_money_predicts_what_the_fit_does():
    seen = "player,neighbor,attention,trials\n" + "".join(
        f"{k},{name},{2 + 3 * n},10\n" for k in NEEDS for n, name in enumerate(NEEDS[k].split())
    )
    write(Path(), seen, "seen.csv")
    money = "--nodes nodes.csv --spending spend"
    fit = results(f"fit bom.json --attention seen.csv --shared {money}", "fit")
    players = fit.tables["players.csv"]
    rate = SPENDING / (players.cost * players.u**2 / 2)
    assert players.alpha_in_money.tolist() == pytest.approx((rate * players.alpha).tolist())

    question = "what-if bom.json --fit fit --compromise tls --draws 5"
    plain, paid = (
        results(f"{question} {more}").tables["changes.csv"].set_index("player").loc[players.player]
        for more in ("", "--spending spending")
    )
    assert paid.spending_before.tolist() == pytest.approx(SPENDING)
    assert paid.u_after.tolist() == pytest.approx((plain.u_after / plain.u_before).tolist())
    assert paid.gain.tolist() == pytest.approx((rate.values * plain.gain).tolist())
    assert (paid.gain_low < paid.gain_high).any()


def test_changes_combine_and_are_those_of_the_library():
    changes = "--compromise tls --remove tool --mandate db=1.5,zip=1.2 --effort-factor 0.5"
    table = results(f"what-if {GAME} {changes}").tables["changes.csv"].set_index("player")
    change = gne.design.what_if(
        calibrated(),
        beta=2,
        compromised=["tls@1"],
        removed=["tool@1"],
        mandate={"db@1": 1.5, "zip@1": 1.2},
        effort_factor=0.5,
    )
    table = table.loc[change.game.labels]
    assert table.gain.tolist() == pytest.approx(change.gains.tolist())
    assert table.spending_after.tolist() == pytest.approx(SPENDING * change.after.u.numpy() ** 2)


def test_a_certain_compromise_is_the_loss_of_every_draw():
    pd.DataFrame({"player": NAMES, "p": np.array(NAMES) == "tls"}).to_csv("p.csv", index=False)
    loss = -results(f"what-if {GAME} --compromise tls").summary["plan"]["gain"]
    risk = results(f"what-if {GAME} --nodes p.csv --likelihood p --draws 20").tables["risk.csv"]
    assert risk.loss.tolist() == pytest.approx([loss] * 20)


def test_one_provider_for_all_shows_in_the_tail():
    write(
        Path(),
        "player,p\n" + "".join(f"f{k},0\n" for k in range(9)) + "x,.02\ny,.02\nz,.02",
        "p.csv",
    )
    cases = []
    for providers in ("xyz" * 3, "x" * 9):
        write(Path(), "from,to\n" + "".join(f"f{k},{p}\n" for k, p in enumerate(providers)))
        found = results("what-if net.csv --nodes p.csv --spending 100 --beta 1 --likelihood p")
        cases += found.summary["plan"]["risk"]["cases"]
    assert cases[1]["worst_cases"] > 1.8 * cases[0]["worst_cases"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve bom.json --beta 2 --nodes zero.csv --spending s", "spending.*'db@1'"),
        ("solve bom.json --beta 2 --nodes part.csv --spending s", "player 'web@1' is missing"),
        ("solve bom.json --beta 2 --spending -5", "spending must be positive"),
        ("solve bom.json --beta 2 --spending $10,000", "as a plain number"),
        (f"solve {GAME} --scale max", "leave out --scale"),
        (f"solve {GAME} --upper 0.5", "upper is below 1"),
        ("solve bom.json --spending 1000", r"useful from [\d,.]+ to [\d,]+ "),
        (f"design subsidy {GAME}", "give --budget"),
        (f"design subsidy {GAME} --budget 5 --max-players 0", "--max-players"),
        (f"design subsidy {GAME} --budget 5 --for ap", "--for: 'ap'.*Did you mean 'app@1'"),
        (f"design subsidy {GAME} --budget 5 --lever attention", "no price in money"),
        (f"design insurance {GAME}", "--loss-std and --risk-aversion"),
        (f"what-if {GAME}", "say what to try"),
        (f"what-if {GAME} --compromise db --remove db", "both compromised and removed"),
        (f"what-if {GAME} --mandate db", "as in db=2"),
        (f"what-if {GAME} --mandate db=high", "items such as db=2"),
        (f"what-if {GAME} --mandate db=nan", "mandate.*'db@1'"),
        (f"what-if {GAME} --effort-factor 0", "--effort-factor"),
        (f"what-if {GAME} --likelihood 5", "likelihood"),
        (f"what-if {GAME} --remove db --draws 5", "draws need --fit"),
    ],
)
def test_bad_input_is_named(words, message, capsys):
    write(Path(), "player,s\n" + "".join(f"{k},{int(k != 'db')}\n" for k in NAMES), "zero.csv")
    write(Path(), "player,s\napp,5\n", "part.csv")
    assert run(*words.split()) == 2
    assert re.search(message, capsys.readouterr().err)


def test_contracts_for_groups_of_unlike_sizes_name_that_cause():
    sizes = 100.0 * 4.0 ** np.arange(7)
    book = {"player": NAMES, "spend": sizes, "std": 3 * sizes, "g": 0.2 / sizes, "kind": "all"}
    book["loss"] = 30 * sizes
    pd.DataFrame(book).to_csv("nodes.csv", index=False)
    market = "--loss-std std --risk-aversion g --audit-std 0.1 --outside frozen --groups kind"
    found = results(f"design insurance {GAME} {market} --base-loss loss {QUICK}")
    assert "differ too much to share a premium" in opening()
    assert "too small" not in opening()
    (group,), plan = found.tables["groups.csv"].itertuples(), found.tables["plan.csv"]
    assert (group.players, group.coverage) == (7, pytest.approx(plan.coverage.mean()))


def test_losses_in_millions_beside_assumed_costs_are_not_advised_on():
    results("design evaluate-insurance bom.json --beta 2 --coverage 0.5 --base-loss 2e6")
    assert opening().startswith("Do not rely on these contracts")
    assert "Warning: Losses reach 2,000,000" in opening()


def test_the_way_out_of_a_negative_expected_loss_works(capsys):
    words = f"design insurance bom.json --beta 2 --loss-std 9 {QUICK} --base-loss".split()
    assert run(*words, 0.1) == 2
    advised = re.search(r"base.loss to ([\d,.]*\d)", capsys.readouterr().err)[1]
    assert run(*words, advised) == 0
