"""A slow, plain solver in NumPy that shares no code with the library."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit


def exact_row(stakes, effort, price=None, budget=None):
    """Fill groups of equal stake per effort from the largest down."""
    m = np.zeros(len(stakes))
    left, ratios = stakes > 0, stakes / effort
    while left.any():
        group = left & (ratios >= ratios[left].max() * (1 - 1e-11))
        ratio, count = ratios[group].mean(), effort[group].sum()
        if price is not None:
            wanted = (stakes[left].sum() - price / ratio) / ratio
        else:
            wanted = budget - m @ effort
        m[group] = np.clip(wanted / count, 0, 1)
        if wanted < count * (1 - 1e-13):
            break
        left &= ~group
    return m


def smooth_row(stakes, effort, temperature, price=None, budget=None):
    positive = stakes > 0
    effort = effort[positive]
    if not positive.any() or price == 0 or (budget is not None and budget >= effort.sum()):
        return positive.astype(float)
    m = np.zeros(len(stakes))
    if budget == 0:
        return m
    logs = np.log(stakes[positive] / effort)

    def equation(x):
        if price is None:
            return budget - expit((logs - x) / temperature) @ effort
        return np.exp(x) * expit((x - logs) / temperature) @ stakes[positive] - price

    span = 60 * max(temperature, 1)
    root = brentq(equation, logs.min() - span, logs.max() + span, xtol=1e-15, rtol=1e-15)
    m[positive] = expit((logs - root) / temperature)
    return m


def attention(W, cost, u, alpha=None, beta=None, temperature=0.0, effort=1.0):
    rows, effort = [], np.broadcast_to(effort, W.shape)
    for i, stakes in enumerate(W * u):
        if beta is None:
            terms = {"price": np.broadcast_to(alpha, len(u))[i] * cost[i]}
        else:
            terms = {"budget": np.broadcast_to(beta, len(u))[i]}
        if temperature > 0:
            rows.append(smooth_row(stakes, effort[i], temperature, **terms))
        else:
            rows.append(exact_row(stakes, effort[i], **terms))
    return np.array(rows)


def equilibrium(
    R, r, alpha=None, beta=None, temperature=0.0, select="least", init=None, effort=1.0
):
    """Iterate best attention and best response until nothing moves."""
    R, r = np.asarray(R, float), np.asarray(r, float)
    alpha, beta = (None if x is None else np.asarray(x, float) for x in (alpha, beta))
    cost = np.diag(R)
    W = R - np.diag(cost)
    u = r / cost if select == "least" else np.linalg.solve(np.diag(cost) - W, r)
    u = u if init is None else np.asarray(init, float)
    for _ in range(20_000):
        m = attention(W, cost, u, alpha, beta, temperature, np.asarray(effort))
        new = (r + (m * W) @ u) / cost
        if np.all(np.abs(new - u) <= 1e-14 * new):
            return new, m
        u = new
    raise AssertionError("the reference did not converge")


def extremes(R, r, alpha, select):
    """The same iteration for a whole batch at an exact price, giving u alone."""
    cost = np.diagonal(R, 0, 1, 2)
    D = cost[..., None] * np.eye(R.shape[-1])
    W, price = R - D, (alpha * cost)[..., None]
    u = r / cost if select == "least" else np.linalg.solve(D - W, r[..., None])[..., 0]
    moving = np.arange(len(u))
    for _ in range(50_000):
        rising = np.sort(W[moving] * u[moving, None]).clip(1e-100)
        m = ((rising.cumsum(-1) - price[moving] / rising) / rising).clip(0, 1)
        old, u[moving] = u[moving], (r[moving] + (m * rising).sum(-1)) / cost[moving]
        moving = moving[(np.abs(u[moving] - old) > 1e-14 * old).any(-1)]
        if not len(moving):
            return u
    raise AssertionError("the reference did not converge")


def plain_iteration(R, r, effort, start, alpha=None, beta=None, temperature=0.0):
    """Jacobi's, for a batch. Returns u, and whether each game had stopped moving."""
    cost = np.diagonal(R, 0, 1, 2)
    W, u = R * (1 - np.eye(R.shape[-1])), start.copy()
    level = (beta if alpha is None else alpha * cost)[..., None]
    moving = np.arange(len(u))
    for _ in range(5000):
        c, k, limit = (W[moving] * u[moving, None]).clip(1e-100), effort[moving], level[moving]
        if temperature:
            low, high = np.full(limit.shape, -40.0), np.full(limit.shape, 40.0)
            logs = np.log(c / k)
            for _ in range(52):
                middle = (low + high) / 2
                ignored = expit((middle - logs) / temperature)
                above = np.exp(middle) * (ignored * c).sum(-1, keepdims=True) > limit
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            m = 1 - ignored
        else:
            order = np.argsort(c / k)
            c, k = np.take_along_axis(c, order, -1), np.take_along_axis(k, order, -1)
            if alpha is None:
                m = (limit - (k.sum(-1, keepdims=True) - k.cumsum(-1))) / k
            else:
                m = (c.cumsum(-1) - limit * k / c) / c
        old, u[moving] = u[moving], (r[moving] + (m.clip(0, 1) * c).sum(-1)) / cost[moving]
        moving = moving[(np.abs(u[moving] - old) > (1e-12 if temperature else 1e-13) * old).any(-1)]
        if not len(moving):
            break
    return u, ~np.isin(np.arange(len(u)), moving)


