"""The training loop for your own modules, on one process or many."""

from ._training.modules import process_group, shard, train

__all__ = ["process_group", "shard", "train"]
