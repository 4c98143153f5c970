"""Case study 2: ten identical homes split their attention evenly."""

from case_study import run

import torchgne as gne

eq = run(gne.cases.homogeneous(), "homogeneous")
exact = gne.analysis.homogeneous(size=10, cost=20, influence=1, r=25, beta=3)
print(
    f"u = {eq.u[0]:.6f}, in closed form {exact.u:.6f}; with full attention {exact.rational_u:.6f}"
)
print(f"m = {eq.m[0, 1]:.6f}, in closed form {exact.m:.6f}")
