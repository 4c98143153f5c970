"""The figures that only the reports draw."""

from ._design import hysteresis_of_multiples, largest_subsidies

__all__ = ["hysteresis_of_multiples", "largest_subsidies"]
