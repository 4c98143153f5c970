"""Proximal steps on one row's attention problem, by which the unrolled method finds attention.

The problem is ``min s^2 / 2 + price * sum(effort * m)`` over m in [0, 1], or ``min s`` within a
budget, where ``s = sum((1 - m) c)`` is the unperceived stake and the price is ``alpha * cost``.
Its Hessian ``c c^T`` has rank one, so a step costs a few passes over the row.

The proximal *gradient* step is the paper's Algorithm 1. The proximal *point* step takes the
gradient where it ends, and so may have any length eta:

    price:   m' = clip(m + eta (c s' - price * effort), 0, 1),   s' = sum((1 - m') c)
    budget:  m' = clip(m + eta c / effort - shift, 0, 1),        sum(effort * m') = beta

Either way a row has one piecewise linear, monotone equation. ``locate`` finds the piece that holds
its root, and ``point_step`` solves that piece in closed form, which is all that autograd sees.

``length`` is eta without units: a ratio ``c / effort`` that is 1% above the marginal one gains
about ``length / 100``. Everything is written in differences from the marginal ratio, since the
formulas above would lose a factor ``length`` in accuracy.
"""
