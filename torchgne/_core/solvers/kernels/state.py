"""The structures that the kernels work on.

A *job* is one call: a batch of games in the caller's tensors. Each thread has a *worker*, which
holds one game at a time in compressed rows, and shows the attention rule one *row* at a time.
"""

from .structs import Counts, Floats, Indices, Packs, Struct, struct

LONGEST_RESTART = 32
"""Of GMRES, and so the number of vectors that its basis can hold."""


@struct
class Strided(Struct):
    """A tensor seen as ``[batch, players or edges]``. A stride of zero broadcasts."""

    given: int
    data: Floats
    batch_stride: int
    stride: int


@struct
class Tensors(Struct):
    """What defines a game; or the gradients of that."""

    influence: Strided
    cost: Strided
    r: Strided
    level: Strided
    """Alpha or beta."""
    temperature: Strided
    effort: Strided


@struct
class Topology(Struct):
    """Compressed rows, with the players in the order in which sweeps visit them."""

    dense: int
    """If so, ``columns`` and ``edges`` would only count up, and are left out."""
    parts: int
    bounds: Counts
    """The first row of each game that was collated, and the end of the last."""
    players: Indices
    """The caller's number for each row."""
    starts: Counts
    columns: Indices
    """Counted from the first row of their game."""
    edges: Indices
    """The caller's number for each entry."""


@struct
class Rule(Struct):
    """The addresses of an attention rule's functions, each of which takes a ``Row``."""

    priced: int
    smooth: int
    monotone: int
    tie: float
    choose: int
    """Find the threshold, starting from the one that is there. Returns the perceived stake."""
    attend: int
    """Fill in the attention, after ``choose``."""
    slopes: int
    """Fill ``out`` with the perceived stake's derivative in each stake, after ``choose``."""
    envelope: int
    """Bound the change in the perceived stake over the offsets, after ``choose``."""
    pull_back: int
    """Fill in the gradients of ``sum(grad_attention * m) + grad_perceived * sum(m c)``."""


@struct
class Job(Struct):
    topology: Topology
    rule: Rule
    inputs: Tensors
    games: int
    init: Strided
    greatest: int
    tol: float
    max_iter: int
    single: int
    """Whether u will be rounded to float32."""
    rounded_tol: float
    """What that rounding and the error may add up to."""

    u: Strided
    m: Strided
    threshold: Strided
    status: Counts
    iterations: Counts
    error: Floats
    condition: Floats

    grad_u: Strided
    grad_m: Strided
    grads: Tensors

    threads: int
    """How many work on each game together."""
    signals: Counts
    """See ``threads.py``."""
    mailbox: Floats


@struct
class Row(Struct):
    """One player's attention problem. Spare lanes are neighbors with a stake of zero."""

    packs: int
    stake: Packs
    effort: Packs
    ratio: Packs
    """Stake per effort."""
    least_effort: float
    """A lower bound."""
    level: float
    """The budget beta, or the price ``alpha * cost``."""
    temperature: float
    band: float
    """Ratios this close to the threshold, relatively, are tied."""
    lean: float
    """If it is 1, the perceived stake may be a little too high; if -1, too low."""

    threshold: float
    perceived: float
    attention: Packs
    logit: Packs
    odds: Packs
    out: Packs

    offset: Packs
    """How far each stake may move, relatively."""
    falling: int
    rising: int

    grad_attention: Packs
    grad_perceived: float
    grad_effort: Packs
    grad_level: float
    grad_temperature: float


@struct
class Worker(Struct):
    """A thread's state. Threads that work on one game share every vector but ``local``."""

    job: Job
    row: Row
    rank: int
    stages: int
    barriers: int
    patience: float
    """How many more entries it may visit before it gives up the job."""

    shared: Floats
    """The memory from which the vectors are cut."""
    private: Floats
    private_size: int
    most_rows: int
    most_entries: int
    widest: int

    index: int
    """Of the game, in the job's results."""
    batch: int
    size: int
    first: int
    last: int
    """This thread's rows are ``range(first, last)``."""
    players: Indices
    starts: Counts

    influence: Floats
    effort: Floats
    jacobian: Floats
    spare: Floats
    """For ``dependents``, or the gradient of effort."""
    cost: Floats
    r: Floats
    level: Floats
    temperature: Floats
    threshold: Floats

    iterate: Floats
    """Of fixed-point iteration."""
    earlier: Floats
    u: Floats
    """Newton's candidate."""
    amplification: Floats
    b: Floats
    x: Floats
    basis: Floats
    local: Floats
    """A private copy of a whole vector, in which a Gauss-Seidel sweep works."""
    hessenberg: Floats

    ordered: int
    """Whether the order of updates cannot change the limit, so that Gauss-Seidel may be used."""
    rise: float
    fall: float
    """The largest relative changes in the current sweep."""
    lean: float
    """The side on which sweeps may err: -1 on the climb, 1 on the descent, or else 0."""
    listed: int
    """Whether sweeps keep to the work list."""
    pending: Indices
    pending_blocks: Indices
    dependent_starts: Indices
    dependents: Indices

    transposed: int
    iterations: int
    residual: float
    error: float
    condition: float
