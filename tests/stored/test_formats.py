"""Files in every released format still open. Add samples for a new version; never replace these."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path
from unittest import mock

import interface
import pytest
import released
import torch
from games import assert_close

import torchgne as gne
from torchgne._cli.main import main
from torchgne.fitting._internal import draw

FIRST, SECOND = (Path(__file__).parent / name for name in ("version1", "e482ca0"))


@pytest.fixture(params=[FIRST, SECOND], ids=lambda folder: folder.name)
def release(request):
    """The folder of the samples that a release wrote."""
    return request.param


def values(release):
    return json.loads((release / "values.json").read_text())


def unpickled(release, name):
    return pickle.loads((release / "pickles" / f"{name}.pickle").read_bytes())


def never_saving():
    return mock.patch("os.replace", side_effect=AssertionError("it had to train again"))


def game():
    return gne.Game.from_edges([0, 0, 1, 1], [1, 2, 0, 2], [1.0, 2.0, 0.5, 1.5], 4.0, 4.0)


def fit(path):
    return gne.fit_alpha(game(), [3, 8, 1, 6], trials=10, shared=True, checkpoint=path)


def test_a_game():
    state = gne.Game.from_state_dict(torch.load(FIRST / "game.pt", weights_only=True))
    for stored in (state, pickle.loads((FIRST / "game.pickle").read_bytes())):
        assert torch.equal(stored.to_dense().R, game().to_dense().R)


def test_a_game_with_effort_and_a_layer_with_its_temperature():
    states = torch.load(FIRST.parent / "version2" / "states.pt", weights_only=True)
    game, layer = gne.Game.from_state_dict(states["game"]), gne.GNELayer()
    assert (states["game"]["format_version"], game.labels) == (2, list("abcd"))
    assert_close(layer(game, 4.5).m, [0, 1, 0.5])
    layer.load_state_dict(states["layer"])
    assert layer.temperature == 0.25


def test_a_game_with_bounds_a_default_and_signs():
    game = torch.load(FIRST.parent / "version3" / "game.pt", weights_only=True)
    assert (game.signed, game.influence.tolist()) == (True, [-0.4] * 4)
    assert (game.lower.tolist(), game.upper.tolist()) == ([0, 0, 0], [0.5, torch.inf, torch.inf])
    # Who watches nobody counts each neighbor at the default of 0.25.
    assert_close(gne.solve(game, beta=0).u, [0.5, 0.8, 0.9])


def test_a_trainable_game():
    model = gne.TrainableGame(game(), 9.0)
    model.load_state_dict(torch.load(FIRST / "trainable.pt", weights_only=True))
    assert_close(model.alpha, 0.5)
    assert_close(model.game.r, 8.0)


def test_a_trainable_game_with_scales():
    model = gne.TrainableGame(gne.Game([[9.0, 1.0], [1.0, 9.0]], 1.0), 9.0)
    model.load_state_dict(torch.load(FIRST.parent / "version3" / "trainable.pt", weights_only=True))
    assert_close(model.game.R, [[2.0, 3.0], [1.0, 2.0]])
    assert_close(model().u, [5.0, 3.0])


def test_a_checkpoint(tmp_path):
    path = shutil.copy(FIRST / "checkpoint.pt", tmp_path)
    with never_saving():
        assert_close(fit(path).alpha, fit(None).alpha, 1e-3)


def test_a_whole_pickled_model(release):
    model = torch.load(release / "pickles" / "model.pt", weights_only=False)
    assert released.outputs(model) == pytest.approx(values(release)["model"], rel=1e-8)
    assert "depth=4" in repr(model)
    assert model.state_dict().keys() == released.model().state_dict().keys()


@pytest.mark.parametrize("name", ["layers", "model-state"])
def test_the_state_of_layers_and_of_a_model_loads_strictly(release, name):
    whole = released.model()
    part = whole if name == "model-state" else torch.nn.ModuleDict(list(whole.items())[:4])
    with torch.no_grad():
        for tensor in (*part.parameters(), whole["buffer"].temperature):
            tensor.add_(1.0)
    part.load_state_dict(torch.load(release / f"{name}.pt", weights_only=True))
    assert released.outputs(whole) == pytest.approx(values(release)["model"], rel=1e-8)


@pytest.mark.parametrize("name", ["fit", "regression"])
def test_a_fit(release, name):
    stored = unpickled(release, name)
    assert stored.log_likelihood == values(release)["runs"][name]
    assert_close(stored.m, gne.solve(stored.game, stored.alpha, temperature=stored.temperature).m)
    assert stored.table().query("parameter == 'alpha'").estimate.tolist() == stored.alpha.tolist()
    assert "8 observations" in repr(stored)
    if (release, name) == (FIRST, "regression"):  # It has no residual for each player.
        assert_close(stored.predict_alpha(released.FEATURES), stored.alpha, 1e-6)


def test_a_plan(release):
    plan = unpickled(release, "plan")
    assert plan.value == values(release)["runs"]["subsidy"]
    assert_close(plan.equilibrium.u, gne.solve(plan.game, plan.alpha).u)
    assert plan.gains["this plan"] == plan.value - plan.baselines["nothing"]
    assert plan.verdict() in repr(plan)


def test_a_deal(release):
    deal = unpickled(release, "deal")
    assert_close(deal.equilibrium.u, gne.solve(deal.game, released.ALPHA).u)
    assert f"{values(release)['runs']['insurance']:.4g}" in repr(deal)


def test_every_other_result(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    released.write_inputs(tmp_path)
    stored = unpickled(release, "others")
    assert list(map(type, stored)) == list(map(type, released.other_results()))
    for result in filter(dataclasses.is_dataclass, stored):
        assert all(hasattr(result, field.name) for field in dataclasses.fields(result))
    network, seen = stored[-4:-2]
    assert network.players.numbers("size").tolist() == [1, 2, 3, 5]
    assert gne.files.read_attention("seen.csv", network).m.tolist() == seen.m.tolist()


@pytest.mark.parametrize("name", values(SECOND)["readings"])
def test_a_pickled_result_gives_the_table_and_the_draws_that_it_gave(name):
    later = unpickled(SECOND, "later")
    stored = later[name] if name in later else unpickled(SECOND, name)
    today = released.readings(stored)
    for column, numbers in values(SECOND)["readings"][name].items():
        assert today[column] == pytest.approx(numbers, rel=1e-6, nan_ok=True), column
    if dataclasses.is_dataclass(stored):
        assert all(hasattr(stored, field.name) for field in dataclasses.fields(stored))
    for method in ("__repr__", "summary", "verdict"):
        assert not hasattr(stored, method) or getattr(stored, method)()


def test_a_pickled_game_with_effort_and_a_network_with_pair_columns():
    later = unpickled(SECOND, "later")
    assert later["game"].effort.tolist() == released.EFFORT
    assert later["network"].pair_feature("km").flatten().tolist() == [3, 4]
    plan = later["careful_plan"]
    assert_close(plan.equilibrium.u, gne.solve(plan.game, plan.alpha).u)
    assert plan.sensitivity.sentences()


def test_pickled_references_to_every_public_function_and_class(release):
    assert unpickled(release, "callables").items() <= dict(interface.members()).items()


@pytest.mark.parametrize("name", released.COMMANDS)
def test_the_folders_of_a_fit_and_of_both_designs(release, name):
    results = gne.files.read_results(release / name)
    assert released.COMMANDS[name].startswith(results.summary["command"])
    assert set(results.tables) == {path.name for path in (release / name).glob("*.csv")}
    assert results.tables["players.csv"].player.tolist() == list("abcd")


@pytest.mark.parametrize("name", released.LATER_COMMANDS)
def test_the_folders_of_the_other_commands(name):
    results = gne.files.read_results(SECOND / name)
    assert released.LATER_COMMANDS[name].startswith(results.summary["command"])
    assert set(results.tables) == {path.name for path in (SECOND / name).glob("*.csv")}


def test_a_stored_fit_still_serves_the_other_commands(release, tmp_path):
    released.write_inputs(tmp_path)
    files = ["--fit", release / "fit", tmp_path / "net.csv", "--out", tmp_path / "out"]
    for command, name in {"solve": "fit", "design subsidy": "plan"}.items():
        assert main([*command.split(), *map(str, files)]) == 0
        old, new = (gne.files.read_results(f) for f in (release / name, tmp_path / "out"))
        assert_close(torch.tensor(new.tables["players.csv"].u), old.tables["players.csv"].u, 1e-4)


def test_a_folder_of_results():
    results = gne.files.read_results(FIRST / "results")
    assert results.tables["players.csv"].player.tolist() == ["007", "=1"]
    assert results.tables["players.csv"].u.tolist() == pytest.approx([2, 2])


def test_a_fit_of_a_panel_and_its_posterior():
    folder = Path(__file__).parent / "panel"
    stored = pickle.loads((folder / "fit.pickle").read_bytes())
    assert [stored.inertia, stored.influence_scale] == pytest.approx([0.5, 0.3], rel=0.05)
    assert str(stored).startswith(f"Finding: {stored.evidence.finding}.")
    posterior = torch.load(folder / "posterior.pt", weights_only=True)
    assert posterior["format_version"] == 2
    for draws in (stored.sample(3), draw(posterior["posterior"], 3, seed=0)):
        settled = gne.solve(draws.game, beta=draws.beta).u
        assert_close(settled, gne.solve(stored.game, beta=stored.beta).u.expand(3, -1), 0.05)
