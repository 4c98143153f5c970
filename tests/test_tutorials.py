"""The tutorials run, print what their pages show, and support the decisions that they reach."""

import re
from types import SimpleNamespace

import make_tutorials
import numpy as np
import pytest
import reference
import torch

import torchgne as gne

NUMBER = re.compile(r"-?\d+(?:\.(\d+))?")


@pytest.fixture
def follow(tmp_path):
    """Run a tutorial. Gives its variables, and ``says``, which checks a phrase of its prose."""

    def run(name):
        page = make_tutorials.FOLDER / name
        stored, (fresh, variables) = page.read_text("utf-8"), make_tutorials.run(page, tmp_path)
        assert NUMBER.sub("#", fresh).split() == NUMBER.sub("#", stored).split(), "make tutorials"
        for old, new in zip(NUMBER.finditer(stored), NUMBER.finditer(fresh), strict=True):
            last_digit = 10.0 ** -len(old[1] or "")  # Another machine may round the other way.
            assert float(new[0]) == pytest.approx(float(old[0]), abs=1.01 * last_digit)
        shown = re.findall(r"\]\((\w+\.png)\)", stored)
        assert sorted(shown) == sorted(picture.name for picture in tmp_path.glob("*.png"))
        prose = " ".join(re.sub(r"```.*?```", "", stored, flags=re.DOTALL).split())

        def says(phrase):
            assert phrase in prose

        return SimpleNamespace(**variables, folder=tmp_path), says

    return run


def test_from_who_watches_whom_to_a_price(follow):
    page, says = follow("fit.md")
    for parameter, truth in {"weight": 3, "pair weight": 2}.items():
        _, low, high = page.factor(page.fit, parameter)
        assert 1 < low < truth < high
    says(f"about {page.fit.observations / 60:.0f} answers")

    leads, errors = page.scores.leads, page.scores.std_errors
    for rival in ("logistic", "logistic_with_total", "effects", "shuffled"):
        assert leads[rival] > 3 * errors[rival]
    says(f"lead is {leads['features']:.3f}, about two standard errors")
    assert round(leads["features"] / errors["features"]) == 2
    assert abs(leads["game_off"]) < 0.01 * page.scores.model

    weak, assumed, strong = page.fits.values()
    assert {round(page.factor(fit, "weight")[0]) for fit in page.fits.values()} == {3}
    says(f"alpha is {assumed.alpha.median():.2f}")
    assert 9 < strong.alpha.median() / weak.alpha.median() < 11
    assert np.ptp([fit.log_likelihood for fit in page.fits.values()]) < 1.92  # Half of chi^2's 95%.
    development, operations = map(torch.stack, zip(*page.rises.values(), strict=True))
    says(f"in all {(operations > development).sum()} draws")
    low, middle, high = operations.median(-1).values
    says(f"investment by {middle:.1f}%")
    says(f"from {low:.1f}% to over {int(high)}%")

    # The decision is right in the game that made the data.
    cuts = torch.tensor(0.5 ** np.stack([1 - page.in_operations, page.in_operations]))
    true = gne.solve(page.true_game, cuts * torch.tensor(page.true_alpha), temperature=0.6)
    assert true.u[1].sum() > true.u[0].sum()


@pytest.mark.filterwarnings("ignore:The gain is fragile")
def test_from_a_dependency_graph_to_a_plan(follow):
    page, says = follow("plan.md")
    game, tight, safe = page.game, page.tight, page.safe
    assert not page.trap.least.m.any()
    assert page.trap.greatest.u.sum() > 2 * page.trap.least.u.sum()
    says(f"at least {gne.analysis.alpha_range(game).high:.1f}.")

    assert page.ranking.labels[0] == "login"
    assert page.ranking.harm.tolist() == pytest.approx(page.ranking.dependents.tolist())
    above = gne.design.key_players(game, page.alpha, select="greatest")
    assert set(above.labels[:5]) == set(page.core)
    assert above.harm[4] > 3 * above.harm[5]

    eased = dict(zip(game.labels, page.totals.tolist(), strict=True))
    assert {name for name, total in eased.items() if total > 20} == set(page.core)
    assert eased["mainframe"] == pytest.approx(14)

    (step,) = page.curve.tipping_points
    says(f"budget of {step.budget:.2f}, where")
    says(f"jumps from {step.gain_below:.1f} to {step.gain:.0f}.")
    assert tight.sensitivity.fragile
    assert safe.sensitivity.gains["alpha"][0.05] > 0.9 * safe.gain
    shares = dict(zip(game.labels, safe.subsidy.tolist(), strict=True))
    assert shares["login"] > 0.5
    assert sum(shares[name] for name in page.core) == pytest.approx(1)
    says(f"ask for {safe.subsidy @ safe.equilibrium.u:.1f} to pay")
    both = gne.design_subsidy(game, page.alpha, 2.0, margin=0.05, margin_of="both", **page.goal)
    assert both.sensitivity.gains["influence"][-0.05] > 10
    says(f"gain {safe.gains['uniform']:.1f} in place of {safe.gain:.0f}.")
    says(f"stays at {page.afterwards.u.sum():.0f},")
    assert page.afterwards.u.allclose(page.trap.greatest.u)
    assert safe.sensitivity.gains["influence"][-0.05] < 1
    for alpha, influence in ((0.8, 1.0), (1.0, 1.05)):
        alone = gne.solve(game.replace(influence=influence * game.influence), alpha * page.alpha)
        assert alone.u.sum() > 28

    # The step is a jump, by plain best responses that share no code with the solver.
    dense = game.to_dense()
    W, cost, r, effort = (x.numpy() for x in (dense.influence, dense.cost, dense.r, dense.effort))

    def total(budget):
        u, raised = r / cost, r + budget * (np.array(game.labels) == "login")
        for _ in range(300):
            m = reference.attention(W, cost, u, alpha=np.full(14, page.alpha), effort=effort)
            u = (raised + (m * W) @ u) / cost
        return u.sum()

    assert total(step.budget - 0.005) < 15 < 30 < total(step.budget + 0.005)


def test_the_layer_inside_a_model(follow):
    page, says = follow("layer.md")
    logged = page.EventAccumulator(str(page.folder / "runs/half")).Reload().Tags()
    assert logged["scalars"] == ["train/loss", "train/gradient_norm"]
    assert logged["histograms"] == ["train/parameters"]
    alone, one_hop, half, everyone = page.accuracy.values()
    says("half of the neighbors costs little accuracy")
    assert alone < one_hop < half and half > everyone - 0.02
    says("does not shut out the citations across subjects")
    assert page.on_other > 0.8 * page.on_own
    assert page.scores.allclose(page.model(page.new_x, page.new_edges), atol=1e-5)


def test_from_spending_to_a_network(follow):
    page, says = follow("network.md")
    says("close to the 1% of noise")
    assert page.fit.held_out_error < 0.02 < 0.1 < page.fit.least_squares_error
    assert page.error < 0.12 and page.missed.any()
    assert (page.reliance < page.fit.hidden_below.numpy())[page.missed].all()
