"""Run by test_distributed, under torchrun and alone, on data that split unevenly."""

import os
import sys
from pathlib import Path

import torch
from games import noise, random_game

import torchgne as gne


def work(distributed, folder, fault=None):
    R, r, alpha = random_game(0, 5)
    whole = gne.Game(R, r * (0.2 * noise((3, 5))).exp()).to_edges()
    seen = gne.fitting.simulate(whole, alpha, temperature=0.4, trials=20, investment_noise=0.05)
    own = gne.training.shard(3)
    game, team, calls = whole.replace(r=whole.r[own]), {"distributed": distributed}, []

    def investment(eq):
        calls.append(1)
        if fault and own.start and len(calls) > 3 and (folder / "plan.pt").exists():
            if fault == "crash":
                os._exit(3)
            raise ZeroDivisionError("a fault of this rank alone")
        return eq.u.sum(-1)

    files = {"checkpoint": folder / "plan.pt", "log_dir": folder / "logs"}
    plan = gne.design_subsidy(game, alpha, 2.0, investment, starts=1, **files, **team)
    tail = gne.design_subsidy(
        game,
        alpha,
        2.0,
        spend="payout",
        cvar=0.5,
        groups=[0, 0, 1, 1, 1],
        starts=1,
        steps=2,
        **team,
    )
    deal = gne.design_insurance(game, alpha, loss_std=8.0, outside="frozen", steps=4, **team)
    fit = gne.fit_alpha(game, seen.m[own], u=seen.u[own], trials=20, **team)
    effort = gne.fit_alpha(game, seen.m[own], trials=20, learn="effort", **team)
    exact = gne.fit_alpha(game, gne.solve(game, alpha).m, **team)
    scores = gne.fitting.cross_validate(game, seen.m[own], trials=20, folds=2, shared=True, **team)
    return {
        "subsidies": torch.stack([plan.subsidy, tail.subsidy]),
        "contracts": torch.stack([deal.coverage, deal.discount, deal.premium]),
        "fit": torch.stack([fit.alpha, fit.std_error, exact.low, effort.alpha]),
        "totals": torch.tensor([plan.value, tail.value, deal.profit, fit.log_likelihood, *scores]),
    }


if __name__ == "__main__":
    with gne.training.process_group(timeout=60) as joined:
        result = work(joined, Path(sys.argv[1]), *sys.argv[2:])
    torch.save(result, Path(sys.argv[1], f"rank{os.environ['RANK']}.pt"))
