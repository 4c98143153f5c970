"""What ``fit_investment`` finds in panels: simulated, planted in a real one, and real.

python benchmarks/panels.py false power broken no_lag [--runs 100]
python benchmarks/panels.py planted real --data FOLDER
python benchmarks/panels.py scale

FOLDER has a folder for each panel, with network.csv (player, neighbor) and investment.csv (player,
snapshot, investment, and perhaps group). Play is simulated here in NumPy, not by the library.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from workload import table

import torchgne as gne
from torchgne.fitting import InvestmentFit, fit_investment
from torchgne.fitting._investment import evidence, lagged, perception, simultaneous

PLAYERS, MOST_NEIGHBORS = 500, 6
INERTIA, SCALE, CONSTANT, NOISE = 0.5, 0.34, 0.08, 0.1
MODES, FINDINGS = ("price", "budget"), ("limited attention", "full attention", "cannot tell")


class World:
    """Players with 2 to 6 random neighbors each, whose influence is equal and sums to 1.

    Each method returns ``[snapshots, N]`` of one kind of play.
    """

    def __init__(
        self, seed: int, size: int = PLAYERS, degrees=(2, MOST_NEIGHBORS), snapshots: int = 5
    ) -> None:
        self.snapshots = snapshots
        self.random, self.size, most = np.random.default_rng(seed), size, degrees[1]
        self.degree = self.random.integers(degrees[0], most + 1, size)
        # Rising offsets around a ring give distinct neighbors, none of whom is the player.
        offsets = self.random.integers(1, size // most, (size, most)).cumsum(1)
        self.neighbors = (np.arange(size)[:, None] + offsets) % size
        self.weights = (np.arange(most) < self.degree[:, None]) / self.degree[:, None]
        player, slot = self.weights.nonzero()
        arcs = (player, self.neighbors[player, slot], self.weights[player, slot])
        self.game = gne.Game.from_edges(*arcs, 1.0, num_players=size)

    def stakes(self, u: np.ndarray) -> np.ndarray:
        return self.weights * u[self.neighbors]

    def mean(self, u: np.ndarray) -> np.ndarray:
        return self.stakes(u).sum(1)

    def noise(self, *shape: int) -> np.ndarray:
        return NOISE * self.random.normal(size=shape or self.size)

    def linear(self, u: np.ndarray) -> np.ndarray:
        return CONSTANT + INERTIA * u + SCALE * self.mean(u)

    def play(self, step: Callable[[np.ndarray], np.ndarray], lift: float = 0.5) -> np.ndarray:
        """The step is taken around 0.5. The lift keeps investment from being negative."""
        path = [self.random.uniform(0, 1, self.size)]
        for _ in range(self.snapshots - 1):
            path.append(step(path[-1]))
        return np.array(path) + lift

    def plain(self) -> np.ndarray:
        return self.play(lambda u: self.linear(u) + self.noise())

    def clipped(self) -> np.ndarray:
        return self.play(lambda u: (self.linear(u) + 3 * self.noise()).clip(0, 1), lift=0.0)

    def curved_in_the_mean(self) -> np.ndarray:
        def step(u: np.ndarray) -> np.ndarray:
            bent = np.logaddexp(0, 10 * (self.mean(u) - 0.5)) / 10  # As a price would bend it.
            return 0.22 + INERTIA * u + SCALE * bent + self.noise()

        return self.play(step)

    def curved_in_the_past(self) -> np.ndarray:
        return self.play(lambda u: self.linear(u) + 0.1 * np.tanh(5 * (u - 0.5)) + self.noise())

    def effect_of_degree(self) -> np.ndarray:
        return self.play(lambda u: self.linear(u) - 0.1 * np.log(self.degree / 4) + self.noise())

    def budget(self, beta: float = 1.5) -> np.ndarray:
        return self.play(lambda u: self._limited(u, partial(within_budget, beta=beta)), lift=0.0)

    def price(self, alpha: float = 0.005) -> np.ndarray:
        return self.play(lambda u: self._limited(u, partial(at_price, alpha=alpha)), lift=0.0)

    def _limited(self, u: np.ndarray, rule: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        perceived = rule(SCALE * self.stakes(u.clip(min=0)))
        return (0.35 + INERTIA * u + perceived + self.noise()).clip(min=0)

    # Full attention, with an assumption broken.

    def lasting_differences(self) -> np.ndarray:
        own = 0.5 * self.noise()
        return self.play(lambda u: self.linear(u) + own + self.noise())

    def measurement_error(self) -> np.ndarray:
        return self.plain() + 0.7 * self.noise(self.snapshots, self.size)

    def common_shocks(self) -> np.ndarray:
        return self.play(lambda u: self.linear(u) + 0.5 * self.noise(1) + self.noise())

    def heavy_tails(self) -> np.ndarray:
        def step(u: np.ndarray) -> np.ndarray:
            return self.linear(u) + 0.6 * NOISE * self.random.standard_t(3, self.size)

        return self.play(step)

    def low_values_unreported(self) -> np.ndarray:
        u = self.plain()
        return np.where((u < np.quantile(u, 0.2)) & (self.random.random(u.shape) < 0.7), np.nan, u)

    def shared_returns(self) -> np.ndarray:
        own = self.noise()
        shared = 0.3 * (own + 2 * self.mean(own))
        return self.play(lambda u: self.linear(u) + shared + self.noise())

    def wrong_weights(self) -> np.ndarray:
        """Those who invest more have more influence than the game says."""
        own = 0.5 * self.noise()
        weights = self.weights * np.exp(10 * own)[self.neighbors]
        self.weights = weights / weights.sum(1, keepdims=True)
        return self.play(lambda u: self.linear(u) + own + self.noise())

    def curved_in_each_neighbor(self) -> np.ndarray:
        def step(u: np.ndarray) -> np.ndarray:
            bent = self.mean(np.logaddexp(0, 10 * (u - 0.5)) / 10)
            return 0.22 + INERTIA * u + SCALE * bent + self.noise()

        return self.play(step)

    def equilibrium(self, respond: Callable[["World", np.ndarray, np.ndarray], np.ndarray]):
        """One snapshot in which all answer each other at once, given their unobserved returns."""
        u, errors = np.ones(self.size), self.noise()
        for _ in range(60):
            u = respond(self, u, errors)
        return u


def within_budget(stakes: np.ndarray, beta: float) -> np.ndarray:
    return -np.sort(-stakes) @ (beta - np.arange(stakes.shape[1])).clip(0, 1)


def at_price(stakes: np.ndarray, alpha: float) -> np.ndarray:
    c = np.sort(stakes)
    return (c.cumsum(1) - alpha / c.clip(min=1e-100)).clip(0, c).sum(1)


FULL = ("plain", "clipped", "curved_in_the_mean", "curved_in_the_past", "effect_of_degree")
BROKEN = (
    *("lasting_differences", "measurement_error", "common_shocks", "heavy_tails"),
    *("low_values_unreported", "shared_returns", "wrong_weights", "curved_in_each_neighbor"),
)
AT_ONCE = {
    "plain": lambda w, u, e: 1 + 0.5 * w.mean(u) + e,
    "clipped": lambda w, u, e: (0.25 + 0.5 * w.mean(u) + 4 * e).clip(0, 1),
    "curved": lambda w, u, e: 2 + 0.05 * np.logaddexp(0, 10 * (w.mean(u) - 2)) + e,
    "effect of degree": lambda w, u, e: 1 + 0.5 * w.mean(u) - 0.2 * np.log(w.degree / 4) + e,
    "a budget": lambda w, u, e: (1 + 0.9 * within_budget(w.stakes(u), 1.5) + 4 * e).clip(min=0),
}


def finding(game: gne.Game, u: np.ndarray, mode: str) -> str:
    """What ``fit_investment`` would find, at a fraction of its cost. Only a panel has a lag."""
    lag, values = u.ndim == 2, torch.from_numpy(u)
    name, temperature = ("beta", 0.0) if mode == "budget" else ("alpha", 0.0 if lag else 0.5)
    scarcity = perception.Scarcity(name, None, temperature)
    data = (game, values, values.new_zeros(*u.shape, 0), scarcity, None)
    estimator = lagged.Lagged(*data) if lag else simultaneous.Simultaneous(*data, seed=0)
    return evidence.weigh(estimator.rows(), seed=0).finding


def counts(findings: Iterable[str]) -> str:
    """How many found limited attention, found full attention, and could not tell."""
    found = Counter(findings)
    return " / ".join(str(found[name]) for name in FINDINGS)


def recovery(fits: list[InvestmentFit], parameter: str, truth: float) -> str:
    """The median estimate, and how many intervals hold the truth."""
    rows = pd.DataFrame([fit.table().set_index("parameter").loc[parameter] for fit in fits])
    covered = ((rows.low <= truth) & (truth <= rows.high)).sum()
    return f"{rows.estimate.median():.3g}; {covered}"


def simulations(kind: str, runs: int) -> list[tuple[gne.Game, np.ndarray]]:
    worlds = [World(seed) for seed in range(runs)]
    return [(world.game, getattr(world, kind)().clip(min=0)) for world in worlds]


def findings(kinds: tuple[str, ...], options: argparse.Namespace) -> None:
    columns: dict[str, dict[str, str]] = {name: {} for name in (*MODES, "scale", "inertia")}
    for kind in kinds:
        data, name = simulations(kind, options.runs), kind.replace("_", " ")
        for mode in MODES:
            columns[mode][name] = counts(finding(*each, mode) for each in data)
            print(name, mode, columns[mode][name], file=sys.stderr)
        fits = [fit_investment(*each, lag=True) for each in data]
        columns["scale"][name] = recovery(fits, "influence scale", SCALE)
        columns["inertia"][name] = recovery(fits, "inertia", INERTIA)
        if kind == "clipped":
            fits = [fit_investment(g.replace(lower=0.0, upper=1.0), u, lag=True) for g, u in data]
            columns["scale"]["with the bounds given"] = recovery(fits, "influence scale", SCALE)
            columns["inertia"]["with the bounds given"] = recovery(fits, "inertia", INERTIA)
    table("full attention", columns)


def power(options: argparse.Namespace) -> None:
    columns = {}
    for mode, name, truth in (("price", "alpha", 0.005), ("budget", "beta", 1.5)):
        data = simulations(mode, options.runs)
        fits = [fit_investment(*each, lag=True, alpha=None, mode=mode) for each in data]
        columns[mode] = {
            "findings": counts(fit.evidence.finding for fit in fits),
            "mean stated power": f"{np.mean([fit.evidence.power for fit in fits]):.2f}",
            "scale": recovery(fits, "influence scale", SCALE),
            f"{name} of {truth}": recovery(fits, name, truth),
        }
    table("limited attention", columns)


def no_lag(options: argparse.Namespace) -> None:
    columns: dict[str, dict[str, str]] = {mode: {} for mode in MODES}
    for name, respond in AT_ONCE.items():
        worlds = [World(seed, 1000) for seed in range(options.runs)]
        data = [(world.game, world.equilibrium(respond)) for world in worlds]
        for mode in MODES:
            columns[mode][name] = counts(finding(*each, mode) for each in data)
            print(name, mode, columns[mode][name], file=sys.stderr)
    table("without a lag", columns)


def read_panel(folder: Path) -> tuple[gne.Game, np.ndarray, list | None]:
    """The game with rows of influence summing to 1 and a cost of 1, u, and any groups."""
    arcs, long = pd.read_csv(folder / "network.csv"), pd.read_csv(folder / "investment.csv")
    wide = long.pivot(index="snapshot", columns="player", values="investment")
    ends = [wide.columns.get_indexer(arcs[end]) for end in ("player", "neighbor")]
    weights = 1 / np.bincount(ends[0])[ends[0]]
    game = gne.Game.from_edges(*ends, weights, 1.0, num_players=wide.shape[1])
    groups = long.groupby("player").group.first().tolist() if "group" in long else None
    return game, wide.to_numpy(), groups


def planted(options: argparse.Namespace) -> None:
    """Replay publicgood from its first round, by a rule that hides half of the stake.

    The coefficients are those of least squares under that rule, the errors are drawn from its
    residuals, and play is clipped to [0, 1] and missing where the real play is.
    """
    from scipy.optimize import brentq

    game, real, groups = read_panel(options.data / "publicgood")
    neighbors = game.neighbor.numpy()[game.player.numpy().argsort(kind="stable")].reshape(-1, 3)
    before = real[:-1][:, neighbors].reshape(-1, 3) / 3
    used = ~np.isnan(before.sum(1) + real[:-1].ravel() + real[1:].ravel())
    stakes, own, outcome = before[used], real[:-1].ravel()[used], real[1:].ravel()[used]
    columns = {}
    for mode, rule in (("price", at_price), ("budget", within_budget)):
        level = brentq(lambda x, rule=rule: rule(stakes, x).sum() - stakes.sum() / 2, 1e-6, 3)
        design = np.column_stack([np.ones(len(own)), own, rule(stakes, level)])
        b = np.linalg.lstsq(design, outcome, rcond=None)[0]
        fits = []
        for seed in range(options.runs):
            errors = np.random.default_rng(seed).choice(outcome - design @ b, real.shape)
            path = [np.nan_to_num(real[0], nan=0.5)]
            for error in errors[1:]:
                perceived = rule(path[-1][neighbors] / 3, level)
                path.append((b[0] + b[1] * path[-1] + b[2] * perceived + error).clip(0, 1))
            u = np.where(np.isnan(real), np.nan, path)
            fits.append(fit_investment(game, u, lag=True, alpha=None, mode=mode, clusters=groups))
        stated = np.mean([fit.evidence.power for fit in fits])
        columns[mode] = {
            "findings": counts(fit.evidence.finding for fit in fits),
            "mean stated power": f"{stated:.2f}",
        }
    table("planted in publicgood", columns)


def real(options: argparse.Namespace) -> None:
    """Trust is a default at the most that anyone invested."""
    columns = {}
    for folder in sorted(path for path in options.data.iterdir() if path.is_dir()):
        game, u, groups = read_panel(folder)
        fit = fit_investment(game, u, lag=True, clusters=groups)
        column = columns[folder.name] = {"rows": f"{fit.observations:,}"}
        for row in fit.table()[:2].itertuples():
            column[row.parameter] = f"{row.estimate:.5f} ± {row.std_error:.3f}"
        for name, rule in (("paper", game), ("trust", game.replace(default=np.nanmax(u)))):
            for mode in MODES:
                e = fit_investment(
                    rule, u, lag=True, alpha=None, mode=mode, clusters=groups
                ).evidence
                gain = f"{100 * e.neighbor_gain:.1f} ± {e.neighbor_std_error:.1%}"
                column["gain over no neighbors"] = gain
                gain = f"{100 * e.gain:.2f} ± {e.std_error:.2%}"
                column[f"{name}, {mode}"] = f"{e.finding}; {gain}; {e.power:.0%}"
    table("panel", columns)


def measure_at_scale(arguments: dict) -> dict[str, str]:
    from memory import resident  # It needs Linux, which the other studies do not.

    torch.set_num_threads(1)
    world = World(0, 100_000, degrees=(10, 10), snapshots=10)
    u = world.budget(3.0) if arguments.get("mode") == "budget" else world.plain().clip(min=0)
    u[world.random.random(u.shape) < 0.001] = np.nan
    start = time.process_time()
    fit = fit_investment(world.game, u, lag=True, **arguments)
    return {
        "processor seconds": f"{time.process_time() - start:.0f}",
        "peak GB": f"{resident('VmHWM') / 1e9:.1f}",
        "scale": f"{fit.influence_scale:.4f}",
        "finding": "" if fit.evidence is None else fit.evidence.finding,
    }


def scale(options: argparse.Namespace) -> None:
    fits = {"full attention": {}, "price": {"alpha": None}, "budget": {"mode": "budget"}}
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        columns = {name: pool.apply(measure_at_scale, [fits[name]]) for name in fits}
    table("100,000 players, 1M arcs, 10 snapshots", columns)


STUDIES = {
    "false": partial(findings, FULL),
    "broken": partial(findings, BROKEN),
    **{study.__name__: study for study in (power, no_lag, planted, real, scale)},
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    if options.data is None and {"planted", "real"} & {*options.studies}:
        parser.error("planted and real need --data")
    warnings.simplefilter("ignore", UserWarning)
    for name in options.studies:
        STUDIES[name](options)
