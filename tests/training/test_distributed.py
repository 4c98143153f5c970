"""Two processes on loopback, with gloo."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import on_ranks
import pytest
import torch
from games import assert_close

TRAINING = Path(__file__).parents[2] / "training"
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1"}


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def torchrun(*arguments):
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node", "2"]
    return python(*launcher, "--master-addr", "127.0.0.1", "--master-port", free_port(), *arguments)


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=ENVIRONMENT)


def test_a_failed_job_says_why_and_resumes_to_the_result_of_one_process(tmp_path):
    failed = torchrun(on_ranks.__file__, tmp_path, "raise")
    assert failed.returncode != 0
    assert "a fault of this rank alone" in failed.stderr
    assert torch.load(tmp_path / "plan.pt", weights_only=True)["stages"]

    resumed = torchrun(on_ranks.__file__, tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    assert len(list((tmp_path / "logs").iterdir())) == 2, "one file of events for each launch"
    alone = on_ranks.work(False, tmp_path / "alone")
    for rank in (0, 1):
        for name, values in torch.load(tmp_path / f"rank{rank}.pt").items():
            assert_close(values, alone[name], 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise", "rank 1 failed with ZeroDivisionError"),
        ("crash", "lost contact with another rank"),
    ],
)
def test_a_rank_stops_with_a_message_when_no_launcher_would_stop_it(tmp_path, fault, message):
    job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    ranks = [
        subprocess.Popen(
            [sys.executable, on_ranks.__file__, tmp_path, fault],
            env=ENVIRONMENT | job | {"RANK": str(rank)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in (0, 1)
    ]
    said = [rank.communicate(timeout=120)[1] for rank in ranks]
    assert all(rank.returncode for rank in ranks)
    assert message in said[0]


def test_the_embedding_study_gives_the_same_on_two_processes(tmp_path):
    study = (TRAINING / "embed.py", "--graphs", 3, "--players", 10, "--steps", 12)
    runs = [launch(*study, "--log-dir", tmp_path) for launch in (python, torchrun)]
    one, two = (json.loads(run.stdout) for run in runs)
    for model in ("WithLayer", "GraphNetwork"):
        for name, value in one[model].items():
            assert two[model][name] == pytest.approx(value, rel=1e-6)
