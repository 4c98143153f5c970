"""Case study 3: everyone watches only the five homes with the higher return."""

from case_study import run

import torchgne as gne

eq = run(gne.cases.partisanship(), "partisanship")
print("A home of the five watches:", eq.m[0].numpy().round(2))
print("A home of the ten watches: ", eq.m[-1].numpy().round(2))
