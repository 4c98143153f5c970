"""Numbers as people read them."""


def readable(value: float) -> str:
    """A number as people write it: 0.00004, 12.35, 4,369 and 294,217."""
    if 999.95 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    if 1e-6 <= abs(value) < 1e-4:
        return f"{value:.7f}".rstrip("0")
    return f"{value + 0.0:.4g}"  # Minus zero becomes zero.
