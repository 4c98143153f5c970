"""What other packages may use of this one, beside its public names."""

from ._costs import rbp
from ._dynamics import brne, nash

__all__ = ["brne", "nash", "rbp"]
