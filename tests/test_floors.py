"""What import-linter cannot see of the floors: private attributes, and the files' names."""

import ast
from pathlib import Path

import torchgne as gne

PACKAGE = Path(gne.__file__).parent
ABOVE_THE_CORE = [path for path in PACKAGE.rglob("*.py") if PACKAGE / "_core" not in path.parents]


def test_only_the_core_reaches_into_a_game():
    game = gne.cases.two_players().game
    private = {name for name in dir(game) if name.startswith("_") and not name.endswith("__")}
    assert private
    for path in ABOVE_THE_CORE:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                assert node.attr not in private, f"{path.name}, line {node.lineno}"


def test_a_module_is_public_at_the_top_and_private_inside_a_public_package():
    for path in ABOVE_THE_CORE:
        top, *inner = path.relative_to(PACKAGE).with_suffix("").parts
        if inner:
            assert top.startswith("_") or inner[0].startswith("_"), path
        else:
            assert top in (*gne.__all__, "__init__", "__main__"), path
