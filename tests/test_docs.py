"""The manual's code runs, its links lead somewhere, and it names the whole interface."""

import inspect
import re
import shlex
from pathlib import Path

import pytest
from samples import complete_graph, run, write

import torchgne as gne

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name, language):
    return re.findall(
        rf"```{language}\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_the_python_runs(name, capsys):
    exec("\n".join(blocks(name, "python")), {})
    if name == "README.md":
        implicit, unrolled = capsys.readouterr().out.splitlines()[:2]
        assert implicit.removeprefix("implicit") == unrolled.removeprefix("unrolled")


def test_the_readmes_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    complete_graph(tmp_path, "abc").rename("network.csv")
    write(tmp_path, "player,neighbor\na,b\nb,a\nc,a\nc,b\n", "seen.csv")
    commands = re.findall(r"^torchgne (.*)", "".join(blocks("README.md", "sh")), re.MULTILINE)
    assert [run(*shlex.split(command)) for command in commands] == [0] * 4
    assert len(list(tmp_path.glob("*/report.html"))) == 4


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for file, anchor in re.findall(r"\]\(([\w./]+)#?([\w-]*)\)", PAGES[name].read_text("utf-8")):
        target = PAGES[name].parent / file
        assert target.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text("utf-8").lower()


def test_the_api_page_names_everything_public():
    members = [getattr(gne, name) for name in gne.__all__]
    inner = [name for member in members if inspect.ismodule(member) for name in member.__all__]
    listed = re.findall(r"`(\w+)`", PAGES["api.md"].read_text("utf-8"))
    assert {*gne.__all__, *inner} <= set(listed)
