"""Moral hazard, and what audits do about it, among the members of Zachary's karate club.

python training/design_insurance.py --log-dir runs/insurance
"""

import argparse
from pathlib import Path

import networkx as nx
import pandas as pd

import torchgne as gne

STUDIES = {
    "no discount": {"max_discount": 0.0},
    "rough audits": {"audit_std": 1.0},
    "sharp audits": {"audit_std": 0.2},
    "sharp audits, others frozen": {"audit_std": 0.2, "outside": "frozen"},
    "sharp audits, breaking even": {"audit_std": 0.2, "objective": "welfare"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--log-dir", type=Path, default=Path("runs/design_insurance"))
    options = parser.parse_args()
    game = gne.Game.from_networkx(nx.karate_club_graph(), weight=None, coupling=0.4, scale="row")
    rows = {}
    for number, (name, study) in enumerate(STUDIES.items()):
        logs = options.log_dir / f"study{number}"
        deal = gne.design_insurance(
            game, 0.1, loss_std=4.0, **study, steps=options.steps, log_dir=logs
        )
        rows[name] = {
            "coverage": float(deal.coverage.mean()),
            "discount": float(deal.discount.mean()),
            "profit": deal.profit,
            "welfare gain": deal.welfare_gain,
            "investment ratio": float(deal.equilibrium.u.sum() / deal.before.u.sum()),
            "attention ratio": float(deal.equilibrium.m.sum() / deal.before.m.sum()),
        }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
