"""Random strongly coupled games, and a judge of plans that shares no code with the library.

The judge finds the least equilibrium by plain best responses from below.
"""

import itertools
from dataclasses import dataclass, field

import numba
import numpy as np

FAMILIES = ("clusters", "hub", "ring", "random")
MOST_DISCOUNT = 4.0


@numba.njit
def respond(stakes, effort, price, order):
    """One row's perceived stake and effort spent. ``order`` stays sorted from call to call."""
    for k in range(1, len(order)):
        while (
            k and stakes[order[k]] * effort[order[k - 1]] > stakes[order[k - 1]] * effort[order[k]]
        ):
            order[k], order[k - 1] = order[k - 1], order[k]
            k -= 1
    total = tail = stakes.sum()
    spent = 0.0
    for j in order:
        if stakes[j] <= 0 or tail * stakes[j] <= price * effort[j]:
            break
        m = min((tail - price * effort[j] / stakes[j]) / stakes[j], 1.0)
        tail, spent = tail - m * stakes[j], spent + m * effort[j]
    return total - tail, spent


@numba.njit
def play(W, effort, kept, r, alpha, tol, others):
    """Investment and effort spent in each game of a batch; NaN if it does not settle.

    Costs are 1, and row i of W counts ``kept[i]`` times. Given ``others``, all respond to it once.
    """
    games, size = r.shape
    u, spent, stakes = r.copy(), np.zeros_like(r), np.empty(size)
    order = np.empty((size, size), np.int64)
    order[:] = np.arange(size)
    for g in range(games):
        seen = others[g] if len(others) else u[g]
        for _ in range(100_000):
            change = 0.0
            for i in range(size):
                for j in range(size):
                    stakes[j] = kept[g, i] * W[i, j] * seen[j]
                perceived, spent[g, i] = respond(stakes, effort[i], alpha[g, i], order[i])
                new = r[g, i] + perceived
                change, u[g, i] = max(change, abs(new - u[g, i]) - tol * new), new
            if change <= 0:
                break
        else:
            u[g] = np.nan
    return u, spent


@dataclass
class Case:
    name: str
    W: np.ndarray
    effort: np.ndarray
    r: np.ndarray
    alpha: float = 0.0
    options: dict = field(default_factory=dict)

    @property
    def is_insurance(self) -> bool:
        return "outside" in self.options

    def solve(self, tol, kept=1.0, r=None, alpha=None, others=None):
        terms = (kept, self.r if r is None else r, self.alpha if alpha is None else alpha)
        terms = [np.array(term, float, ndmin=2, order="C") for term in np.broadcast_arrays(*terms)]
        others = np.empty((0, 0)) if others is None else others
        return play(self.W, self.effort, *terms, tol, others)

    def costs(self, own, spent, others, r=None, alpha=None):
        r, alpha = self.r if r is None else r, self.alpha if alpha is None else alpha
        return own**2 / 2 - own * (r + others @ self.W.T) + alpha * spent

    def subsidy(self, y, tol=1e-13):
        """The gain of each plan ``[K, N]``, and by how much it is over budget, relatively."""
        y, options = np.vstack([0 * self.r, y]), self.options
        r, alpha = (self.r + y, self.alpha) if options["lever"] == "r" else (self.r, self.alpha - y)
        u, spent = self.solve(tol, r=r, alpha=np.maximum(alpha, 0))
        value = {
            "welfare": -self.costs(u, spent, u, r, alpha),
            "net": -self.costs(u, spent, u),
            "investment": u,
            "rbp": -((r + u @ self.W.T - u) ** 2) / 2,
        }[options["objective"]].sum(1)
        spend = (y * {"linear": 1, "quadratic": y, "payout": u}[options["spend"]]).sum(1)
        return value[1:] - value[0], spend[1:] / options["budget"] - 1

    def insurance(self, k, q, tol=1e-13):
        """The objective of each contract, and the insurer's loss at the highest premiums."""

        def costs_if(signed):
            u, spent = self.solve(tol, 1 - k * signed, (1 - k * signed) * self.r + q * signed)
            return self.costs(u, spent, u), u

        options, (inside, u), nobody = self.options, costs_if(1), self.solve(tol)
        outside = before = self.costs(*nobody, nobody[0])
        if options["outside"] == "frozen":
            outside = self.costs(*self.solve(tol, np.ones_like(k), others=u), u)
        elif options["outside"] == "opt-out":
            leavers = enumerate(np.eye(len(self.r)))
            outside = np.stack([costs_if(1 - alone)[0][:, i] for i, alone in leavers], 1)
        relief = (1 - (1 - k) ** 2) * options["loss_std"] ** 2 - (q * options["audit_std"]) ** 2
        profit, welfare = ((cost - inside + relief / 2).sum(1) for cost in (outside, before))
        return profit if options["objective"] == "profit" else welfare, -profit


