"""What the fits, the designs and the command line may use of this package's private modules."""

from ._loop import TRIAL_ITERATIONS, Location, Run, Settings, start
from ._process_group import ProcessGroup
from ._steps import Memory, Point, QuasiNewton

__all__ = [
    "TRIAL_ITERATIONS",
    "Location",
    "Memory",
    "Point",
    "ProcessGroup",
    "QuasiNewton",
    "Run",
    "Settings",
    "start",
]
