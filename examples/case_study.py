"""The figure that case studies 2 to 5 share."""

from pathlib import Path

import matplotlib.pyplot as plt

import torchgne as gne


def run(case: gne.cases.Case, name: str) -> gne.Equilibrium:
    """Solve by the paper's Algorithm 2, and draw it beside the fully rational game."""
    game = case.game
    eq = gne.solve(game, beta=case.beta, method="unrolled", history=True)
    rational = gne.analysis.best_responses(game, m=1.0, steps=len(eq.u_history) + 8)
    paths = {
        "Rational investment": rational,
        "Cost, rational": gne.analysis.true_cost(game, rational),
        "Bounded rational investment": eq.u_history,
        "Cost, bounded rational": gne.analysis.true_cost(game, eq.u_history),
        "RBP": gne.rbp(game, eq.u_history, eq.m_history),
    }
    figure, panels = plt.subplots(2, 4, figsize=(15, 7), layout="constrained")
    for (title, path), ax in zip(paths.items(), panels.flat, strict=False):
        gne.plot.iterates(path, title, ax=ax)
    gne.plot.attention_matrix(game, eq.m, ax=panels[1, 1])
    gne.plot.attention_network(game, eq.m, ax=panels[1, 2])
    gne.plot.most_watched(game, eq.m, ax=panels[1, 3])
    Path("out").mkdir(exist_ok=True)
    figure.savefig(f"out/{name}.png", dpi=90)
    return eq
