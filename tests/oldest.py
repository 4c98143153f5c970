"""Print the oldest release that pyproject.toml allows of each dependency, for pip."""

import re
import tomllib
from pathlib import Path


def pins(requirements):
    for requirement in requirements:
        if not (bound := re.match(r"([\w.-]+)\s*>=\s*([\w.]+)", requirement)):
            raise ValueError(f"{requirement!r} needs a lower bound, written first")
        yield "==".join(bound.groups())


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    print(*pins(project["dependencies"]), sep="\n")