def signed_row(stakes, effort, temperature=0.0, price=None, budget=None):
    """Attention to stakes of either sign. Only those with the sign of their sum are watched."""
    if price == 0 or (budget is not None and 0 < effort[stakes != 0].sum() <= budget * (1 + 1e-13)):
        return (stakes != 0).astype(float)
    stakes = stakes * (-1 if stakes.sum() < 0 else 1)
    total, m, left = stakes.sum(), np.zeros(len(stakes)), stakes > 0
    if total <= 0 or budget == 0:
        return m
    if temperature:
        logs, weights = np.log(stakes[left] / effort[left]), stakes[left]

        def too_much(x):
            """Positive while attention at the log threshold x is more than is wanted."""
            watched = expit((logs - x) / temperature)
            unperceived = expit((x - logs) / temperature) @ weights + stakes[~left].sum()
            if budget is None:
                return price * np.exp(-x) - unperceived
            return max(watched @ effort[left] - budget, -unperceived)

        span = 80 * max(temperature, 1)
        root = brentq(too_much, logs.min() - span, logs.max() + span, xtol=1e-15, rtol=1e-15)
        m[left] = expit((logs - root) / temperature)
        return m
    ratios = stakes / effort
    while left.any():
        group = left & (ratios >= ratios[left].max() * (1 - 1e-11))
        ratio, count = ratios[group].mean(), effort[group].sum()
        wanted = (total - m @ stakes - (price or 0.0) / ratio) / ratio
        wanted = wanted if budget is None else min(wanted, budget - m @ effort)
        m[group] = np.clip(wanted / count, 0, 1)
        if wanted < count * (1 - 1e-13):
            break
        left &= ~group
    return m


def perceived_stakes(c, effort, price=None, budget=None, temperature=0.0):
    """``signed_row`` times the stakes, summed, for the rows of a whole batch at once."""
    sign = np.where(c.sum(-1, keepdims=True) < 0, -1.0, 1.0)
    c = c * sign
    total, positive = c.sum(-1, keepdims=True), c.clip(1e-100)
    if temperature:
        logs, low = np.log(positive / effort), np.full(total.shape, -60.0)
        for width in 120 / 2 ** np.arange(1.0, 58):
            m = expit((logs - low - width) / temperature) * (c > 0)
            spent, seen = ((m * x).sum(-1, keepdims=True) for x in (effort, c))
            over = spent > budget if price is None else np.exp(low + width) * (total - seen) < price
            low = low + width * over
    else:
        order = np.argsort(-c / effort)
        c, positive, k = (np.take_along_axis(x, order, -1) for x in (c, positive, effort))
        if price is None:
            m = (budget - (k.cumsum(-1) - k)) / k
        else:
            m = (total - (c.cumsum(-1) - c) - price * k / positive) / positive
        seen = (m.clip(0, 1) * (c > 0) * c).sum(-1, keepdims=True)
    return (sign * np.minimum(seen, total) * (1 if budget is None else budget > 0))[..., 0]


def general_iteration(game, start, step=1.0, alpha=None, beta=None, temperature=0.0, sweeps=3000):
    """Jacobi's sweeps on a dictionary of batched arrays. Returns u, and which games settled."""
    u, moving = start.copy(), np.arange(len(start))
    for _ in range(sweeps):
        names = ("W", "cost", "r", "effort", "lower", "upper", "default")
        W, cost, r, effort, lower, upper, default = (game[name][moving] for name in names)
        if beta is None:
            level = {"price": (alpha[moving] * cost)[..., None]}
        else:
            level = {"budget": beta[moving][..., None]}
        old, assumed = u[moving], (W * default[:, None]).sum(-1)
        seen = perceived_stakes(
            W * (old - default)[:, None], effort, **level, temperature=temperature
        )
        best = np.clip((r + assumed + seen) / cost, lower, upper)
        u[moving] = old + step * (best - old)
        moving = moving[np.abs(best - old).max(-1) > 3e-13 * np.abs(old).max(-1)]
        if not len(moving):
            break
    return u, ~np.isin(np.arange(len(u)), moving)
