"""Random networks for the studies."""

import torch

import torchgne as gne


def random_game(players: int, degree: int, seed: int, coupling: float = 0.6) -> gne.Game:
    """About ``degree`` random neighbors each, with influence and returns that vary."""
    generator = torch.Generator().manual_seed(seed)
    player = torch.arange(players).repeat_interleave(degree)
    neighbor = (player + torch.randint(1, players, player.shape, generator=generator)) % players
    pairs = (player * players + neighbor).unique()
    player, neighbor = pairs // players, pairs % players
    influence = (0.5 * torch.randn(len(pairs), generator=generator, dtype=torch.float64)).exp()
    game = gne.Game.from_edges(player, neighbor, influence, coupling=coupling, scale="row")
    return game.replace(r=game.cost * (1 + torch.rand(players, generator=generator)))


def typical_price(game: gne.Game) -> float:
    """A shared alpha at which players watch some of their neighbors."""
    stakes = game.influence * (game.r / game.cost)[..., game.neighbor]
    return float(stakes.mean() * stakes.sum() / game.cost.expand_as(game.r).sum()) * 0.8
