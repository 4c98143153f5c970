"""Seeded games with known parameters, for the tests of the fits."""

import torch
from games import build, noise, random_game

import torchgne as gne


def study(seed=0, size=20, layout="dense", spread=0.4):
    """A game, a feature of each player, and prices whose logarithm is linear in it."""
    R, r, alpha = random_game(seed, size)
    feature = noise(size, seed + 100)
    return build(R, r, layout), feature, alpha.median() * (spread * feature).exp()


def with_effort(game, seed=0, slope=0.3, spread=0.5):
    """The game with a neighbor effect and a pair feature in its log effort, and that feature."""
    feature, effects = noise(game.influence.shape, seed + 200), noise(game.num_players, seed + 300)
    log_effort = slope * feature + spread * (effects if game.is_dense else effects[game.neighbor])
    log_effort = log_effort - log_effort[game.influence > 0].mean()
    return game.replace(effort=log_effort.exp()), feature


def unweighted(size=20):
    return gne.Game(torch.ones(size, size).double() + 2 * size * torch.eye(size), 40.0)


def estimate(fit, parameter):
    return fit.table().set_index("parameter").loc[parameter]


def covers(row, truth):
    return (row.low <= truth) & (truth <= row.high)


def says(fit, words):
    return any(words in note for note in fit.notes)
