"""What other packages may use of this one, beside its public names."""

from ._costs import rbp
from ._dynamics import brne, nash
from ._stakes import inattentive_investment, turned

__all__ = ["brne", "inattentive_investment", "nash", "rbp", "turned"]
