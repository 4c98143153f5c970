"""The range of float64, as constants that can be compiled in."""

import torch

from ...attention.exact import ROUNDING_ULPS
from ...precision import limits

EPS, LEAST_PRICE, LEAST_STAKE, LEAST_INVESTMENT, CEILING = limits(torch.float64)[:5]
ROUNDING_BAND = ROUNDING_ULPS * EPS