def best_on_every_set(case: Case, size: int, parts: int = 10) -> float:
    """The best gain on a grid of plans for every set of this many players."""
    options, count = case.options, len(case.r)
    splits = [s for s in itertools.product(range(parts + 1), repeat=size) if sum(s) == parts]
    spends_all = options["spend"] != "payout" and options["objective"] != "net"
    shares = np.ones(1) if spends_all else np.geomspace(0.02, 1, 16)
    amounts = options["budget"] * np.kron(shares[:, None], np.array(splits) / parts)
    amounts = amounts ** (0.5 if options["spend"] == "quadratic" else 1)
    best = 0.0
    for chosen in itertools.combinations(range(count), size):
        y = np.zeros((len(amounts), count))
        y[:, chosen] = amounts
        y = np.minimum(y, case.alpha) if options["lever"] == "attention" else y
        gain, over = case.subsidy(y, 1e-8)
        best = max(best, np.nan_to_num(gain * (over <= 1e-9)).max())
    return best


def network(random, family, size):
    links = random.random((size, size))
    if family == "clusters":
        cluster = np.sort(random.integers(0, random.integers(2, 5), size))
        same = cluster[:, None] == cluster
        W = (links < 0.85) * same + 0.25 * (links < 0.12) * ~same
    elif family == "hub":
        W = 0.6 * (links < 0.25)
        W[0], W[:, 0] = 1.0, 2.0
    elif family == "ring":
        gap = np.abs(np.arange(size)[:, None] - np.arange(size))
        W = 1.0 * (np.minimum(gap, size - gap) <= 2)
    else:
        W = 1.0 * (links < 4 / size)
    W = W * random.uniform(0.3, 1.5, W.shape) + 0.05 * np.roll(np.eye(size), 1, 1)
    np.fill_diagonal(W, 0)
    coupling = random.uniform(0.8, 0.93) + random.uniform(-0.015, 0.015, (size, 1))
    return W * coupling / W.sum(1, keepdims=True)


def steepest(amounts, totals):
    """The amount at which a total rises most."""
    return amounts[1 + np.nanargmax(np.diff(totals))]


def cheapest_pair(case, most):
    """The least spend, up to ``most``, at which two linked players start a cascade."""
    one, shares = np.eye(len(case.r)), np.array([[0.15], [0.5], [0.85]])
    pairs = zip(*np.nonzero(np.triu(case.W * case.W.T)), strict=True)
    shapes = np.vstack([one, *(shares * one[i] + (1 - shares) * one[j] for i, j in pairs)])
    least, high = (case.solve(1e-6, alpha=case.alpha * k)[0].sum() for k in (1, 0.5))
    low = 0.0
    for _ in range(10):
        y = (shapes * (low + most) / 2) ** (0.5 if case.options["spend"] == "quadratic" else 1)
        on_r = case.options["lever"] == "r"
        changed = {"r": case.r + y} if on_r else {"alpha": np.maximum(case.alpha - y, 0)}
        tips = case.solve(1e-4, **changed)[0].sum(1).max() > least + 0.4 * (high - least)
        low, most = (low, (low + most) / 2) if tips else ((low + most) / 2, most)
    return float(most)


def random_case(seed):
    """A game near a tipping point. Seeds take turns through the kinds of design."""
    random = np.random.default_rng(seed)
    family, size = random.choice(FAMILIES, p=(0.55, 0.15, 0.15, 0.15)), random.integers(6, 21)
    W = network(random, family, size)
    effort = random.lognormal(0, 0.4 * (seed % 5 == 0), W.shape)
    case = Case(f"{family} {size}", W, effort, random.uniform(0.7, 1.3, size))
    prices = np.geomspace(3, 0.02, 120)
    totals = np.log(case.solve(1e-6, alpha=prices[:, None])[0].sum(1))
    case.alpha = float(steepest(prices, totals) * random.uniform(1.1, 1.9))
    kind, turn = seed % 3, seed // 3
    if kind == 2:
        case.options = {
            "objective": ("welfare", "welfare", "profit", "welfare")[turn % 4],
            "outside": ("frozen", "opt-out", "nobody")[turn % 3],
            "loss_std": random.uniform(1, 4),
            "audit_std": random.uniform(1, 3),
            "max_discount": MOST_DISCOUNT,
        }
        if case.options["outside"] != "frozen":  # Or the largest discount would always be best.
            case.options["audit_std"] = random.uniform(0.5, 1.2) / (1 - W.sum(1).mean())
        return case
    # Less than the uniform plan needs to tip the network, so that only a targeted one can.
    lever, spend = ("r", "attention")[kind], ("linear", "quadratic", "linear", "payout")[turn % 4]
    y = np.linspace(0, 1.0 if lever == "r" else case.alpha, 200)[:, None]
    changed = {"r": case.r + y} if lever == "r" else {"alpha": case.alpha - y}
    u = case.solve(1e-6, **changed)[0]
    uniform = steepest(y[:, 0], np.log(u.sum(1)))
    cost = {"linear": size, "quadratic": uniform * size, "payout": u[y[:, 0] == uniform].sum()}[
        spend
    ]
    share = random.uniform(0.35, 1.0) if spend == "quadratic" else random.uniform(0.08, 0.45)
    objective = ("welfare", "investment", "welfare", "welfare", "rbp")[turn % 5]
    case.options = {"lever": lever, "spend": spend, "objective": objective}
    case.options["budget"] = float(uniform * cost * share)
    if spend != "payout" and objective != "rbp" and random.random() < 0.7:
        # Or about what the best pair needs, so that very few plans can.
        case.options["budget"] = cheapest_pair(case, uniform * cost) * random.uniform(0.9, 1.15)
    return case
