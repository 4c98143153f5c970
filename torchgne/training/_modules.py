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
from ._process_group import ProcessGroup, device_types
from ._steps import Adam, Point


class Trained(NamedTuple):
    """How :func:`train` ended.

    Attributes:
        loss: at the final parameters, summed over the ranks.
        steps: the steps taken.
        stopped_early: whether the loss stopped falling before the limit on steps.
    """

    loss: float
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
        module: the parameters that require grad are trained.
        loss: computes a scalar from the module. With ``distributed``, it is this rank's share,
            and the shares are summed; every rank starts from the parameters of rank 0.
        lr: Adam's learning rate.
        steps: the limit on steps.
        patience: stop after this many steps without a new lowest loss.
        name: the prefix of the TensorBoard tags.
        seed: fixes random draws on the CPU, such as dropout's, and leaves your state alone.
        log_dir: a folder for TensorBoard's scalars and histograms.
        checkpoint: a file that is saved every ten steps, and resumed from if it exists.
        progress: show a bar; by default, on a terminal.
        distributed: sum over the ranks of ``torch.distributed``.

    Returns:
        The final loss, the number of steps, and whether it stopped early.

    Raises:
        GameError: if an argument or the loss is wrong, or the checkpoint is of another run.
        ConvergenceError: if the loss cannot be computed at the start.

    Example:
        >>> import torchgne as gne
        >>> model = gne.TrainableGame(gne.Game([[2.0, 1.0], [1.0, 2.0]], 3.0), beta=1.0)
        >>> gne.training.train(model, lambda: (model().u - 2).square().sum(), steps=3).steps
        3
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

    Args:
        backend: that of ``torch.distributed``. With one that needs an accelerator, such as "nccl",
            each rank takes the one numbered by its ``LOCAL_RANK``. No GPU has been tried.
        timeout: a rank that is silent for this many seconds ends the job.

    Yields:
        Whether there is a job to join.

    Raises:
        RuntimeError: if the other ranks cannot be reached in that time.
    """
    if "WORLD_SIZE" not in os.environ:
        yield False
        return
    if "cpu" not in (kinds := device_types(backend)):
        torch.get_device_module(kinds[0]).set_device(int(os.environ.get("LOCAL_RANK", 0)))
    dist.init_process_group(backend, timeout=datetime.timedelta(seconds=timeout))
    try:
        yield True
    finally:
        dist.destroy_process_group()


def shard(count: int) -> slice:
    """This rank's part of ``count`` snapshots, scenarios or graphs. A lone process gets all.

    Args:
        count: how many there are in all.

    Returns:
        A slice of ``range(count)``. The ranks' slices differ in length by at most one.

    Raises:
        GameError: if there are fewer than the ranks.
    """
    ranks = ProcessGroup(dist.is_available() and dist.is_initialized())
    check_count("count, which must give every rank some data,", count, least=ranks.size)
    return slice(count * ranks.rank // ranks.size, count * (ranks.rank + 1) // ranks.size)
