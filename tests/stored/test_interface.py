"""A program written against a release still runs: the interface may grow, but not change."""

import json
from pathlib import Path

import interface
import pytest

TODAY = interface.describe()


@pytest.fixture(params=["version1", "e482ca0"])
def released(request):
    return json.loads((Path(__file__).parent / request.param / "interface.json").read_text())


def positional(parameters):
    return [p for p in parameters if p[1].startswith("POSITIONAL")]


def test_every_released_name_is_there(released):
    assert not set(released["names"]) - set(TODAY["names"])


def test_released_parameters_keep_their_place_and_default_and_new_ones_are_optional(released):
    for name, old in released["names"].items():
        if old is not None:
            new = TODAY["names"][name]
            # A parameter that had to be given may get a default: every released call gives it.
            required = [p[:2] for p in old if p[2] is None]
            new = [[*p[:2], None] if p[:2] in required else p for p in new]
            assert positional(new)[: len(positional(old))] == positional(old), name
            assert [p for p in old if p not in new] == [], name
            added = [p for p in new if p not in old and not p[1].startswith("VAR")]
            assert all(default is not None for _, _, default in added), name


def with_flags_off(shape):
    """Releases of click differ in whether a flag that has no default shows None or False."""
    *rest, default = shape
    return [*rest, bool(default) if rest[2] else default]


def test_released_flags_parse_as_they_did_and_new_ones_are_optional(released):
    for command, old in released["commands"].items():
        new = TODAY["commands"][command]
        for flag, (shape, choices) in old.items():
            assert with_flags_off(new[flag][0]) == with_flags_off(shape), (command, flag)
            assert set(choices) <= set(new[flag][1]), (command, flag)
        assert not any(shape[3] for flag, (shape, _) in new.items() if flag not in old), command
