"""A state is a flat dictionary of tensors, whatever is done to it as one."""

import copy
import io
from pathlib import Path

import pytest
import torch
from games import assert_close, build, random_game, through_a_file
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torchgne as gne

R, r, ALPHA = random_game(0, 4)
SAMPLE = Path(__file__).parents[1] / "stored" / "version2" / "trainable.pt"


def ring(step=7, size=300, **options):
    """More players than bfloat16 can count."""
    player, returns = torch.arange(size), torch.linspace(2.0, 5.0, size)
    game = gne.Game.from_edges(player, (player + step) % size, returns / 4, 3.0, returns)
    return gne.TrainableGame(game, 0.05, **options)


def trained():
    model = ring(max_coupling=0.999, layer=gne.GNELayer(temperature=1.0))
    model.layer.temperature = 0.125
    for parameter in model.parameters():
        nn.init.constant_(parameter, 0.25)
    return model


def through_safetensors(state):
    safetensors = pytest.importorskip("safetensors.torch")
    return safetensors.load(safetensors.save(state))


def moving_average(state):
    average = dict(state)
    for _ in range(200):
        average = {key: 0.99 * average[key] + 0.01 * state[key] for key in state}
    return average


TREATMENTS = {
    "weights_only": (through_a_file, 0.0),
    "safetensors": (through_safetensors, 0.0),
    "mean": (lambda state: {key: (x + x + x) / 3 for key, x in state.items()}, 1e-5),
    "moving average": (moving_average, 1e-4),
    "float16": (lambda state: {key: x.half() for key, x in state.items()}, 3e-3),
    "bfloat16": (lambda state: {key: x.bfloat16() for key, x in state.items()}, 3e-2),
}


@pytest.mark.parametrize("name", TREATMENTS)
def test_a_state_keeps_its_edges_and_settings(name):
    (treat, error), model, fresh = TREATMENTS[name], trained(), ring(step=1)
    fresh()
    fresh.load_state_dict(treat(model.state_dict()))
    assert torch.equal(fresh.neighbor, model.neighbor)
    assert fresh.layer.temperature == pytest.approx(0.125, rel=1e-12)
    assert torch.equal(fresh.get_extra_state(), model.get_extra_state())
    assert_close(fresh().u, model().u, error)


@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("options", [{}, {"multi_avg_fn": get_ema_multi_avg_fn(0.9)}])
def test_averaging_a_model_averages_its_weights_and_not_its_edges(use_buffers, options):
    model = ring(layer=gne.GNELayer(temperature=[1]))
    average = AveragedModel(model, use_buffers=use_buffers, **options)
    for value in (0.0, 1.0):
        nn.init.constant_(model.log_r_factor, value)
        average.update_parameters(model)
    nn.init.constant_(model.log_r_factor, 0.1 if options else 0.5)
    assert_close(average().u, model().u, 1e-5)


@pytest.mark.parametrize("cast", [nn.Module.bfloat16, lambda model: model.type(torch.float16)])
def test_casting_a_model_leaves_its_edges(cast):
    assert_close(cast(trained())().u, trained()().u, 3e-2)


def test_a_cast_that_rounds_away_the_spare_cost_leaves_the_game_valid():
    model = gne.TrainableGame(gne.Game([[1.0113, 1.0], [1.0, 1.0113]], 1.0), beta=1).bfloat16()
    nn.init.constant_(model.log_cost_factor, 15.0)
    assert gne.analysis.check_assumption(model.game).coupling.max() <= 0.99


def test_states_of_different_networks_are_refused():
    one, other = ring(1).state_dict(), ring(2).state_dict()
    with pytest.raises(gne.GameError, match="averaged only if they agree"):
        ring().load_state_dict({key: (one[key] + other[key]) / 2 for key in one})
    with pytest.raises(gne.GameError, match="another network"):
        ring(size=299).load_state_dict(one)
    one["_extra_state"][0] = 4
    with pytest.raises(gne.GameError, match="format version 4"):
        ring().load_state_dict(one)


def test_a_state_serves_functional_call():
    model = trained()
    assert_close(torch.func.functional_call(model, model.state_dict(), ()).u, model().u)


def test_the_stored_state_of_version_2_loads():
    game = gne.Game.from_edges([0, 1], [1, 2], 1.0, 4.0)
    model = gne.TrainableGame(game, 9.0)
    model.load_state_dict(torch.load(SAMPLE, weights_only=True))
    assert (model.player.tolist(), model.neighbor.tolist()) == ([2, 0], [0, 1])
    assert model.layer.temperature == 0.125
    assert_close(model.alpha, 0.5)
    nn.init.constant_(model.log_influence_factor, 20.0)
    assert_close(gne.analysis.check_assumption(model.game).coupling.max(), 0.75, 1e-6)


@pytest.mark.parametrize("annealed", [0.0, 0.1, torch.tensor([0.1, 0.2, 0.3, 0.4])])
def test_an_annealed_temperature_is_restored_exactly(annealed):
    layer, resumed = gne.GNELayer(temperature=1.0), gne.GNELayer(temperature=1.0)
    layer.temperature = annealed
    resumed.load_state_dict(through_a_file(layer.state_dict()))
    assert type(resumed.temperature) is type(annealed)
    assert torch.equal(resumed(gne.Game(R, r), ALPHA).m, layer(gne.Game(R, r), ALPHA).m)


@pytest.mark.parametrize("kind", [torch.tensor, lambda t: nn.Parameter(torch.tensor(t))])
def test_a_temperature_moves_between_a_number_and_a_tensor(kind):
    number, tensor = gne.GNELayer(temperature=0.25), gne.GNELayer(temperature=kind(0.5))
    states = copy.deepcopy([number.state_dict(), tensor.state_dict()])
    number.load_state_dict(states[1])
    tensor.load_state_dict(states[0])
    assert (number.temperature, tensor.temperature.item()) == (0.5, 0.25)
    assert list(states[1]) == ["temperature"]
    with pytest.raises(RuntimeError, match="Missing key"):
        tensor.load_state_dict({})


def test_games_and_results_load_with_weights_only(layout):
    game = build(R, r, layout).replace(effort=2.0)
    eq = gne.solve(game, ALPHA, method="unrolled", depth=2)
    torch.save({"game": game, "eq": eq}, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert torch.equal(gne.solve(loaded["game"], ALPHA).m, gne.solve(game, ALPHA).m)
    assert loaded["eq"].residual == eq.residual
