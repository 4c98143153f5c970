"""The kernels among threads and processes: shared games, data loaders and interrupts."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
from games import assert_all_close, assert_close, noise, random_game

import torchgne as gne


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def large_game(size=12_000):
    """A ring with chords, which is large enough for three threads to share."""
    player = torch.arange(size).repeat(5)
    neighbor = (player + torch.tensor([1, -1, 17, -400, 5003]).repeat_interleave(size)) % size
    influence = 0.17 * (0.2 * noise(len(player))).exp()
    return gne.Game.from_edges(player, neighbor, influence, 1.0, 1 + noise(size, 1).abs())


def values_and_gradients(game, **options):
    influence, r = (x.clone().requires_grad_() for x in (game.influence, game.r))
    eq = gne.solve(game.replace(influence=influence, r=r), **options)
    return eq.u, *torch.autograd.grad(eq.u.square().sum() + eq.m.square().sum(), (influence, r))


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.9},
        {"alpha": 1.3, "select": "greatest"},
        {"alpha": 0.9, "temperature": 0.1},
        {"alpha": 0.3, "init": 4.0},
        {"beta": 2.5},
    ],
)
def test_the_number_of_threads_changes_nothing_beyond_tol(options):
    game, found = large_game(), []
    for count in (1, 3, 3):
        with threads(count):
            found.append(values_and_gradients(game, **options))
    assert_close(found[1][0], found[0][0], rtol=2e-9)
    assert_all_close(found[1], found[0], 1e-6)
    assert all(map(torch.equal, found[1], found[2]))


def test_a_batch_is_dealt_out_to_as_many_threads_as_pytorch_has(monkeypatch):
    R, r, alpha = random_game(0, 30, batch=(200,))
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: started.append(start(self)))
    with threads(1):
        alone = gne.solve(gne.Game(R, r), alpha)
    started.clear()
    with threads(3):
        assert torch.equal(gne.solve(gne.Game(R, r), alpha).u, alone.u)
    assert len(started) == 3


def test_python_threads_each_run_threads_of_their_own():
    game, prices = large_game(), [0.1, 0.2, 0.3, 0.4]

    def run(alpha):
        return values_and_gradients(game, alpha=alpha)[2]

    with threads(2), ThreadPoolExecutor(3) as pool:
        assert_all_close(list(pool.map(run, prices)), list(map(run, prices)), 1e-8)


class Equilibria(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        return gne.solve(large_game(), beta=1.0 + index).u


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_data_loader_workers_can_solve_after_their_parent_has(start):
    with threads(2):
        expected = [Equilibria()[index] for index in range(2)]
    options = {"num_workers": 1, "multiprocessing_context": start, "timeout": 120}
    found = list(torch.utils.data.DataLoader(Equilibria(), batch_size=None, **options))
    assert_all_close(found, expected, 2e-9)


@pytest.mark.parametrize("copies", [1000, 30_000])
def test_ctrl_c_stops_a_long_solve(copies):
    # Just past a fold, iteration crawls through the gap for a million sweeps.
    pairs = torch.arange(2 * copies)
    game = gne.Game.from_edges(pairs, pairs ^ 1, 0.8, 1.0, 1.0)
    gne.solve(game, 0.5)
    before = threading.active_count()
    interrupt = threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with threads(2), pytest.raises(KeyboardInterrupt):
            interrupt.start()
            gne.solve(game, 1 + 1e-11, select="greatest", tol=1e-12, max_iter=10**15)
    finally:
        interrupt.cancel()
        signal.signal(signal.SIGINT, handler)
    for _ in range(3000):
        if threading.active_count() <= before:
            break
        time.sleep(0.01)
    assert threading.active_count() <= before
    assert_close(gne.solve(game, 0.0).u, 5)


def test_a_cascade_crosses_from_one_thread_to_the_other():
    # Each player tips the next, along a chain that runs through both threads' rows.
    size, players = 24_000, torch.arange(23_999)
    ends = torch.cat([players, players + 1]), torch.cat([players + 1, players])
    for seed in (0, size - 1):
        r = torch.ones(size, dtype=torch.float64).index_fill(0, torch.tensor(seed), 9.0)
        game, found = gne.Game.from_edges(*ends, 0.45, 1.0, r), []
        for count in (1, 2):
            with threads(count):
                found.append(gne.solve(game, 0.41))
        assert_close(found[1].u, found[0].u, rtol=2e-9)
        assert_close(found[1].u[200:-200], (1 + (1 - 0.4 * 0.41 / 0.45) ** 0.5) / 0.2)
        # The other thread's rows are woken at once, and not only by the next round.
        assert found[1].iterations <= found[0].iterations + 20


@pytest.mark.parametrize("options", [{"alpha": 0.05}, {"beta": 2.5, "temperature": 0.3}])
def test_threads_that_share_a_general_game_agree_with_the_tensor_solver(options):
    game = large_game()
    influence = game.influence * noise(game.influence.shape, 2).sign()
    game = game.replace(influence=influence, lower=1.0, upper=2.5, default=1.5, signed=True)
    with threads(3):
        found = values_and_gradients(game, **options, backend="numba")
    assert_all_close(found, values_and_gradients(game, **options, backend="torch"), 1e-6)
