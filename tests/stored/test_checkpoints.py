"""A checkpoint that a release wrote leads to that release's result, and saves the work done."""

import json
import os
import shutil
from pathlib import Path
from unittest import mock

import pytest
import released

RUNS = released.RUNS | released.LATER_RUNS
# These runs have changed since 7f4ad00, so its checkpoints of them serve only as a start.
ONLY_A_START = ("regression", "subsidy", "insurance")
RESUMED = [("version1", kind) for kind in released.RUNS if kind not in ONLY_A_START]
RESUMED += [("e482ca0", kind) for kind in RUNS]


def stored_result(release, kind):
    return json.loads((Path(__file__).parent / release / "values.json").read_text())["runs"][kind]


def copy_of(release, name, folder):
    shutil.copytree(Path(__file__).parent / release / "checkpoints", folder, dirs_exist_ok=True)
    return folder / f"{name}.pt"


def counting_saves(kind, checkpoint, **options):
    """The result, and how often the run saved: that is every ten steps, and after each stage."""
    with mock.patch("os.replace", side_effect=os.replace) as replace:
        result = RUNS[kind](checkpoint=checkpoint, **options)
    return result, sum(str(checkpoint) in str(call.args[1]) for call in replace.call_args_list)


@pytest.mark.parametrize(("release", "kind"), RESUMED)
def test_a_run_does_only_the_work_that_its_checkpoint_lacks(release, kind, tmp_path):
    saves = {}
    for ending in ("absent", "interrupted", "finished"):
        result, saves[ending] = counting_saves(kind, copy_of(release, f"{kind}-{ending}", tmp_path))
        assert result == pytest.approx(stored_result(release, kind), rel=1e-4), ending
    assert saves["finished"] <= saves["interrupted"] < saves["absent"]
    # 7f4ad00 validated against fewer rivals, whose fits are still to do.
    assert saves["finished"] == 0 or (release, kind) == ("version1", "validation")


@pytest.mark.parametrize("ending", ["finished", "interrupted"])
@pytest.mark.parametrize("kind", ONLY_A_START)
def test_a_checkpoint_that_is_only_a_start_leads_to_the_result(kind, ending, tmp_path):
    result = RUNS[kind](checkpoint=copy_of("version1", f"{kind}-{ending}", tmp_path))
    # A regression has gained a residual for each player, and with it another optimum.
    expected = stored_result("e482ca0" if kind == "regression" else "version1", kind)
    assert result == pytest.approx(expected, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*limit of steps")
@pytest.mark.parametrize("kind", ONLY_A_START)
def test_a_checkpoint_that_is_only_a_start_is_ahead_after_one_step(kind, tmp_path):
    resumed = RUNS[kind](checkpoint=copy_of("version1", f"{kind}-finished", tmp_path), steps=1)
    assert resumed > RUNS[kind](steps=1)
