"""The loop for a user's own module, and the set-up of a job on several processes."""

import datetime
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from .._core import GameError, as_number, check_count
from . import _loop as loop
from ._loop import Location
from ._process_group import ProcessGroup
from ._steps import Adam, Point


class Trained(NamedTuple):
    loss: float
    """At the final parameters."""
    steps: int
    stopped_early: bool


def train(
    module: nn.Module,
    loss: Callable[[], Tensor],
    *,
    lr: float = 0.01,
    steps: int = 1000,
    patience: int = 100,
    name: str = "train",
    seed: int = 0,
    log_dir: Location = None,
    checkpoint: Location = None,
    progress: bool | None = None,
    distributed: bool = False,
) -> Trained:
    """Minimize ``loss()`` over the module's parameters, in place, with full-batch Adam.

    A step to where the loss raises :class:`ConvergenceError` is shortened until it does not.
    A checkpoint holds parameters, not buffers, and knows their shapes, but not the data.

    Args:
        loss: computes a scalar from the module. With ``distributed``, it is this rank's share,
            and the shares are summed; every rank starts from the parameters of rank 0.
        patience: stop after this many steps without a new lowest loss.
        name: the prefix of the TensorBoard tags.
    """
    settings, ranks = (
        loop.Settings(steps, seed, log_dir, checkpoint, progress),
        ProcessGroup(distributed),
    )
    rule = Adam(as_number("lr", lr, positive=True))
    check_count("patience", patience)
    if not (parameters := [p for p in module.parameters() if p.requires_grad]):
        raise GameError("the module has no parameter that requires grad")

    def objective(x: Tensor, warm: Tensor | None) -> Point:
        with torch.no_grad():
            for p, part in zip(parameters, x.split([p.numel() for p in parameters]), strict=True):
                p.copy_(part.view_as(p))
        # Dropout then depends on the parameters alone, so a resumed run draws the same.
        torch.default_generator.manual_seed(hash((seed, ranks.rank, float(x.sum()))) % 2**63)
        value = loss()
        if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
            raise GameError(f"loss() must return one number that requires grad, not {value!r:.60}")
        parts = torch.autograd.grad(value, parameters, materialize_grads=True)
        gradient = ranks.sum(torch.cat([part.flatten() for part in parts]))
        return Point(x, ranks.total(value), gradient, watched={"parameters": x})

    own = parameters_to_vector(parameters).detach()
    first = ranks.sum(own * (ranks.rank == 0))
    shapes = [parameter.shape for parameter in parameters]
    with loop.start(name, [shapes, lr, patience], settings, ranks) as run:
        stage = run.minimize("adam", objective, first, rule, 0.0, patience)
        return Trained(objective(stage.x, None).loss, stage.steps, stage.ending != "limit")


@contextmanager
def process_group(backend: str = "gloo", timeout: float = 1800.0) -> Iterator[bool]:
    """Join the job that ``torchrun`` started, if it did; yields the value for ``distributed=``.

    A rank that is silent for ``timeout`` seconds ends the job.
    """
    if "WORLD_SIZE" not in os.environ:
        yield False
        return
    dist.init_process_group(backend, timeout=datetime.timedelta(seconds=timeout))
    try:
        yield True
    finally:
        dist.destroy_process_group()


def shard(count: int) -> slice:
    """This rank's part of ``count`` snapshots, scenarios or graphs. A lone process gets all."""
    ranks = ProcessGroup(dist.is_available() and dist.is_initialized())
    check_count("count, which must give every rank some data,", count, least=ranks.size)
    return slice(count * ranks.rank // ranks.size, count * (ranks.rank + 1) // ranks.size)
