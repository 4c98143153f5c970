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
    assert "raises total investment by 0.25" in capsys.readouterr().out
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


@pytest.fixture
def trap(tmp_path):
    """The game of ``cases.tipping``."""
    labels = [f"p{k}" for k in range(15)]
    nodes = "player,cost,r,all\n" + "".join(f"{label},20,25,x\n" for label in labels)
    return complete_graph(tmp_path, labels), "--nodes", write(tmp_path, nodes, "nodes.csv")


def results_of(command, *arguments, out):
    assert run("design", command, *arguments, "--out", out) == 0
    assert "<img" in (out / "report.html").read_text("utf-8")
    results = gne.files.read_results(out)
    return results.summary["plan"], results.tables


def test_a_plan_of_ones_own_is_read_from_a_table(trio, tmp_path, capsys):
    mine = write(tmp_path, "player,subsidy\nc,0.5\n", "mine.csv")
    plan, tables = results_of("evaluate", *trio, "--beta", 0, "--subsidy", mine, out=tmp_path / "o")
    assert tables["plan.csv"].subsidy.tolist() == [0, 0, 0.5]
    assert plan["payout"] == pytest.approx(0.5 * 6.5 / 4)
    assert plan["net_gain"] == pytest.approx(plan["gain"] - plan["payout"])
    assert len(tables["sensitivity.csv"]) == 12
    write(tmp_path, "player,subsidy\nc,0.5\nx,1\n", "mine.csv")
    assert run("design", "evaluate", trio[0], "--beta", 0, "--subsidy", mine) == 2
    assert "the network has no player 'x'" in capsys.readouterr().err


def test_tipping_and_the_budget_curve_agree_on_the_cost(trap, tmp_path, capsys):
    options = (*trap, "--alpha", 1.25, "--spend", "linear", "--groups", "all")
    tip, _ = results_of("tipping", *options, out=tmp_path / "tip")
    assert tip["spent"] == pytest.approx(15 * (20 * (25 / 14) ** 0.5 - 25), rel=1e-3)
    assert (tip["least_investment"], tip["greatest_investment"]) == pytest.approx((18.75, 37.5))
    curve, tables = results_of("budget-curve", *options, "--budgets", "20,30", out=tmp_path / "c")
    assert curve["tipping_points"][0]["budget"] == pytest.approx(tip["spent"], rel=0.01)
    assert tables["curve.csv"].budget.tolist() == [20, 30]
    capsys.readouterr()
    for change, answer in [("--cap=0.1", "No subsidy within"), ("--alpha=0.5", "no trap")]:
        assert run("design", "tipping", *options, change) == 0
        assert answer in capsys.readouterr().out


def test_the_key_player_is_the_one_most_depended_on_and_not_the_application(tmp_path):
    arcs = "player,neighbor\napp,web\napp,db\napp,log\nweb,log\ndb,log\n"
    _, tables = results_of("key-players", write(tmp_path, arcs), "--beta", 3, out=tmp_path / "o")
    ranking = tables["key_players.csv"]
    assert ranking.player[[0, 3]].tolist() == ["log", "app"]
    assert ranking.affected.tolist() == [3, 1, 1, 0]


def test_designs_from_a_fit_report_on_draws_and_refuse_another_game(tmp_path, capsys):
    pairs = [(i, j, 1 + (i * j + i) % 4) for i in range(5) for j in range(5) if i != j]
    network = write(
        tmp_path, "player,neighbor,weight\n" + "".join(f"{i},{j},{w}\n" for i, j, w in pairs)
    )
    seen = "player,neighbor,attention,trials\n" + "".join(
        f"{i},{j},{2 * w + j % 2},10\n" for i, j, w in pairs
    )
    fit = ("--fit", tmp_path / "fit")
    assert run("fit", network, "--attention", write(tmp_path, seen, "s.csv"), "--out", fit[1]) == 0
    few = (network, *fit, "--draws", 8, "--starts", 1)
    plan, tables = results_of("subsidy", *few, "--against-draws", out=tmp_path / "plan")
    low, high = plan["draws"]["interval"]
    assert plan["draws"]["designed_against"]
    assert [low, high] == pytest.approx(tables["draws.csv"].gain.quantile([0.05, 0.95]).tolist())
    assert low < plan["gain"] < high
    deal, tables = results_of(
        "insurance", *few, "--loss-std", 30, "--against-draws", out=tmp_path / "d"
    )
    assert deal["draws"]["mean_refusals"] == tables["draws.csv"].refusals.mean() > 0
    capsys.readouterr()
    other = write(tmp_path, network.read_text().replace("0,1,1", "0,1,2"), "other.csv")
    for wrong in [(other,), (network, "--reverse"), (network, "--coupling", 0.7)]:
        assert run("design", "subsidy", *wrong, *fit) == 2
        assert "fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"subsidy --seed {2**70}", "seed must be at most"),
        ("subsidy --margin 5", "margin is a relative error"),
        ("subsidy --margin-of both", "needs a --margin"),
        ("subsidy --against-draws", "draws need --fit"),
        ("subsidy --cvar 0.1", "needs --against-draws"),
        ("insurance --steps 0", "steps must be"),
        ("evaluate --subsidy absent.csv", "there is no file"),
        ("budget-curve", "either --budget"),
        ("budget-curve --budgets 1,x", "needs numbers"),
        ("key-players --count 0", "count must be"),
    ],
)
def test_options_are_checked_before_the_network_is_read(command, message, capsys):
    assert run("design", *command.split(), "no-such-network.csv", "--beta", 1) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("option", ["--loss-std=1e200", "--risk-aversion=nan", "--audit-std=inf"])
def test_a_profit_that_is_no_number_is_an_error(trio, option, capsys):
    assert run("design", "insurance", *trio, "--beta", 1, option) == 2
    assert capsys.readouterr().err.count("\n") == 1
