"""Reading networks, node tables and observed attention, and opening a folder of results."""

from ._io.attention_file import read_attention
from ._io.network_file import read_network
from ._io.results import read_results

__all__ = ["read_attention", "read_network", "read_results"]
