"""The processes that share a job: sums over them, and failing together in place of hanging."""

import datetime
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._core import ConvergenceError, GameError, check_count

T = TypeVar("T")
_SHARED = "_known_to_all_ranks"  # Marks an error that needs no further exchange.


@contextmanager
def process_group(backend: str = "gloo", timeout: float = 1800.0) -> Iterator[bool]:
    """Join the job that ``torchrun`` started, if it did; yields the value for ``distributed=``.

    Args:
        backend: a backend of ``torch.distributed``. If it needs an accelerator, as "nccl" does,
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


class ProcessGroup:
    """The ranks of a job, or a lone process, with sums and exchanges over them.

    Before each collective the ranks reduce an error flag, so none waits for a failed one.
    """

    def __init__(self, distributed: bool = False) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise GameError(
                "distributed=True needs a process group: start the program with torchrun, "
                "inside torchgne.training.process_group()"
            )
        self.size = dist.get_world_size() if distributed else 1
        self.rank = dist.get_rank() if distributed else 0

    def sum(self, values: Tensor) -> Tensor:
        return self._reduce(values, "SUM")

    def max(self, values: Tensor) -> Tensor:
        return self._reduce(values, "MAX")

    def min(self, values: Tensor) -> Tensor:
        return self._reduce(values, "MIN")

    def total(self, values: Tensor) -> float:
        """The sum of all entries on all ranks."""
        return float(self.sum(values.detach().sum()))

    def any(self, flags: Tensor | bool) -> bool:
        return any(self.gather(flags if isinstance(flags, bool) else bool(flags.any())))

    def gather(self, item: T) -> list[T]:
        """Every rank's item, in the order of the ranks."""
        if self.size == 1:
            return [item]
        self._check_for_failures(None)
        return self._exchange(item)

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """A block in which an error on one rank is raised on all of them."""
        self._check_for_failures(None)
        try:
            yield
        except Exception as error:
            if not getattr(error, _SHARED, False):
                self._check_for_failures(error)
            raise
        self._check_for_failures(None)

    def _reduce(self, values: Tensor, how: str) -> Tensor:
        if self.size == 1:
            return values.detach()
        self._check_for_failures(None)
        return self._all_reduce(values, how)

    def _all_reduce(self, values: Tensor, how: str) -> Tensor:
        device = collective_device(values.device)
        result = values.detach().to(device, copy=True, memory_format=torch.contiguous_format)
        with self._connection():
            dist.all_reduce(result, getattr(dist.ReduceOp, how))
        return result.to(values.device)

    def _check_for_failures(self, error: Exception | None) -> None:
        if self.size == 1:
            return
        failed = torch.tensor([error is not None], dtype=torch.uint8, device="cpu")
        if not self._all_reduce(failed, "MAX"):
            return
        report = None if error is None else (_kind(error), f"{type(error).__name__}: {error}")
        reports: list[tuple[type[Exception], str] | None] = self._exchange(report)
        failures = [(rank, found[0], found[1]) for rank, found in enumerate(reports) if found]
        # The loop backs off from a ConvergenceError, so any other kind must win everywhere.
        rank, kind, text = min(failures, key=lambda failure: failure[1] is ConvergenceError)
        shared = error if rank == self.rank and error else kind(f"rank {rank} failed with {text}")
        setattr(shared, _SHARED, True)
        if shared is not error:
            raise shared

    def _exchange(self, item: Any) -> list[Any]:
        items = [None] * self.size
        with self._connection():
            dist.all_gather_object(items, item)
        return items

    @contextmanager
    def _connection(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as cause:
            lost = RuntimeError(
                f"rank {self.rank} lost contact with another rank. Start the job again, and it "
                "resumes from its checkpoint"
            )
            setattr(lost, _SHARED, True)
            raise lost from cause


def collective_device(own: torch.device) -> torch.device:
    """Where a tensor on ``own`` must be for the process group's backend: NCCL takes no CPU one."""
    kinds = device_types(str(dist.get_backend()))
    if own.type in kinds:
        return own
    if "cpu" in kinds:
        return torch.device("cpu")
    return torch.device(kinds[0], torch.get_device_module(kinds[0]).current_device())


def device_types(backend: str) -> list[str]:
    """The device types of a backend, given as a name like "nccl" or as "cpu:gloo,cuda:nccl"."""
    if ":" in backend:
        return [pair.partition(":")[0] for pair in backend.split(",")]
    if backend == "undefined":  # PyTorch chose, and its configuration lists what.
        return device_types(dist.get_backend_config())
    return list(dist.Backend.backend_capability.get(backend.lower(), ["cpu"]))


def _kind(error: Exception) -> type[Exception]:
    known = (GameError, ConvergenceError)
    return next((kind for kind in known if isinstance(error, kind)), RuntimeError)
