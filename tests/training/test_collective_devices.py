"""Collective operations get tensors on a device that the backend serves. No GPU is involved."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchgne as gne
from torchgne.training._process_group import ProcessGroup, collective_device


@pytest.fixture
def accelerator(monkeypatch):
    module = SimpleNamespace(current_device=lambda: 1, set_device=mock.Mock())
    monkeypatch.setattr(torch, "get_device_module", lambda kind: module)
    return module


@pytest.mark.parametrize(
    ("backend", "own", "expected"),
    [
        ("nccl", "cpu", "cuda:1"),
        ("nccl", "cuda:1", "cuda:1"),
        ("cuda:nccl", "cpu", "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("gloo", "cuda:0", "cuda:0"),
        ("gloo", "meta", "cpu"),
        ("undefined", "cpu", "cuda:1"),
    ],
)
def test_the_device_follows_the_backend(backend, own, expected, monkeypatch, accelerator):
    monkeypatch.setattr(dist, "get_backend", lambda: backend)
    monkeypatch.setattr(dist, "get_backend_config", lambda: "cuda:nccl")
    assert collective_device(torch.device(own)) == torch.device(expected)


def test_sums_and_the_error_flag_both_travel_on_that_device(monkeypatch, accelerator):
    moved, reduced, to = [], [], torch.Tensor.to

    def pretend(tensor, device, **options):
        result = to(tensor, "cpu", **options)
        moved.append((result, device.type))
        return result

    def all_reduce(tensor, operation):
        reduced.extend(kind for other, kind in moved if other is tensor)
        tensor *= 2

    monkeypatch.setattr(torch.Tensor, "to", pretend)
    monkeypatch.setattr(dist, "get_backend", lambda: "nccl")
    monkeypatch.setattr(dist, "all_reduce", all_reduce)
    ranks = ProcessGroup()
    ranks.size = 2
    assert ranks.sum(torch.tensor([1.0, 2.0])).tolist() == [2, 4]
    assert reduced == ["cuda", "cuda"]
    assert moved[-1][1] == "cpu"


@pytest.mark.parametrize(("backend", "chosen"), [("nccl", [mock.call(3)]), ("gloo", [])])
def test_each_rank_takes_its_own_accelerator(backend, chosen, monkeypatch, accelerator):
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setenv("LOCAL_RANK", "3")
    for name in ("init_process_group", "destroy_process_group"):
        monkeypatch.setattr(dist, name, mock.Mock())
    with gne.training.process_group(backend):
        assert accelerator.set_device.call_args_list == chosen
