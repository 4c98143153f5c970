"""Running data-dependent code under autograd, ``torch.func``, ``torch.compile`` and export.

The private PyTorch interfaces that this takes are all in this file.
"""

from __future__ import annotations  # The compiler of PyTorch 2.6 trips on nested functions' types.

import dataclasses
import functools
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch.autograd import forward_ad
from torch.utils import _python_dispatch, _pytree

P = ParamSpec("P")
T = TypeVar("T")
_FREED = "torchgne.freed"


def transformed() -> bool:
    """Whether the caller runs inside a ``torch.func`` transform."""
    return torch._C._are_functorch_transforms_active()


def reverse_mode_only() -> bool:
    """Whether neither ``torch.func`` nor forward mode is in use."""
    return not transformed() and forward_ad._current_level < 0


def backward_creates_graph() -> bool:
    """Whether the caller is part of a backward pass with ``create_graph=True``.

    Such a pass runs in grad mode. A compiled one may instead run as the ``forward`` of an autograd
    function, which shows in forward mode being switched off.
    """
    if torch._C._current_graph_task_id() == -1:
        return False
    return torch.is_grad_enabled() or not torch._C._is_fwd_grad_enabled()


def recompile_for_forward_mode() -> None:
    """Keep the program that is being compiled from being used again for dual tensors."""
    if (context := torch._guards.TracingContext.try_get()) is not None:
        from torch._dynamo.guards import GuardBuilder
        from torch._dynamo.source import GlobalStateSource

        guard = GlobalStateSource().make_guard(GuardBuilder.DUAL_LEVEL)
        context.guards_context.dynamo_guards.add(guard)


def is_watched(tensors: Sequence[Tensor | None]) -> bool:
    """Whether a tracer, or some other mode or subclass, would see each operation on these."""
    kinds = (Tensor, torch.nn.Parameter)
    unusual = any(x is not None and (type(x) not in kinds or x.is_meta) for x in tensors)
    return unusual or torch._C._len_torch_dispatch_stack() > 0


def below_autograd() -> Any:
    """A context in which an operator skips its kernel for autograd."""
    return torch._C._AutoDispatchBelowAutograd()


@contextmanager
def with_autograd() -> Iterator[None]:
    """Switch autograd back on inside an operator's kernel, where the dispatcher leaves it out."""
    keys, excluded = torch._C.DispatchKey, torch._C._dispatch_tls_local_exclude_set()
    for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView):
        excluded = excluded - torch._C.DispatchKeySet(key)
    included = torch._C._dispatch_tls_local_include_set()
    with torch._C._ForceDispatchKeyGuard(included, excluded), torch.enable_grad():
        yield


def is_plain(tensor: Tensor | None) -> bool:
    """Whether its values are simply in memory, with no tangent and under no transform."""
    if tensor is None:
        return True
    return has_plain_memory(tensor) and reverse_mode_only()


def has_plain_memory(tensor: Tensor) -> bool:
    """Whether it is an ordinary tensor, whose storage holds its values as they are."""
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and torch._C._has_storage(tensor)
        and not (tensor.is_neg() or tensor._is_zerotensor())
    )


def as_array(tensor: Tensor) -> np.ndarray:
    """A view of a plain CPU tensor. ``Tensor.numpy`` would forbid its owner ever to resize it."""
    return np.from_dlpack(tensor.detach())


def symbolic(tensor: Tensor) -> bool:
    """Whether its values cannot be read: under compilation or export, or on the meta device."""
    return torch.compiler.is_compiling() or tensor.is_meta or isinstance(tensor, FakeTensor)


def constant_result(function: Callable[P, T]) -> Callable[P, T]:
    """``torch.compiler.assume_constant_result``, without importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def outside_the_trace(method: Callable[P, None]) -> Callable[P, None]:
    """Run a method that fills a cache on real tensors, even while a program is being traced."""

    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> None:
        # Tensors made under inference_mode could never be used for training afterwards.
        untraced = _python_dispatch._disable_current_modes()
        with untraced, torch._C.DisableTorchFunction(), torch.inference_mode(False):
            method(*args, **kwargs)

    return constant_result(wrapper)


@constant_result
def allow_long_programs() -> None:
    """Before a compilation, switch off a heuristic of PyTorch 2.6 for what to recompute.

    It walks every path through a chain of elementwise steps, which takes exponential time.
    """
    if torch.__version__ < "2.7":
        importlib.import_module("torch._functorch.config").ban_recompute_used_far_apart = False  # type: ignore[attr-defined]


def trainable(tensor: Tensor) -> Tensor:
    """The tensor, or a copy if it was made under ``inference_mode``, which autograd cannot save."""
    if symbolic(tensor) or not tensor.is_inference() or torch.is_inference_mode_enabled():
        return tensor
    return tensor.clone()


def note_when_freed(*results: Tensor) -> None:
    """Let ``is_freed`` know once a backward pass has used up the graph behind these results."""
    if symbolic(results[0]) or transformed():
        return
    freed: list[bool] = []

    def note(_: object) -> None:
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            freed.append(True)

    for result in results:
        node: Any = result.grad_fn
        if node is not None:
            node.metadata[_FREED] = freed
            node.register_prehook(note)


def is_freed(tensor: Tensor) -> bool:
    node: Any = None if symbolic(tensor) else tensor.grad_fn
    return node is not None and bool(node.metadata.get(_FREED))


def opaque(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
    """Call ``function`` on plain tensors, out of sight of every kind of differentiation.

    It may branch on values and raise. Under ``vmap`` each argument gains a leading dimension,
    and each result must keep it.
    """
    plain = [tensor.detach() for tensor in tensors]
    if torch.compiler.is_compiling():
        return function(*plain)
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


def host_any(flags: Tensor) -> bool:
    """``flags.any()`` as a Python value; under ``vmap``, over all that is mapped."""
    found = []

    def look(plain: Tensor) -> tuple[Tensor, ...]:
        found.append(bool(plain.any()))
        return ()

    opaque(look, flags)
    return found[0]


def host_max(values: Tensor) -> float:
    """The largest value as a Python number, or 0 if there is none; under ``vmap``, of all."""
    found = []

    def look(plain: Tensor) -> tuple[Tensor, ...]:
        found.append(float(plain.max()) if plain.numel() else 0.0)
        return ()

    opaque(look, values)
    return found[0]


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
    disabled = torch._disable_dynamo(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        # Where the compiler has given up on the caller, it still tries each function below it.
        if torch.compiler.is_compiling() or "torch._dynamo" in sys.modules:
            return disabled(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


def tensor_tree(cls: type[T]) -> type[T]:
    """Let ``torch.func`` and export take and return this dataclass, whose fields may be None."""
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

    def flatten(result: T) -> tuple[list[Any], list[str]]:
        present = [name for name in names if getattr(result, name) is not None]
        return [getattr(result, name) for name in present], present

    def unflatten(values: Any, present: list[str]) -> T:
        return cls(**dict(zip(present, values, strict=True)))

    def flatten_with_keys(result: T) -> tuple[list[Any], list[str]]:
        values, present = flatten(result)
        return list(zip(map(_pytree.GetAttrKey, present), values, strict=True)), present

    _pytree.register_pytree_node(
        cls,
        flatten,
        unflatten,
        serialized_type_name=f"torchgne.{cls.__name__}",
        flatten_with_keys_fn=flatten_with_keys,
    )
    return cls
