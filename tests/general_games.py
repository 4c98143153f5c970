"""Seeded games with a default, bounds and signs, as arrays that the plain reference can solve."""

import numpy as np
import torch
from games import build
from reference import general_iteration

KINDS = ("bounds", "default", "signed r", "free riding")


def general_games(kind, count, size=6, seed=0, coupling=0.8, tied=False):
    """With ``tied``, all numbers are small and round: stakes tie and cancel, and bounds meet."""
    rng = np.random.default_rng([seed, KINDS.index(kind), tied])

    def draw(low, high, *shape):
        values = rng.uniform(low, high, (count, *(shape or (size,))))
        return values.round() if tied else values

    def sometimes(share, values, otherwise):
        return np.where(rng.random(values.shape) < share, values, otherwise)

    W = sometimes(0.7, draw(0.6, 1.6, size, size), 0.0) * (1 - np.eye(size))
    if kind == "free riding":
        W = sometimes(0.5, W, -W)
    cost = np.abs(W).sum(-1).clip(0.5) / coupling
    cost = np.ceil(cost) if tied else cost
    signed = kind in ("signed r", "free riding")
    lower = sometimes(0.3, draw(-2 if signed else 0, 2), -np.inf)
    upper = np.maximum(sometimes(0.3, draw(0, 4), np.inf), lower)
    return {
        "W": W,
        "cost": cost,
        "r": cost * draw(-2 if signed else 0, 2),
        "effort": sometimes(0.5, draw(0.6, 2.4, size, size), 1.0),
        "lower": lower,
        "upper": upper,
        "default": draw(-2 if signed else 0, 3) * (kind != "bounds"),
        "alpha": rng.uniform(0, 1, (count, size)) ** 2 * 2 * (rng.random((count, size)) < 0.9),
        "beta": draw(0, 10) / 2,
        "kind": kind,
    }


def as_game(arrays, layout="dense"):
    W, cost, r, effort, lower, upper, default = (
        torch.as_tensor(arrays[name])
        for name in ("W", "cost", "r", "effort", "lower", "upper", "default")
    )
    game = build(W.detach().abs() + cost.detach().diag_embed(), r.detach().abs(), layout)
    if not game.is_dense:
        W, effort = (x[..., game.player, game.neighbor] for x in (W, effort))
    more = {} if arrays["kind"] == "bounds" else {"default": default}
    more["signed"] = arrays["kind"] in ("signed r", "free riding")
    return game.replace(
        influence=W, cost=cost, r=r, effort=effort, lower=lower, upper=upper, **more
    )


def expected(arrays, level, temperature=0.0, select="least"):
    """What plain sweeps reach: from far below or above, or by half steps if not monotone."""
    bounds, step = (arrays["lower"], arrays["upper"]), 1.0
    if arrays["kind"] == "free riding" or (level == "beta" and temperature):
        assumed = (arrays["W"] * arrays["default"][:, None]).sum(-1)
        start, step = (arrays["r"] + assumed) / arrays["cost"], 0.5
    elif select == "greatest" or arrays["kind"] == "signed r":
        start = np.full_like(arrays["r"], 1e3 if select == "greatest" else -1e3)
    else:
        start = arrays["r"] / arrays["cost"]
    terms = {level: arrays[level], "temperature": temperature}
    return general_iteration(arrays, start.clip(*bounds), step, **terms)
