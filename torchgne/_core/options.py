"""The options that the layer and the function share."""

from dataclasses import dataclass

from .errors import GameError
from .game.inputs import as_number, check_choice, check_count


@dataclass(frozen=True)
class Options:
    """Checked when it is made. :class:`GNELayer` describes each."""

    method: str = "implicit"
    select: str = "least"
    tol: float | None = None
    max_iter: int | None = None
    throw: bool = True
    depth: int | None = None
    proximal_steps: int = 10
    response_steps: int = 5
    history: bool = False
    backend: str = "auto"
    proximal: str | None = None
    sweeps: int | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("implicit", "unrolled"))
        check_choice("backend", self.backend, ("auto", "numba", "torch"))
        check_choice("select", self.select, ("least", "greatest"))
        if self.tol is not None and as_number("tol", self.tol, positive=True) >= 1:
            raise GameError(f"tol is a relative error and must be below 1, not {self.tol}")
        for name in ("max_iter", "depth", "sweeps"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("proximal_steps", self.proximal_steps)
        check_count("response_steps", self.response_steps)
        if self.method != "unrolled" and (self.depth is not None or self.history):
            raise GameError("depth and history need method='unrolled'")
        if self.proximal is not None:
            check_choice("proximal", self.proximal, ("gradient", "point"))
            if self.method != "unrolled":
                raise GameError("proximal needs method='unrolled'")
        if self.depth is not None and self.max_iter is not None:
            raise GameError("give depth (a fixed number of rounds) or max_iter (a limit), not both")
        if self.sweeps is not None and self.method != "implicit":
            raise GameError("sweeps needs method='implicit'; the unrolled method has depth")
        if self.sweeps is not None and self.max_iter is not None:
            raise GameError("give sweeps (a fixed number) or max_iter (a limit), not both")

    @property
    def stops_early(self) -> bool:
        """Whether stopping short of the tolerance is what was asked for, and so no failure."""
        return self.depth is not None or self.sweeps is not None

    @property
    def point_steps(self) -> bool:
        """Where the iterates themselves are the result, the paper's steps are the default."""
        if self.proximal is None:
            return self.depth is None and not self.history
        return self.proximal == "point"
