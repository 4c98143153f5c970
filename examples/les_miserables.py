"""Who watches whom among the characters of Les Miserables, a network that networkx ships."""

from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx

import torchgne as gne

game = gne.Game.from_networkx(nx.les_miserables_graph())
eq = gne.solve(game, beta=2)

watched = [game.labels[k] for k in gne.analysis.critical_players(game, eq.m, 5)]
print(f"Each of {game.num_players} players can watch two neighbors.")
print("Most watched:", ", ".join(watched))
print(f"Total investment: {eq.u.sum():.1f}, against {gne.nash(game).sum():.1f} with full attention")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 5), width_ratios=[2, 1], layout="constrained"
)
gne.plot.attention_network(game, eq.m, ax=left)
gne.plot.investment(game, eq, ax=right)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/les_miserables.png", dpi=110)
print("Wrote out/les_miserables.png")
