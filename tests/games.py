"""Seeded games for the tests."""

import io

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchgne as gne


def random_game(seed, size=8, coupling=0.6, density=1.0, batch=(), tied=False):
    """R, r and an alpha at which attention is partial."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(low, high, *shape):
        values = torch.rand(*batch, *shape, generator=generator, dtype=torch.float64)
        return low + (high - low) * values

    W = (uniform(0, 1, size, size) < density) * (1 - torch.eye(size, dtype=torch.float64))
    W = W if tied else W * uniform(0.5, 1.5, size, size)
    cost = W.sum(-1).clamp_min(0.5) / coupling
    r = cost * (uniform(1, 3, size).floor() if tied else uniform(1, 2, size))
    stakes = W * (r / cost).unsqueeze(-2)
    alpha = stakes.amax(-1) * stakes.sum(-1) / cost * uniform(0.3, 0.8, size)
    return W + torch.diag_embed(cost), r, alpha


def tipping_game(seed, size=10, batch=(), **options):
    """Strong coupling and dear attention: many of these have several equilibria."""
    R, r, alpha = random_game(seed, size, coupling=0.9, batch=batch, **options)
    return R, r, alpha * 2.6


def build(R, r, layout):
    """A dense game, or its edge list in a shuffled order."""
    if layout == "dense":
        return gne.Game(R, r)
    size = R.shape[-1]
    player, neighbor = (~torch.eye(size, dtype=torch.bool)).nonzero().unbind(1)
    order = torch.randperm(len(player), generator=torch.Generator().manual_seed(0))
    if layout == "edges":
        used = (R.detach()[..., player, neighbor] > 0).reshape(R.shape[:-2].numel(), len(player))
        order = order[used.any(0)[order]]
    player, neighbor = player[order], neighbor[order]
    return gne.Game.from_edges(player, neighbor, R[..., player, neighbor], R.diagonal(0, -2, -1), r)


def as_matrix(game, m):
    if game.is_dense:
        return m
    matrix = m.new_zeros(*m.shape[:-1], game.num_players, game.num_players)
    matrix[..., game.player, game.neighbor] = m
    return matrix


def assert_close(actual, expected, rtol=1e-8, atol=0.0):
    expected = torch.as_tensor(expected, dtype=torch.float64).expand(actual.shape)
    torch.testing.assert_close(actual.detach().double(), expected.detach(), rtol=rtol, atol=atol)


def complete(size, cost, r, influence=1.0):
    """R and r of a complete graph."""
    R = torch.full((size, size), influence, dtype=torch.float64)
    R.diagonal().copy_(torch.as_tensor(cost, dtype=torch.float64))
    return R, torch.as_tensor(r, dtype=torch.float64).expand(size).clone()


def noise(shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def probe(game, eq):
    """A loss that involves every entry of u and m."""
    on_u, on_m = probe_weights(game.num_players)
    return (eq.u * on_u).sum() + (as_matrix(game, eq.m) * on_m).sum()


def probe_weights(size):
    """From NumPy, because vmap refuses PyTorch's random numbers."""
    draws = torch.from_numpy(np.random.default_rng(0).normal(size=(size + 1, size)))
    return draws[0], draws[1:]


def gradients(loss, *inputs):
    leaves = [torch.as_tensor(x, dtype=torch.float64).clone().requires_grad_() for x in inputs]
    return torch.autograd.grad(loss(*leaves), leaves)


def assert_all_close(actual, expected, rtol):
    """Compare lists of tensors, each relative to its largest entry."""
    for ours, theirs in zip(actual, expected, strict=True):
        assert_close(ours, theirs, rtol=0, atol=rtol * float(theirs.detach().abs().max()) + 1e-13)


def through_a_file(thing):
    torch.save(thing, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def with_a_lone_last_player(seed, size):
    R, r, alpha = random_game(seed, size)
    R[-1, :-1] = R[:-1, -1] = 0
    return R, r, alpha


def with_effort(game, K):
    """The game with the efforts in this matrix."""
    return game.replace(effort=K if game.is_dense else K[..., game.player, game.neighbor])


class OperatorCounter(TorchDispatchMode):
    """Counts the calls of operators, and those among them that read a value on the host."""

    calls = reads = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        self.reads += any(word in str(function) for word in ("local_scalar", "nonzero", "equal"))
        return function(*args, **kwargs or {})
