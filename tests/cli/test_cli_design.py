"""``torchgne design``."""

import pytest
from samples import complete_graph, run, write

import torchgne as gne

NODES = "player,cost,r,open,most\na,4,4,yes,0.25\nb,4,5,Yes,9\nc,4,6,no,9\n"


@pytest.fixture
def trio(tmp_path):
    return complete_graph(tmp_path, "abc"), "--nodes", write(tmp_path, NODES, "nodes.csv")


def test_a_subsidy_plan_is_written_with_its_comparison(trio, tmp_path, capsys):
    limits = ("--budget", 1, "--spend", "linear", "--eligible", "open", "--cap", "most")
    aim = ("--beta", 0, "--objective", "investment")
    assert run("design", "subsidy", *trio, *aim, *limits, "--out", tmp_path / "out") == 0
    assert "improves investment by 0.25" in capsys.readouterr().out
    results = gne.files.read_results(tmp_path / "out")
    plan = results.tables["plan.csv"]
    assert plan.subsidy.sum() == pytest.approx(1)
    assert plan.subsidy[0] <= 0.25
    assert plan.subsidy[2] == 0
    assert (plan.u_after - plan.u_before).tolist() == pytest.approx((plan.subsidy / 4).tolist())
    names = ["this plan", "nothing", "uniform", "degree", "attentive"]
    assert results.tables["comparison.csv"].plan.tolist() == names


def test_contracts_are_written_as_the_library_finds_them(trio, tmp_path):
    risks = ("--alpha", 0.1, "--loss-std", 4, "--outside", "frozen")
    assert run("design", "insurance", *trio, *risks, "--out", tmp_path / "out") == 0
    game = gne.read_game(trio[0], nodes=trio[2])
    deal = gne.design_insurance(game, 0.1, loss_std=4.0, outside="frozen")
    results = gne.files.read_results(tmp_path / "out")
    assert results.summary["plan"]["profit"] == pytest.approx(deal.profit)
    assert results.tables["plan.csv"].premium.tolist() == pytest.approx(deal.premium.tolist())


def test_the_grenoble_radios_get_a_plan_that_beats_every_baseline(public_data, tmp_path):
    network = public_data / "networks" / "grenoble_iot.csv"
    assert run("design", "subsidy", network, "--beta", 3, "--budget", 10, "--out", tmp_path) == 0
    tables = gne.files.read_results(tmp_path).tables
    assert 9.999 < (tables["plan.csv"].subsidy ** 2).sum() <= 10
    ours, *baselines = tables["comparison.csv"].gain
    assert ours > max(baselines)


def test_a_negative_budget_is_a_one_line_error(trio, capsys):
    assert run("design", "subsidy", *trio, "--beta", 1, "--budget", -1) == 2
    assert capsys.readouterr().err.startswith("error: budget must be zero or more")
