"""The two ways in which a call can fail."""


class GameError(ValueError):
    """The input is wrong."""


class ConvergenceError(RuntimeError):
    """No equilibrium, or no derivative, was reached."""
