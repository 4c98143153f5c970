import os
from pathlib import Path

import pytest
import torch

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)

# Programs that the tests start use this checkout, and the helpers beside this file.
os.environ["PYTHONPATH"] = os.pathsep.join(map(str, Path(__file__).resolve().parents[:2]))


@pytest.fixture(params=["dense", "edges"])
def layout(request):
    return request.param


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    return request.param


@pytest.fixture(params=["implicit", "unrolled"])
def method(request):
    return request.param


@pytest.fixture
def public_data():
    """A folder of published data sets, which are not ours to ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCHGNE_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent")
    return folder
