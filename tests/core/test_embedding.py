"""Collating games, and training them."""

import copy
import pickle

import pytest
import reference
import torch
from games import assert_close, build, noise, random_game, through_a_file, with_a_lone_last_player
from torch.utils.data import DataLoader

import torchgne as gne


@pytest.mark.parametrize("workers", [0, 2])
def test_games_of_different_sizes_pass_through_a_data_loader(layout, workers):
    parts = [with_a_lone_last_player(seed, size) for seed, size in enumerate([3, 6, 1, 4])]
    items = [{"game": build(R, r, layout), "alpha": alpha, "beta": 1} for R, r, alpha in parts]
    gne.solve(items[0]["game"], 1.0)
    found = []
    for batch in DataLoader(items, batch_size=2, collate_fn=gne.collate, num_workers=workers):
        assert batch["beta"].shape == batch["alpha"].shape
        found += gne.solve(batch["game"], batch["alpha"]).u.split(batch["game"].sizes)
    for u, part in zip(found, parts, strict=True):
        assert_close(u, reference.equilibrium(*part)[0])
    (bare,) = DataLoader([item["game"] for item in items], batch_size=4)
    assert bare.sizes == (3, 6, 1, 4)


@pytest.mark.parametrize("options", [{}, {"temperature": 0.3}, {"select": "greatest"}])
def test_a_collated_game_keeps_its_own_status_and_gradient(method, options):
    R, r, _ = random_game(0, 4)
    wild, r = gne.Game(*random_game(1, 3, coupling=2.0)[:2]), r.requires_grad_()
    game, alpha = gne.collate([(wild, 0.0), (gne.Game(R, r), 0.5), (wild, 0.0)])
    eq = gne.solve(game, alpha, method=method, throw=False, **options)
    assert eq.converged.tolist() == [False, True, False]
    alone = gne.solve(gne.Game(R, r), 0.5, **options).u
    assert_close(eq.u[3:7], alone, 1e-7)
    assert_close(*(torch.autograd.grad(u.sum(), r)[0] for u in (eq.u[3:7], alone)), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("frozen", [(), "cost", "influence", ("R", "alpha")])
def test_wild_steps_leave_a_trainable_game_valid_and_its_frozen_parts_alone(layout, frozen, dtype):
    R, r, alpha = random_game(0, 5, density=0.7)
    start = build(R, r, layout).to(dtype)
    model = gne.TrainableGame(start, alpha, frozen=frozen)
    assert_close(model().u, reference.equilibrium(R, r, alpha)[0], 1e-5)
    for seed, size in enumerate([1, 10, 1e6]):
        with torch.no_grad():
            for parameter in model.parameters():
                parameter += size * noise(parameter.shape, seed)
        assert gne.analysis.check_assumption(model.game).coupling.max() <= 0.99 + 1e-6
        assert model().converged
    for name in ("influence", "cost"):
        held = frozen == name or "R" in frozen
        assert torch.equal(getattr(model.game, name), getattr(start, name)) == held
    assert torch.equal(model.alpha, alpha.to(dtype)) == ("alpha" in frozen)


def test_a_trainable_game_learns_and_can_be_stored(layout):
    R, r, alpha = random_game(0, 5)
    target = gne.solve(gne.Game(R, r * 1.3), alpha).u
    model = gne.TrainableGame(build(R, r, layout), alpha, frozen=("R", "alpha"))
    gne.training.train(model, lambda: (model().u - target).square().sum(), lr=0.03, steps=150)
    assert_close(model.game.r, r * 1.3, 0.01)
    fresh = gne.TrainableGame(build(R, r, layout), 9 * alpha, frozen=("R", "alpha"))
    fresh()
    fresh.load_state_dict(through_a_file(model.state_dict()))
    for other in (fresh, pickle.loads(pickle.dumps(model)), copy.deepcopy(model).float()):
        assert_close(other().u, model().u, 1e-5)
    weights = dict(model.named_parameters())
    slope = torch.func.grad(lambda p: torch.func.functional_call(model, p, ()).u.sum())(weights)
    assert_close(slope["log_r_factor"], torch.autograd.grad(model().u.sum(), model.log_r_factor)[0])


def test_a_trainable_game_must_start_stable():
    with pytest.raises(gne.GameError, match=r"1\.5 times the cost for player 0"):
        gne.TrainableGame(gne.Game([[2.0, 3.0], [1.5, 2.0]], 1.0), beta=1)


def normalized_star(layout, size=9):
    """As for a GCN. The hub's row sums to 1.8, but the spectral radius is below 0.9."""
    A = torch.eye(size, dtype=torch.float64)
    A[0], A[:, 0] = 1, 1
    A = 0.9 * A / (A.sum(0) * A.sum(1, keepdim=True)).sqrt()
    return build(A + (1 - 2 * A.diag()).diag(), torch.ones(size, dtype=torch.float64), layout)


@pytest.mark.parametrize("frozen", [(), "cost", "influence"])
def test_a_stable_game_with_a_large_row_sum_is_trained_and_stays_stable(layout, frozen):
    start = normalized_star(layout)
    model = gne.TrainableGame(start, 0.0, frozen=frozen, max_coupling=0.95)
    assert_close(model.game.to_dense().R, start.to_dense().R)
    for seed, size in enumerate([0.1, 1, 10]):
        with torch.no_grad():
            for parameter in model.parameters():
                parameter += size * noise(parameter.shape, seed)
        game = model.game.to_dense()
        assert torch.linalg.eigvals(game.influence / game.cost[:, None]).abs().max() < 0.95 + 1e-9
        assert model().converged


def test_the_scales_of_such_a_game_go_with_its_state(layout):
    start = normalized_star(layout)
    for games in ([start, start.replace(cost=9.0)], [start.replace(cost=9.0), start]):
        stored, fresh = (gne.TrainableGame(game, 0.1) for game in games)
        torch.nn.init.constant_(stored.log_influence_factor, 0.5)
        fresh.load_state_dict(through_a_file(stored.state_dict()))
        assert torch.equal(fresh.game.cost, stored.game.cost)
