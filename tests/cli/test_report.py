"""What every report opens and ends with; and what the command line loads, and when."""

import hashlib
import html
import re
import shlex
import subprocess
import sys

import pytest
from samples import complete_graph, run, write

import torchgne as gne

JARGON = {
    "RBP": "RBP",
    "stake": "stake",
    "welfare": "welfare",
    "alpha": "alpha",
    "equilibrium": "equilibri",
    "coverage, discount, premium": "premium",
}
COMMANDS = [
    "solve {} --alpha 0.07",
    "fit {} --attention {seen} --shared",
    "design subsidy {} --beta 1 --budget 1 --starts 1 --steps 3",
    "design insurance {} --beta 1 --outside frozen --starts 1 --steps 3",
    "design key-players {} --beta 1",
]


def text_of(markup):
    return html.unescape(re.sub("<[^>]*>", " ", markup))


@pytest.mark.parametrize("command", COMMANDS)
def test_a_report_states_its_finding_defines_its_terms_and_can_be_made_again(command, tmp_path):
    (folder := tmp_path / "my files").mkdir()
    network = complete_graph(folder, "abcd")
    seen = write(folder, "player,neighbor,attention\na,b,1\nb,c,1\nc,a,0\nd,a,1\n", "seen.csv")
    quoted = {"seen": shlex.quote(str(seen))}
    arguments = shlex.split(command.format(shlex.quote(str(network)), **quoted))
    assert run(*arguments, "--out", folder / "out") == 0
    page = (folder / "out" / "report.html").read_text("utf-8")

    opening, *sections = page.split("</h1>")[1].split("<h2>")
    assert len(re.findall(r"\.(?:\s|$)", text_of(opening))) in (3, 4)
    assert 'class="caveat"' in opening
    assert sections[0].startswith("Terms")
    defined = re.findall("<dt>(.*?)</dt>", sections[0])
    assert [t for t, word in JARGON.items() if word in text_of(page) and t not in defined] == []
    assert ("coverage, discount, premium" in defined) == ("insurance" in command)

    made, assumed = map(text_of, sections[-2:])
    assert f"torchgne {gne.__version__}" in made
    assert hashlib.sha256(network.read_bytes()).hexdigest()[:16] in made
    assert "--coupling 0.5" in made
    assert "assumed cost" in assumed
    _, *again = shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))
    assert again == [*arguments, "--out", str(folder / "out")]


def loaded_by(*commands):
    """The heavy packages that are in memory after these commands."""
    code = (
        "import sys; from torchgne._cli.main import main\n"
        f"codes = [main(command) for command in {[list(map(str, c)) for c in commands]}]\n"
        "heavy = {'torch', 'numpy', 'pandas', 'matplotlib', 'tensorboard', 'numba'}\n"
        "print(codes, sorted(heavy & sys.modules.keys()))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return done.stdout.splitlines()[-1]


def test_help_version_and_mistakes_load_nothing_heavy():
    asking = [["--help"], ["--version"], ["fit", "-h"], ["design", "subsidy", "--help"]]
    mistakes = [["solve", "--bta", "3"], ["slove"], ["solve", "x.csv", "--select", "most"]]
    assert loaded_by(*asking, *mistakes) == "[0, 0, 0, 0, 2, 2, 2] []"


def test_plots_and_tensorboard_load_only_when_they_are_used(tmp_path):
    network = complete_graph(tmp_path, "abc")
    design = ["design", "subsidy", network, "--beta", 1, "--budget", 1, "--starts", 1, "--steps", 2]
    found = loaded_by(["solve", network, "--beta", 1], design)
    assert found == "[0, 0] ['numba', 'numpy', 'pandas', 'torch']"
