import warnings

import pytest


@pytest.fixture(autouse=True)
def fragile_plans_are_expected():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The gain is fragile")
        yield
