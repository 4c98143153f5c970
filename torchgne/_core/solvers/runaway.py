"""Telling investment that grows without bound from investment that is only slow to settle."""

from torch import Tensor

from .problem import Problem, Response

_MOST_PRUNINGS = 24
_SMOOTH_GROWTH = 1e3


def runs_away(problem: Problem, response: Response, earlier: Tensor) -> Tensor:
    """For each game, whether some players amplify each other's recent growth.

    If attention times influence maps a growth vector to one at least as large, its spectral
    radius is 1 or more, and exact attention only ever perceives more from here on. Smooth
    attention has no such guarantee, so it must also have grown a thousandfold.
    """
    network = problem.network
    seen = [m * w for m, w in zip(problem.attention(response), problem.weights, strict=True)]
    growth = (response.u - earlier).clamp_min(0.0)
    growth = growth * network.game_all(response.best >= response.u * (1 - 1e-12))
    for _ in range(_MOST_PRUNINGS):
        sustained = network.weighted_sum(seen, growth) >= problem.cost * growth * (1 - 1e-11)
        closed = network.game_all(sustained)
        if closed.all():
            break
        growth = growth * sustained
    growing = closed & (network.game_max(growth / response.scale) > 1e-6)
    if problem.rule.smooth:
        return growing & (
            network.game_max(response.u) > _SMOOTH_GROWTH * network.game_max(problem.alone)
        )
    return growing
