"""The search that subsidies, insurance and tipping share.

A design states a ``SearchProblem``: maximize a value subject to one constraint and to bounds.
Both are functions of equilibria, so they have kinks, and they jump where the network tips.

- ``problem`` says what a design must provide, and tries many candidates in one solve.
- ``rounds`` is the outer loop: screen guesses, climb from the best, and repeat.
- ``starts`` makes the guesses, and chooses among them.
- ``climb`` is one local search, by sequential quadratic programming.
- ``lockstep`` runs several climbs together.
- ``quadratic`` solves the program behind each step of a climb.
- ``cliffs`` locates a jump that a step fell over, so that the climb can follow its edge.
"""

from .cliffs import JUMP_SHARE
from .lockstep import ROUGH
from .problem import TRIAL_ITERATIONS, SearchProblem, Trial, as_array, ranked
from .rounds import SearchLimits, climb_from, earlier_points, exchange, limits_for, search, verified
from .starts import initial_allocations

__all__ = [
    "JUMP_SHARE",
    "ROUGH",
    "TRIAL_ITERATIONS",
    "SearchLimits",
    "SearchProblem",
    "Trial",
    "as_array",
    "climb_from",
    "earlier_points",
    "exchange",
    "initial_allocations",
    "limits_for",
    "ranked",
    "search",
    "verified",
]
