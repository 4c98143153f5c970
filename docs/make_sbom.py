"""Write the SBOM of the closing tutorial: torchgne and the Python packages that it needs here.

    python docs/make_sbom.py

It reads the metadata of what is installed, so the versions are those of your environment. The
extras are those of a developer's. Run docs/make_tutorials.py afterwards.
"""

import json
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PATH = Path(__file__).resolve().parent / "tutorials" / "bom.json"
SUBJECT, EXTRAS = "torchgne", ("dev", "examples")


def installed_needs(name: str, extra: str) -> Iterator[Requirement]:
    """What a package, or one of its extras, needs on this platform and has."""
    for requirement in map(Requirement, metadata.requires(name) or ()):
        applies = requirement.marker is None or requirement.marker.evaluate({"extra": extra})
        if applies and any(metadata.distributions(name=requirement.name)):
            yield requirement


def dependencies() -> dict[str, set[str]]:
    """Each package that the subject leads to, with those that it needs directly."""
    graph: dict[str, set[str]] = {}
    waiting, done = [(SUBJECT, extra) for extra in EXTRAS], set()
    while waiting:
        if (step := waiting.pop()) in done:
            continue
        done.add(step)
        needs = graph.setdefault(step[0], set())
        for requirement in installed_needs(*step):
            needs.add(needed := canonicalize_name(requirement.name))
            waiting += [(needed, extra) for extra in ("", *requirement.extras)]
    return graph


def component(name: str) -> dict[str, str]:
    return {"type": "library", "bom-ref": name, "name": name, "version": metadata.version(name)}


if __name__ == "__main__":
    graph = dependencies()
    bom = {
        "bomFormat": "CycloneDX",
        "specVersion": "1.5",
        "version": 1,
        "metadata": {"component": component(SUBJECT)},
        "components": [component(name) for name in sorted(graph) if name != SUBJECT],
        "dependencies": [{"ref": k, "dependsOn": sorted(graph[k] - {k})} for k in sorted(graph)],
    }
    PATH.write_text(json.dumps(bom, indent=1) + "\n", encoding="utf-8", newline="\n")
