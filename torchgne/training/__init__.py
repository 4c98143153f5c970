"""The training loop for your own modules, on one process or many."""

from .._pickles import publish as _publish
from ._process_group import process_group, shard
from ._train import Trained, train

__all__ = ["Trained", "process_group", "shard", "train"]
_publish(__name__, map(globals().get, __all__))
