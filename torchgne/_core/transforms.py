"""Running data-dependent code under autograd, ``torch.func`` and ``torch.compile``.

The private PyTorch interfaces that this takes are all in this file.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree

P = ParamSpec("P")
T = TypeVar("T")


def transformed() -> bool:
    """Whether the caller runs inside a ``torch.func`` transform."""
    return torch._C._are_functorch_transforms_active()


def is_plain(tensor: Tensor | None) -> bool:
    """Whether its values are simply in memory, with no tangent and under no transform."""
    if tensor is None:
        return True
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and not transformed()
        and forward_ad._current_level < 0
        and torch._C._has_storage(tensor)
        and not (tensor.is_neg() or tensor._is_zerotensor())
    )


def opaque(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
    """Call ``function`` on plain tensors, out of sight of every kind of differentiation.

    It may branch on values and raise. Under ``vmap`` each argument gains a leading dimension,
    and each result must keep it.
    """
    plain = [tensor.detach() for tensor in tensors]
    return _Opaque.apply(function, *plain) if transformed() else function(*plain)


def opaque_batch(
    function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor
) -> tuple[Tensor, ...]:
    """``opaque`` for a function of one batch dimension, into which ``vmap``'s are folded."""
    rank = tensors[0].dim()

    def folded(*plain: Tensor) -> tuple[Tensor, ...]:
        if not (extra := plain[0].dim() - rank):
            return tuple(function(*plain))
        results = function(*(tensor.flatten(0, extra) for tensor in plain))
        return tuple(result.unflatten(0, plain[0].shape[: extra + 1]) for result in results)

    return opaque(folded, *tensors)


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Any], *tensors: Tensor) -> Any:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, dims: Any, function: Callable[..., Any], *tensors: Tensor) -> Any:
        results = opaque(function, *mapped_first(info.batch_size, dims[1:], tensors))
        return results, (0,) * len(results)


def mapped_first(size: int, dims: Any, tensors: tuple[Tensor, ...]) -> list[Tensor]:
    """Give every tensor the dimension that ``vmap`` maps over, in front."""
    return [
        tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(tensors, dims, strict=True)
    ]


def map_tensors(function: Callable[[Tensor], Tensor], tree: T) -> T:
    """Apply ``function`` to every tensor in nested tuples, lists and dictionaries."""
    return _pytree.tree_map_only(Tensor, function, tree)


def is_mapped(tensor: Tensor) -> bool:
    """Whether ``tensor`` stands for many under ``vmap``."""
    ranks = []

    def note_rank(plain: Tensor) -> tuple[Tensor, ...]:
        ranks.append(plain.dim())
        return ()

    opaque(note_rank, tensor)
    return ranks[0] > tensor.dim()


@contextmanager
def forward_mode_rule(ctx: Any) -> Iterator[Sequence[Tensor]]:
    """Yield the saved tensors for a ``jvp`` rule, keeping them visible to outer forward passes.

    PyTorch switches forward mode off inside the rule, which would turn ``jacfwd(jacfwd(f))``
    into silent zeros.
    """
    saved = ctx.saved_tensors
    with forward_ad._set_fwd_grad_enabled(True):
        yield [_without_tangent(tensor) for tensor in saved]


def _without_tangent(tensor: Any) -> Any:
    has_tangent = tensor is not None and tensor.is_floating_point()
    return torch.ops.aten._fw_primal(tensor, 0) if has_tangent else tensor


def version(tensor: Tensor) -> int:
    """A counter of the in-place changes to ``tensor``."""
    return tensor._version


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """Keep ``torch.compile`` out of ``function``, without importing the compiler beforehand."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


def tensor_tree(cls: type[T]) -> type[T]:
    """Let ``torch.func`` transforms return this dataclass, whose fields may be None."""
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

    def flatten(result: T) -> tuple[list[Any], list[str]]:
        present = [name for name in names if getattr(result, name) is not None]
        return [getattr(result, name) for name in present], present

    def unflatten(values: Any, present: list[str]) -> T:
        return cls(**dict(zip(present, values, strict=True)))

    _pytree.register_pytree_node(cls, flatten, unflatten)
    return cls
