"""Reading networks, node tables and observed attention, and opening a folder of results."""

from .._pickles import publish as _publish
from ._attention_file import AttentionFile, read_attention
from ._network_file import NetworkFile, read_network
from ._network_file import read_game as _read_game
from ._results.folder import Results, read_results

__all__ = [
    "AttentionFile",
    "NetworkFile",
    "Results",
    "read_attention",
    "read_network",
    "read_results",
]
_publish(__name__, map(globals().get, __all__))
_publish("torchgne", [_read_game])
