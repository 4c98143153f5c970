"""Case study 4: with a budget of 8, attention spills over to the homes that were ignored."""

from case_study import run

import torchgne as gne

eq = run(gne.cases.filling(), "filling")
print(f"To each of the ten: {eq.m[0, 5]:.2f} from one of the five, {eq.m[6, 5]:.2f} from their own")
