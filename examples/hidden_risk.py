"""Hidden risk under trust: which packages of an SBOM are overestimated, and what that costs.

    python examples/hidden_risk.py bom.json

Everyone assumes that an unchecked dependency is as well kept as the best, and can check just one.
An SBOM does not say who invests what, so these numbers are assumptions: alone, a package invests
1, and it follows half of a rise in its dependencies' mean.
"""

import sys

import torch

import torchgne as gne

if len(sys.argv) != 2:
    sys.exit(__doc__)

plain = gne.read_game(sys.argv[1], scale="row").to_edges()
game = plain.replace(default=gne.nash(plain).max())
eq = gne.solve(game, beta=1)

# What each dependent counts on and does not get. A player's risk is shared out in proportion.
missed = (1 - eq.m) * game.influence * (game.default - eq.u)[game.neighbor]
total = torch.zeros_like(eq.u).index_add(0, game.player, missed)
risk = gne.rbp(game, eq.u, eq.m)
shares = (missed / total[game.player]).nan_to_num()
caused = torch.zeros_like(eq.u).index_add(0, game.neighbor, shares * risk[game.player])

spending = (game.cost * eq.u**2 / 2).sum()
print(f"{game.num_players} packages; an unchecked one is trusted to invest {game.default[0]:.2f}.")
print(f"Misplaced trust costs {risk.sum():.3f}, or {risk.sum() / spending:.1%} of all spending.")
for k in caused.argsort(descending=True, stable=True)[:5]:
    if caused[k] > 0:
        print(f"  {game.labels[k]} invests {eq.u[k]:.2f}, and causes {caused[k]:.3f} of that")
