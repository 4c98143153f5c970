"""The two ways in which a call can fail."""


class GameError(ValueError):
    """The input is wrong."""

    __module__ = "torchgne"


class ConvergenceError(RuntimeError):
    """No equilibrium, or no derivative, was reached."""

    __module__ = "torchgne"
