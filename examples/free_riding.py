"""Free riding on a network such as a power grid: the more that stations see, the less they do.

    python examples/free_riding.py grid.gml

Alone, a station invests 1 in protection. We assume that each unit which it sees a neighbor invest
lets it do 0.2 less, down to nothing.
"""

import sys

import torchgne as gne

if len(sys.argv) != 2:
    sys.exit(__doc__)

grid = gne.read_game(sys.argv[1], quiet=True)
game = grid.replace(influence=-0.2, cost=1.0, r=1.0, lower=0.0, signed=True)

print(f"{game.num_players:,} stations")
print("alpha  watched  mean investment  free riders  proven unique")
for alpha in (1.0, 0.1, 0.03, 0.01):
    eq = gne.solve(game, alpha)
    print(
        f"{alpha:5g}  {eq.m.mean():7.0%}  {eq.u.mean():15.3f}  {(eq.u == 0).sum():11d}  "
        f"{'yes' if eq.unique else 'no':>13}"
    )
