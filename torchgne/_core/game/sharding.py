"""Games whose players are shared out among processes: building them, and refusing them."""

import inspect
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor

from ..errors import GameError
from ..network.graph import Graph
from ..network.ranks import Ranks


def together(ranks: Ranks | None, step: str) -> AbstractContextManager[dict[str, Any]]:
    """``Ranks.together``, or a plain block where there is only one process."""
    return nullcontext({}) if ranks is None else ranks.together(step)


def batch_shapes(tensors: dict[str, Any]) -> dict[str, list[int]]:
    """What must be alike on all ranks for these tensors to be exchanged."""
    given = {name: x for name, x in tensors.items() if isinstance(x, Tensor)}
    return {f"the batch shape of {name}": list(x.shape[:-1]) for name, x in given.items()}


def refuse_sharded(graph: Graph) -> None:
    """The guard of all that needs the whole graph. It names the function that the user called."""
    if graph.ranks is not None:
        raise GameError(
            f"{_public_caller()} cannot handle a sharded game, which was built with group=. "
            "Only solve and GNELayer can. Build the whole game in one process"
        )


def _public_caller() -> str:
    frame, name = inspect.currentframe(), "this function"
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == "torchgne":
            function = frame.f_code.co_name
            if function == "__init__":
                name = type(frame.f_locals["self"]).__name__
            elif function == "__getstate__":
                name = "pickling or copying"
            elif function.isidentifier() and function[0] != "_" and function != "wrapper":
                name = function
        frame = frame.f_back
    return name
