"""``train``: the loop, for a user's own module."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from .._core import GameError, as_number, check_count
from . import _loop as loop
from ._loop import Location
from ._process_group import ProcessGroup
from ._steps import Adam, Point


class Trained(NamedTuple):
    """How :func:`train` ended.

    Attributes:
        loss: the loss at the final parameters, summed over the ranks.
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
    settings = loop.Settings(steps, seed, log_dir, checkpoint, progress)
    ranks = ProcessGroup(distributed)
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
    first = ranks.sum(own if ranks.rank == 0 else torch.zeros_like(own))  # Those of rank 0.
    shapes = [parameter.shape for parameter in parameters]
    with loop.start(name, [shapes, lr, patience], settings, ranks) as run:
        stage = run.minimize("adam", objective, first, rule, 0.0, patience)
        return Trained(objective(stage.x, None).loss, stage.steps, stage.ending != "limit")
