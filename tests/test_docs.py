"""The manual's code runs, its links lead somewhere, and its site leaves out no page."""

import re
import shlex
from pathlib import Path

import pytest
from samples import run

import torchgne as gne
from torchgne._cli.inputs import fit_folder
from torchgne._core import trainable
from torchgne.files._results import folder as _results
from torchgne.training import _checkpoint

ROOT = Path(__file__).parents[1]
MANUAL = {page.relative_to(ROOT / "docs").as_posix(): page for page in ROOT.glob("docs/**/*.md")}
PAGES = {"README.md": ROOT / "README.md", **dict(sorted(MANUAL.items()))}


def blocks(name, language):
    return re.findall(
        rf"```{language}\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.parametrize(
    "name", [name for name in PAGES if "/" not in name and blocks(name, "python")]
)
def test_the_python_runs(name, capsys, tmp_path, monkeypatch):
    """The tutorials and the reference have tests of their own."""
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(name, "python")), variables := {})
    if name == "practice.md":
        eq = gne.solve(variables["game"], variables["alpha"], temperature=0.3)
        assert float(eq.m.mean()) == pytest.approx(0.4, abs=0.02)
    if name == "README.md":
        fit, _, layer = blocks(name, "text")
        assert capsys.readouterr().out == fit + layer


def test_the_readmes_command_prints_what_is_shown(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    (command,) = re.findall(r"^torchgne (.*)", "".join(blocks("README.md", "sh")), re.MULTILINE)
    assert run(*shlex.split(command)[:-1], tmp_path) == 0
    shown = " ".join(blocks("README.md", "text")[1].split())
    assert shown in " ".join(capsys.readouterr().out.split())
    assert (tmp_path / "report.html").exists()


def anchors(page):
    """As code hosts and MkDocs both make them."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_site_lists_every_page():
    listed = re.findall(r"[\w/-]+\.md$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(["index.md", *MANUAL])


def test_the_table_of_formats_has_the_versions_that_are_written():
    table = dict(re.findall(r"^\| (a .*?) \| (\d+) \|", PAGES["api.md"].read_text("utf-8"), re.M))
    game = gne.Game([[1.0]], 1.0, effort=2.0, upper=3.0)
    assert {name: int(version) for name, version in table.items()} == {
        "a folder of results": _results.FORMAT_VERSION,
        "a fit's `posterior.pt`": fit_folder._POSTERIOR_VERSION,
        "a checkpoint": _checkpoint.FORMAT_VERSION,
        "a game's state or pickle": game.state_dict()["format_version"],
        "a trainable game's state": trainable._STATE_VERSION,
    }
