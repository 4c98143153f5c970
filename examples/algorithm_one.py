"""Case study 1: Algorithm 1 on indefinite matrices.

The paper's matrix is unpublished, so this repeats the procedure on others. In general, different
starts may end at different critical points.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import torchgne as gne

runs = [(10, 0.0), (10, 0.5), (10, 1.0), (7, 0.5), (15, 0.5)]
figure, panels = plt.subplots(1, len(runs), figsize=(16, 3.4), sharey=True, layout="constrained")
for (players, start), ax in zip(runs, panels, strict=True):
    Lambda = gne.cases.indefinite_matrix(players - 1)
    formed = gne.analysis.form_attention(Lambda, alpha=100, init=start)
    print(f"N = {players}, from {start}: m =", formed.m.numpy().round(2))
    gne.plot.iterates(formed.path[:80], f"Attention, N = {players}, from m = {start}", ax=ax)

Path("out").mkdir(exist_ok=True)
figure.savefig("out/algorithm_one.png", dpi=90)
