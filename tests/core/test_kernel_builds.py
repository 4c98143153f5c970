"""Building the kernels: the cache, a Numba that fails, and the mode that checks every index."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import torchgne as gne

# Prints whether the solve had to compile, which it announces on a terminal.
SOLVE = """
    import io, os, sys
    import torchgne as gne

    class Terminal(io.StringIO):
        isatty = lambda self: True
        def write(self, text):
            if "compiling the solver" in text and "--only-ask" in sys.argv:
                print(True, flush=True)
                os._exit(0)
            return super().write(text)

    sys.stderr = Terminal()
    eq = gne.solve(gne.Game([[2.0, 1.0], [1.0, 2.0]], 1.0), 0.0, backend="numba")
    assert abs(eq.u[0] - 1) < 1e-9
    print("compiling the solver" in sys.stderr.getvalue())
"""


def python(code, *arguments, cwd=None, **variables):
    inherited = {k: v for k, v in os.environ.items() if not (cwd and k.startswith("NUMBA"))}
    command = [sys.executable, "-c", textwrap.dedent(code), *arguments]
    options = {"cwd": cwd, "env": inherited | variables, "stdout": subprocess.PIPE, "text": True}
    return subprocess.run(command, check=True, **options).stdout.strip()


@pytest.fixture
def package(tmp_path):
    """A copy of the package, with its cache."""
    gne.solve(gne.Game([[1.0]], 1.0), 0.0)
    return shutil.copytree(Path(gne.__file__).parent, tmp_path / "torchgne")


def compiles(package, *arguments, **variables):
    return python(SOLVE, *arguments, cwd=package.parent, **variables) == "True"


def test_a_damaged_cache_is_repaired_and_only_edits_that_matter_outdate_it(package):
    compiles(package)
    damage = {"*solve_games*.nbi": b"", "*take_game*.nbi": b"garbage\n", "*copy*.nbc": b"\x80\x04"}
    for pattern, content in damage.items():
        assert [path.write_bytes(content) for path in package.rglob(pattern)]
    assert compiles(package)
    for folder in ("solvers/tensor", "solvers/unrolled", "attention"):
        for path in (package / "_core" / folder).rglob("*.py"):
            path.write_text(path.read_text() + "# An edit.\n")
    assert not compiles(package)
    with (package / "_core" / "constants.py").open("a") as file:
        file.write("NEAR = 0.03\n")
    assert compiles(package, "--only-ask")


def test_the_kernels_work_with_nowhere_to_keep_them(package):
    # A file in the way of each folder stops even the superuser, as a read-only install would.
    for folder in {path.parent for path in package.rglob("*.py")}:
        shutil.rmtree(folder / "__pycache__", ignore_errors=True)
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    assert compiles(package, HOME=blocked, XDG_CACHE_HOME=blocked)


FAULTS = {
    "absent": "sys.modules['numba'] = None",
    "internals moved": "import numba.extending; del numba.extending.lower_setattr_generic",
    "fails to compile": "import numba; numba.cfunc = None",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_kernels_that_cannot_be_built_cost_one_warning(fault, tmp_path):
    code = f"""
        import sys, warnings
        import torch, torchgne as gne
        r = torch.ones(2, dtype=torch.float64, requires_grad=True)
        game = gne.Game.from_edges([0, 1], [1, 0], 1.0, 2.0, r)
        assert "numba" not in sys.modules
        {FAULTS[fault]}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(2):
                gne.solve(game, 0.0).u.sum().backward()
        print(r.grad.round(decimals=8).tolist(), len(caught), caught[0].message)
    """
    printed = python(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert printed.startswith("[2.0, 2.0] 1 Numba cannot be used")


def test_seeded_games_stay_within_their_memory_and_a_stray_index_is_caught():
    code = """
        import itertools
        import pytest, torch, torchgne as gne
        from games import build, random_game
        from general_games import as_game, general_games
        from torchgne._core.solvers.kernels import layout

        def run(game, **options):
            influence = game.influence.clone().requires_grad_()
            eq = gne.solve(game.replace(influence=influence), backend="numba", **options)
            (eq.u.sum() + eq.m.square().sum()).backward()

        for size, form in itertools.product((1, 2, 4, 5, 9), ("dense", "edges")):
            plain = build(*random_game(size, size, 0.9, density=0.6, batch=(3,))[:2], form)
            signed = as_game(general_games("free riding", 3, size), form)
            games = (plain, signed, gne.collate([plain, signed]))
            for game, t in itertools.product(games, (0, 0.3)):
                run(game, alpha=0.3, temperature=t)
                run(game, beta=1.5, temperature=t)
        # A cascade, on a work list and shared between two threads.
        torch.set_num_threads(2)
        links, r = torch.arange(8999), torch.ones(9000, dtype=torch.float64)
        r[0] = 9.0
        ends = torch.cat([links, links + 1]), torch.cat([links + 1, links])
        run(gne.Game.from_edges(*ends, 0.45, 1.0, r), alpha=0.41)

        layout.dense_layout(3).arrays["players"][1] = 3
        with pytest.raises(IndexError, match="out of bounds"):
            gne.solve(gne.Game(torch.eye(3), torch.ones(3)), 0.1)
        print("done")
    """
    assert python(code, TORCHGNE_CHECK_BOUNDS="1") == "done"
