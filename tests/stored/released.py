"""The calls behind the stored samples. Never change one: a sample opens only for its own call.

``python released.py FOLDER``, run under a release, writes that release's samples. ``version1`` has
those of 7f4ad00, which lacks what is marked here as e482ca0's.
"""

import contextlib
import functools
import itertools
import json
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import click
import interface
import torch
from torch import nn

import torchgne as gne
from torchgne._cli.main import main

ALPHA = 0.4
COUNTS = [3, 8, 1, 6, 9, 4, 2, 7]
FEATURES = [[0.0], [1.0], [3.0], [2.0]]
INPUTS = {
    "net.csv": "player,neighbor,weight\na,b,1\na,c,2\nb,a,0.5\nb,c,1.5\n"
    "c,a,2\nc,d,1\nd,a,0.5\nd,b,2\n",
    "seen.csv": "player,neighbor,attention,trials\na,b,3,10\na,c,8,10\nb,a,1,10\nb,c,6,10\n"
    "c,a,9,10\nc,d,4,10\nd,a,2,10\nd,b,7,10\n",
    "nodes.csv": "player,group,size\na,x,1\nb,x,2\nc,y,3\nd,y,5\n",
}
COMMANDS = {
    "fit": "fit net.csv --attention seen.csv --cv 2",
    "plan": "design subsidy net.csv --fit fit --budget 1",
    "deal": "design insurance net.csv --fit fit --loss-std 6",
}


def game():
    player, neighbor = [0, 0, 1, 1, 2, 2, 3, 3], [1, 2, 0, 2, 0, 3, 0, 1]
    influence = [1.0, 2.0, 0.5, 1.5, 2.0, 1.0, 0.5, 2.0]
    return gne.Game.from_edges(player, neighbor, influence, 7.0, [7.0, 8.0, 6.0, 9.0])


def fit(**options):
    return gne.fit_alpha(game(), COUNTS, trials=10, **options)


def regression(**options):
    return fit(model=nn.Linear(1, 1), features=FEATURES, **options)


def validation(**options):
    return gne.fitting.cross_validate(game(), COUNTS, trials=10, folds=2, shared=True, **options)


def subsidy(**options):
    return gne.design_subsidy(game(), ALPHA, 1.0, starts=1, **options)


def insurance(**options):
    return gne.design_insurance(game(), ALPHA, loss_std=6.0, outside="frozen", **options)


def training(**options):
    model = gne.TrainableGame(game(), ALPHA, frozen="cost")
    return gne.training.train(model, lambda: (model().u - 2).square().sum(), steps=30, **options)


# Each kind of run, and the number that stands for its result.
RUNS = {
    "fit": lambda **options: fit(**options).log_likelihood,
    "regression": lambda **options: regression(**options).log_likelihood,
    "validation": lambda **options: validation(**options).model,
    "subsidy": lambda **options: subsidy(**options).value,
    "insurance": lambda **options: insurance(**options).profit,
    "training": lambda **options: training(**options).loss,
}


EFFORT = [1.0, 2.0, 0.5, 1.0, 1.5, 1.0, 2.0, 0.5]
INVESTMENT = [[1.4, 1.5, 1.3, 1.9], [1.6, 1.4, 1.5, 1.7], [1.3, 1.7, 1.2, 1.8]]
LATER_COMMANDS = {
    "solved": "solve net.csv --nodes nodes.csv --beta 1.5 --temperature 0.3",
    "curve": "design budget-curve net.csv --alpha 0.4 --budgets 0.5,1",
    "ranking": "design key-players net.csv --alpha 0.4",
    "tip": "design tipping net.csv --alpha 0.4",
}


def budget_fit(**options):
    return gne.fitting.fit_beta(game(), COUNTS, trials=10, **options)


def effort_fit(**options):
    distance = [[0.0], [1.0], [2.0], [1.0], [0.0], [3.0], [1.0], [2.0]]
    return fit(learn="effort", pair_features=distance, **options)


def careful_subsidy(**options):
    heavy = game().replace(effort=EFFORT)
    return gne.design_subsidy(heavy, ALPHA, 0.5, spend="payout", margin=0.1, **options)


def curve(**options):
    return gne.design.budget_curve(game(), ALPHA, budgets=[0.5, 1.0], **options)


def grouped_insurance(**options):
    return gne.design_insurance(game(), ALPHA, loss_std=6.0, groups=list("xxyy"), **options)


# The kinds of run that e482ca0 added.
LATER_RUNS = {
    "budget_fit": lambda **options: budget_fit(**options).log_likelihood,
    "effort_fit": lambda **options: effort_fit(**options).log_likelihood,
    "careful_subsidy": lambda **options: careful_subsidy(**options).value,
    "curve": lambda **options: float(curve(**options).gains[-1]),
    "grouped_insurance": lambda **options: grouped_insurance(**options).profit,
}


def later_results():
    """One of each kind of result that e482ca0 added. The inputs must be in the working folder."""
    design, heavy, trapped = gne.design, game().replace(effort=EFFORT), gne.cases.two_players()
    Path("pairs.csv").write_text("player,neighbor,weight,km\na,b,1,3\nb,a,2,4\n")
    return {
        "game": heavy,
        "budget_fit": budget_fit(),
        "effort_fit": effort_fit(),
        "investment_fit": gne.fitting.fit_investment(game(), INVESTMENT),
        "draws": fit().sample(3),
        "careful_plan": careful_subsidy(),
        "given_plan": design.evaluate(game(), ALPHA, subsidy=0.25),
        "curve": curve(),
        "grouped_deal": grouped_insurance(),
        "given_deal": design.evaluate_insurance(game(), ALPHA, coverage=0.2, loss_std=6.0),
        "key_players": design.key_players(game(), ALPHA),
        "tip": design.tipping_subsidy(*trapped[:2]),
        "tipping_point": design.TippingPoint(1.0, 0.5, 2.0),
        "network": gne.files.read_network("pairs.csv", weight="weight"),
    }


