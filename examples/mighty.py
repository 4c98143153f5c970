"""Case study 5: ten different homes all watch the same three."""

from case_study import run

import torchgne as gne

case = gne.cases.mighty()
eq = run(case, "mighty")
critical = gne.analysis.critical_players(case.game, eq.m, count=3)
print("Critical players:", [case.game.labels[k] for k in critical])
