"""Scaling something up until it meets a limit."""

from collections.abc import Callable


def largest_within(
    amount: Callable[[float], float], limit: float, guess: float, rtol: float = 1e-14
) -> float:
    """The largest positive argument found at which a rising ``amount`` is within ``limit``.

    The amount may jump, and may level off below the limit. The result is 0 if nothing is within it.
    """
    from scipy.optimize import brentq

    excess: dict[float, float] = {}

    def over(argument: float) -> float:
        if argument not in excess:
            excess[argument] = min(amount(argument), 1e3 * limit) - limit
        return excess[argument]

    near, factor = guess, 1 / 4 if over(guess) > 0 else 4.0
    while 1e-150 < (far := near * factor) < 1e150:
        if (over(near) > 0) != (over(far) > 0):
            low, high = sorted((near, far))
            root = brentq(over, low, high, xtol=rtol * low, disp=False)
            if over(root) > 0:
                over(root * (1 - 4 * rtol))
            break
        near, factor = far, min(max(factor**2, 1e-3), 1e3)
    return max((argument for argument, gap in excess.items() if gap <= 0), default=0.0)