def readings(result):
    """What a user can read from a result: its table, the sums of two draws, its predictions."""
    found = {}
    if hasattr(result, "table"):
        found |= result.table().select_dtypes("number").to_dict("list")
    if hasattr(result, "sample"):
        draws = result.sample(2)
        level = draws.alpha if draws.beta is None else draws.beta
        found["draws"] = [part.sum().item() for part in (level, draws.game.influence, draws.game.r)]
    if isinstance(getattr(result, "model", None), nn.Module):
        found["predicted"] = result.predict_alpha(FEATURES).tolist()
    return found


def layers():
    return nn.ModuleDict(
        {
            "number": gne.GNELayer(temperature=0.25),
            "buffer": gne.GNELayer("unrolled", torch.tensor(0.5), depth=3),
            "parameter": gne.GNELayer(temperature=nn.Parameter(torch.tensor(0.75))),
            "steps": gne.GNELayer("unrolled", depth=4, proximal_steps=3),
        }
    )


def model():
    whole = layers()
    whole["edges"] = gne.TrainableGame(game(), ALPHA, frozen="cost", max_coupling=0.8)
    whole["dense"] = gne.TrainableGame(game().to_dense(), beta=1.5, layer=whole["number"])
    whole["collated"] = gne.TrainableGame(gne.collate([game(), game()]), ALPHA)
    for name, parameter in whole.named_parameters():
        if "factor" in name:
            nn.init.constant_(parameter, 0.125)
    whole.game, whole.solve = game(), functools.partial(gne.solve, alpha=ALPHA)
    return whole


def outputs(whole):
    """The total investment that each part of ``model()`` gives."""
    found = {name: whole[name](whole.game, ALPHA) for name in layers()}
    found |= {name: whole[name]() for name in ("edges", "dense", "collated")}
    found["function"] = whole.solve(whole.game)
    return {name: eq.u.sum().item() for name, eq in found.items()}


def write_inputs(folder):
    for name, text in INPUTS.items():
        Path(folder, name).write_text(text)


def other_results():
    """One of every other kind of result. The inputs must be in the working folder."""
    eq, analysis = gne.solve(game(), ALPHA), gne.analysis
    network = gne.files.read_network("net.csv", nodes="nodes.csv")
    trapped = gne.cases.two_players()
    return [
        eq,
        trapped,
        gne.implied_alpha(game(), eq.m),
        analysis.alpha_range(game()),
        analysis.certificate(game(), eq.u, eq.m, ALPHA),
        analysis.check_assumption(game()),
        analysis.find_trap(*trapped[:2]),
        analysis.form_attention([[2.0, 1.0], [1.0, 2.0]], 0.5, tol=0.1),
        analysis.homogeneous(10, 20.0, 1.0, 25.0, 3.0),
        analysis.hysteresis(game(), [0.3, 0.5]),
        gne.fitting.simulate(game(), ALPHA),
        validation(),
        gne.design.tipping_subsidy(*trapped[:2], trials=0),
        gne.design.compromise_loss(game(), ALPHA, players=[0]),
        training(),
        network,
        gne.files.read_attention("seen.csv", network),
        gne.GameError("stored"),
        gne.ConvergenceError("stored"),
    ]


@contextlib.contextmanager
def killed_after(saves):
    """Interrupt a run once it has saved its checkpoint this often."""
    count, replace = itertools.count(1), os.replace

    def replace_and_stop(*paths):
        replace(*paths)
        if next(count) == saves:
            raise KeyboardInterrupt

    with mock.patch("os.replace", replace_and_stop), contextlib.suppress(KeyboardInterrupt):
        yield


def write(folder):
    (folder / "pickles").mkdir(parents=True)
    values = {"runs": {}, "model": outputs(model())}
    for name, run in (RUNS | LATER_RUNS).items():
        values["runs"][name] = run(checkpoint=folder / "checkpoints" / f"{name}-finished.pt")
        with killed_after(2):
            run(checkpoint=folder / "checkpoints" / f"{name}-interrupted.pt")
    torch.save(layers().state_dict(), folder / "layers.pt")
    torch.save(model().state_dict(), folder / "model-state.pt")
    torch.save(model(), folder / "pickles" / "model.pt")
    callables = {name: member for name, member in interface.members() if callable(member)}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_inputs(scratch)
        objects = {"fit": fit(), "regression": regression(), "plan": subsidy(), "deal": insurance()}
        objects |= {"others": other_results(), "callables": callables}
        objects["later"] = later_results()
        every = objects["later"] | {name: objects[name] for name in ("fit", "regression")}
        values["readings"] = {name: readings(result) for name, result in every.items()}
        for name, command in (COMMANDS | LATER_COMMANDS).items():
            if main([*command.split(), "--out", name]):
                raise click.ClickException(f"{command} failed")
            shutil.copytree(name, folder / name, ignore=shutil.ignore_patterns("*.html"))
    for name, stored in objects.items():
        (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(stored))
    for name, content in {"values": values, "interface": interface.describe()}.items():
        (folder / f"{name}.json").write_text(json.dumps(content, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
