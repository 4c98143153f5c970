"""When does knowing about limited attention change whom to subsidize?

    python training/design_subsidy.py --log-dir runs/subsidy
    torchrun --nproc-per-node 2 training/design_subsidy.py

On the Les Miserables network, one plan must serve scenarios that differ in r and alpha.
"""

import argparse
from pathlib import Path

import networkx as nx
import pandas as pd
import torch

import torchgne as gne

STUDIES = {
    "raise r, on average": {"budget": 20.0},
    "raise r, worst fifth": {"budget": 20.0, "cvar": 0.2},
    "pay per unit invested": {"budget": 20.0, "spend": "payout"},
    "awareness campaign": {"budget": 2.0, "spend": "linear", "lever": "attention"},
}


def main(options: argparse.Namespace, distributed: bool) -> None:
    game = gne.Game.from_networkx(nx.les_miserables_graph(), coupling=0.7, scale="row")
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(2, options.scenarios, game.num_players, generator=generator)
    own = gne.training.shard(options.scenarios)
    game, alpha = (
        game.replace(r=game.r * (0.2 * draws[0, own]).exp()),
        2 * (0.5 * draws[1, own]).exp(),
    )
    gains = {}
    for number, (name, study) in enumerate(STUDIES.items()):
        plan = gne.design_subsidy(
            game,
            alpha,
            **study,
            starts=options.starts,
            steps=options.steps,
            log_dir=options.log_dir / f"study{number}",
            checkpoint=options.checkpoint_dir and options.checkpoint_dir / f"subsidy{number}.pt",
            distributed=distributed,
        )
        gains[name] = plan.gains | {"largest for": game.labels[plan.subsidy.argmax()]}
    if own.start == 0:
        print("Gain in welfare over doing nothing")
        table = pd.DataFrame.from_dict(gains, orient="index").drop(columns="nothing")
        print(table.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=10)
    parser.add_argument("--starts", type=int, default=2)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--log-dir", type=Path, default=Path("runs/design_subsidy"))
    parser.add_argument("--checkpoint-dir", type=Path)
    with gne.training.process_group() as joined:
        main(parser.parse_args(), joined)
