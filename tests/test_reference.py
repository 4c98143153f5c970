"""``help()`` tells the whole story of every public name, and the reference pages say the same."""

import dataclasses
import doctest
import inspect
import re
import subprocess
import sys

import make_reference as manual
import matplotlib
import pytest
from matplotlib import pyplot

matplotlib.use("agg")

ENTRIES = manual.everything()
EXAMPLES = {path: entry for path, entry in ENTRIES.items() if "Example" in entry.sections}
MAIN = [
    *("Game", "Game.from_edges", "GNELayer", "solve", "TrainableGame", "collate", "read_game"),
    *("nash", "brne", "rbp", "analysis.find_trap", "training.train"),
    *("fit_alpha", "implied_alpha", "fitting.fit_beta", "fitting.fit_investment"),
    *("fitting.cross_validate", "fitting.simulate", "design_subsidy", "design_insurance"),
    *("design.evaluate", "design.budget_curve", "design.key_players", "design.tipping_subsidy"),
]
# These draw a finished result, and have no error of their own.
CANNOT_FAIL = {
    f"torchgne.plot.{name}"
    for name in (
        "baselines",
        "budget_curve",
        "contracts",
        "fitted_alpha",
        "key_players",
        "subsidies",
    )
}


def assert_none_has(fault):
    """One run shows all that there is to mend."""
    found = [f"{path}: {what}" for path, entry in ENTRIES.items() if (what := fault(entry))]
    assert not found, "\n".join(found)


def named(entry, section):
    return sorted(
        name.lstrip("*") for names, text in entry.items(section) if text for name in names
    )


def test_everything_opens_with_a_sentence_of_its_own():
    def fault(entry):
        return not entry.sections[""].split("\n\n")[0].endswith((".", "?"))

    assert_none_has(fault)
    assert all(module.__doc__ for module in manual.modules())


def test_every_argument_is_described_once():
    def fault(entry):
        arguments = sorted(parameter.name for parameter in entry.parameters)
        return arguments != named(entry, "Args") and (arguments, named(entry, "Args"))

    assert_none_has(fault)


def test_no_result_shows_a_private_field_in_its_signature():
    def fault(entry):
        if dataclasses.is_dataclass(entry.value):
            return [name for name in inspect.signature(entry.value).parameters if name[0] == "_"]
        return None

    assert_none_has(fault)


def test_results_and_errors_are_described():
    """The first sentence of a method without arguments is about its result."""

    def fault(entry):
        if not entry.is_called or ("." in entry.name and not entry.parameters):
            return None
        has_result = inspect.signature(entry.value).return_annotation not in (None, "None")
        can_fail = entry.parameters and entry.path not in CANNOT_FAIL
        missing = ["Raises"] * bool(can_fail and not entry.items("Raises"))
        return missing + ["Returns"] * (
            has_result and not {"Returns", "Yields"} & {*entry.sections}
        )

    assert_none_has(fault)


def test_every_result_names_its_fields():
    def fault(entry):
        if not inspect.isclass(entry.value) or entry.is_called:
            return None
        if dataclasses.is_dataclass(entry.value):
            fields = [field.name for field in dataclasses.fields(entry.value)]
        else:
            fields = getattr(entry.value, "_fields", [])
        described = named(entry, "Attributes")
        missing = [name for name in fields if name[0] != "_" and name not in described]
        return missing + [name for name in described if name not in [*fields, *dir(entry.value)]]

    assert_none_has(fault)


def test_an_option_that_is_described_elsewhere_is_described_there():
    def described_by(entry):
        """Its arguments, with those that ``**options`` hands on."""
        handed_on = [text for names, text in entry.items("Args") if names[0].startswith("**")]
        targets = [target for text in handed_on for target in mentioned(entry, text)]
        return {*named(entry, "Args")}.union(*map(described_by, targets))

    def mentioned(entry, text):
        names = (match["role"] or match["literal"] for match in manual.MENTION.finditer(text))
        found = (manual.resolve(name, entry.path) for name in names)
        return [target for target in found if target not in (None, entry)]

    def fault(entry):
        wrong = []
        variadic = {p.name for p in entry.parameters if p.kind == p.VAR_KEYWORD}
        for names, text in entry.items("Args"):
            targets = mentioned(entry, text)
            if text.startswith("as in "):
                wrong += set(names) - set().union(*map(described_by, targets))
            elif names[-1].lstrip("*") in variadic and not (targets or "``Tensor.to``" in text):
                wrong += names
        return wrong

    assert_none_has(fault)


def test_signatures_are_readable():
    """No private path, no NumPy union spelled out, and no default that prints as an address."""

    def fault(entry):
        if not entry.is_called and not entry.items("Attributes"):
            return None
        signature = str(inspect.signature(entry.value))
        return re.findall(r"\S*(?:\._|numpy\.(?!ndarray\b)|ForwardRef| at 0x)\S*", signature)

    assert_none_has(fault)
    assert_none_has(lambda entry: callable(entry.value) and "._" in entry.value.__module__)


def test_help_shows_no_private_path_before_the_other_names_have_loaded():
    program = "import pydoc, torchgne; print(pydoc.render_doc(torchgne.design.evaluate))"
    shown = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "torchgne.Game" in shown or "'Game'" in shown
    assert "._" not in shown


def test_the_main_ones_have_an_example():
    assert [name for name in MAIN if f"torchgne.{name}" not in EXAMPLES] == []


@pytest.mark.parametrize("entry", EXAMPLES.values(), ids=EXAMPLES)
def test_an_example_runs_as_it_stands(entry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(entry.sections["Example"], {}, entry.path, "", 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted and not failed


def test_the_pages_are_those_of_todays_docstrings():
    stored = {path.name: path.read_text("utf-8") for path in manual.FOLDER.glob("*.md")}
    assert stored == manual.pages(), "run `python docs/make_reference.py`"
