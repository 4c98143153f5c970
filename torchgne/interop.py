"""To and from PyTorch Geometric's layout, and to networkx."""

from ._interop import from_pyg, to_networkx, to_pyg

__all__ = ["from_pyg", "to_networkx", "to_pyg"]
