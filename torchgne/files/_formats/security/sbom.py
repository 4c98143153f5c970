"""Software bills of materials: CycloneDX and SPDX. A package looks at what it depends on."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from ... import _names as names
from ..._listing import Attributes, Edge, Listing, Node, choose_relations, graph_listing
from ..._reading import Reading, counted, listed, quoted
from ..tables.records import Record, as_text

Pair = tuple[str, str]

# In "A DEPENDS_ON B" the dependent comes first, and in "A DEPENDENCY_OF B" it comes second.
_DEPENDENCY = re.compile(
    r"DEPENDS_ON|(\w+_)?DEPENDENCY_OF|(HAS_)?(STATIC|DYNAMIC)_LINK|HAS_PREREQUISITE"
    r"|PREREQUISITE_FOR|HAS_(OPTIONAL|PROVIDED)_DEPENDENCY"
)
_INVERSES = {
    "DEPENDS_ON": "DEPENDENCY_OF",
    "CONTAINS": "CONTAINED_BY",
    "DESCRIBES": "DESCRIBED_BY",
    "HAS_PREREQUISITE": "PREREQUISITE_FOR",
    "GENERATED_FROM": "GENERATES",
    "DESCENDANT_OF": "ANCESTOR_OF",
}
"""Pairs of verbs that state one fact from either side."""
_INVERSES |= {second: first for first, second in _INVERSES.items()}
# The verbs that name the dependent second. What is derived depends on what it comes from.
_DEPENDENT_SECOND = re.compile(
    r"(?!DESCENDANT_OF|COPY_OF|VARIANT_OF|PATCHED_BY)\w+_(OF|BY|FOR)"
    r"|GENERATES|PATCH_APPLIED|COPIED_TO|EXPANDS_TO|HAS_VARIANT"
)
_NOBODY = re.compile(r"NONE|NOASSERTION|(.*[/:_])?(None|NoAssertion)Element")
_COLUMNS = ("name", "version", "group", "type", "scope", "purl")
_WRAPPERS = ("sbom", "predicate")
"""Where GitHub's API and an in-toto attestation put the document."""


def json_sbom(reading: Reading, top: Record) -> Listing | None:
    """Read an SBOM in JSON. Returns None if the document is none."""
    for document in (top, *(top[name] for name in _WRAPPERS if isinstance(top.get(name), dict))):
        if "bomFormat" in document or {"specVersion", "components"} <= {*document}:
            return _cyclonedx_json(reading, document)
        if "spdxVersion" in document:
            return _spdx2(reading, document)
        if "@graph" in document and "spdx" in str(document.get("@context")):
            return _spdx3(reading, document)
    return None


def _cyclonedx_json(reading: Reading, bom: Record) -> Listing:
    def parts(owner: Record) -> Iterator[Node]:
        for kind in ("components", "services"):
            for part in _items(reading, owner, kind, dict):
                yield _package(part.get("bom-ref"), part)
                yield from parts(part)

    roots = [m["component"] for m in _items(reading, bom, "metadata", dict) if m.get("component")]
    pairs = [
        (as_text(_required(reading, entry, "ref")), needed)
        for entry in _items(reading, bom, "dependencies", dict)
        for needed in _items(reading, entry, "dependsOn", str)
    ]
    listed_flaws = bom.get("vulnerabilities")
    _note_vulnerabilities(reading, len(listed_flaws) if isinstance(listed_flaws, list) else 0)
    return _cyclonedx(reading, [*parts({"components": roots}), *parts(bom)], pairs)


def cyclonedx_xml(reading: Reading, bom: Element) -> Listing:
    def parts(elements: Iterable[Element]) -> Iterator[Node]:
        for part in elements:
            fields = {name: part.findtext(name) or part.get(name) for name in _COLUMNS}
            yield _package(part.get("bom-ref"), fields)
            yield from parts(inside(part))

    def inside(owner: Element) -> list[Element]:
        return owner.findall("components/component") + owner.findall("services/service")

    # A dependency's children are what it depends on, at any depth.
    pairs = [
        (entry.attrib["ref"], needed.attrib["ref"])
        for section in bom.findall("dependencies")
        for entry in section.iter("dependency")
        for needed in entry.findall("dependency")
    ]
    _note_vulnerabilities(reading, len(bom.findall(".//vulnerabilities/vulnerability")))
    return _cyclonedx(reading, list(parts(bom.findall("metadata/component") + inside(bom))), pairs)


def _cyclonedx(reading: Reading, packages: list[Node], pairs: list[Pair]) -> Listing:
    if reading.relation is not None:
        raise reading.error("CycloneDX has one relation, dependency; leave out --relation")
    return _listing(reading, "CycloneDX", packages, pairs, "")


def _note_vulnerabilities(reading: Reading, count: int) -> None:
    if count:
        found = "1 vulnerability, which was"
        if count > 1:
            found = f"{count:,} vulnerabilities, which were"
        reading.caveat(
            "unused vulnerabilities",
            f"the SBOM lists {found} not used. To weigh packages by their chance of "
            "compromise, give a column of such chances as --likelihood",
        )


def _spdx2(reading: Reading, document: Record) -> Listing:
    packages, advisories = [], set()
    for package in _items(reading, document, "packages", dict):
        references = _items(reading, package, "externalRefs", dict)
        purls = [r.get("referenceLocator") for r in references if r.get("referenceType") == "purl"]
        advisories |= {
            as_text(r.get("referenceLocator"))
            for r in references
            if r.get("referenceType") == "advisory"
        }
        fields = {
            "name": package.get("name"),
            "version": package.get("versionInfo"),
            "type": package.get("primaryPackagePurpose"),
            "purl": next(iter(purls), None),
        }
        packages.append(_package(_required(reading, package, "SPDXID"), fields))
    others = [
        document,
        *(x for k in ("files", "snippets") for x in _items(reading, document, k, dict)),
    ]
    keys = ("spdxElementId", "relationshipType", "relatedSpdxElement")
    statements = [
        [as_text(_required(reading, entry, key)) for key in keys]
        for entry in _items(reading, document, "relationships", dict)
    ]
    _note_vulnerabilities(reading, len(advisories))
    return _spdx(reading, packages, {as_text(x.get("SPDXID")) for x in others}, statements)


def _spdx3(reading: Reading, document: Record) -> Listing:
    packages, others, statements, vulnerabilities = [], set(), [], 0
    for element in _items(reading, document, "@graph", dict):
        kind = str(element.get("type", element.get("@type")))
        name = element.get("spdxId", element.get("@id"))
        if kind.endswith("Package"):
            fields = {
                "name": element.get("name"),
                "version": element.get("software_packageVersion"),
                "purl": element.get("software_packageUrl"),
            }
            packages.append(_package(name, fields))
        elif kind.endswith("Relationship"):
            source, verb = (
                as_text(_required(reading, element, k)) for k in ("from", "relationshipType")
            )
            verb = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", verb)  # dependsOn, as in version 2
            statements += [[source, verb, to] for to in _items(reading, element, "to", str)]
        else:
            others.add(as_text(name))
            vulnerabilities += kind.endswith("Vulnerability")
    _note_vulnerabilities(reading, vulnerabilities)
    return _spdx(reading, packages, others, statements)


def _spdx(
    reading: Reading, packages: list[Node], others: set[str], statements: list[list[str]]
) -> Listing:
    """Read SPDX statements (A, verb, B). ``others`` are the elements that are no packages."""
    others = others - {name for name, _ in packages}
    stated: dict[str, list[Pair]] = {}
    skipped = 0
    for source, verb, target in statements:
        verb = verb.strip().upper()
        if source in others or target in others:
            skipped += bool(_DEPENDENCY.fullmatch(verb))
        elif not (_NOBODY.fullmatch(source) or _NOBODY.fullmatch(target)):
            pair = (target, source) if _DEPENDENT_SECOND.fullmatch(verb) else (source, target)
            stated.setdefault(verb, []).append(pair)
    verbs = list(stated)
    if reading.relation is None:
        chosen = list(filter(_DEPENDENCY.fullmatch, verbs))
    else:
        chosen = _chosen_verbs(reading, reading.relation, verbs)
    if skipped:
        reading.caveat(
            "dropped relationships",
            f"left out {counted(skipped, 'relationship')} of files, which are no players",
        )
    unused = ", ".join(f"{len(stated[v]):,} {v[:40]}" for v in verbs[:10] if v not in chosen)
    hint = f"; not counted: {unused} (see --relation)" if unused else ""
    return _listing(reading, "SPDX", packages, [p for v in chosen for p in stated[v]], hint)


def _chosen_verbs(reading: Reading, relation: str, verbs: list[str]) -> list[str]:
    """The verbs that the user names, each with its inverse, of which the SBOM may have either."""
    wanted = []
    for name in relation.split(","):
        inverse = _INVERSES.get(names.find(name, _INVERSES) or "")
        present = [verb for verb in (names.find(name, verbs), inverse) if verb in verbs]
        wanted += list(filter(None, present)) or [name]
    chosen = choose_relations(replace(reading, relation=",".join(wanted)), verbs, "relations")
    return [verbs[k] for k in sorted(chosen)]


def _package(reference: Any, fields: Record) -> Node:
    """A player labelled group/name@version, with the columns that say what it is."""
    columns = {name: as_text(fields[name]).strip() for name in _COLUMNS if fields.get(name)}
    name = "/".join(filter(None, map(columns.get, ("group", "name"))))
    version = columns.get("version", "NOASSERTION")
    label = name if version in ("NOASSERTION", "UNKNOWN") else f"{name}@{version}"
    reference = as_text(reference or columns.get("purl") or label).strip()
    return reference, columns | {"label": label if name else reference}


def _listing(
    reading: Reading, standard: str, packages: list[Node], pairs: list[Pair], hint: str
) -> Listing:
    reading.check_limit("players", len(packages))
    reading.check_limit("edges", len(pairs))
    players: dict[str, Attributes] = {}
    for reference, columns in packages:
        # The subject of an SBOM is often listed again among its components.
        if (first := players.setdefault(reference, columns)["label"]) != columns["label"]:
            both = listed([first, columns["label"]])
            raise reading.error(f"two packages, {both}, have the reference {quoted(reference)}")
    # A dependency that is stated twice, or from both sides, is still one.
    meant = _references(reading, players, {end for pair in pairs for end in pair})
    distinct = dict.fromkeys((meant[source], meant[target]) for source, target in pairs)
    if undeclared := Counter(end for pair in distinct for end in pair if end not in players):
        reading.caveat(
            "unlisted packages",
            f"added {counted(len(undeclared), 'package')} that the dependencies name but the SBOM "
            f"does not list, such as {quoted(next(iter(undeclared)))}",
        )
        players |= {reference: {} for reference in undeclared}
    if not players:
        raise reading.error(f"this {standard} SBOM lists no packages, and no dependencies")
    if distinct:
        reading.note("format", f"{standard} SBOM: a package looks at what it depends on{hint}")
    else:
        reading.caveat(
            "no dependencies",
            f"this {standard} SBOM records no dependencies, so no package influences another. "
            f"Make it again with a tool that writes the dependency graph{hint}",
        )
    edges = [Edge(source, target, {}, False) for source, target in distinct]
    return graph_listing(reading, list(players.items()), edges)


def _references(reading: Reading, players: dict[str, Attributes], ends: set[str]) -> dict[str, str]:
    """The package that each end means. Tools mix references with purls, and @ with %40."""
    meant = {end: end.strip() for end in ends}
    unknown = sorted(end for end in ends if meant[end] not in players)
    owners: dict[str, set[str]] = {}
    for reference, columns in players.items() if unknown else ():
        for name in filter(None, (reference, columns.get("purl"))):
            # A purl's qualifiers follow a question mark.
            for spelling in (name, name.partition("?")[0]):
                owners.setdefault(unquote(spelling), set()).add(reference)
    matched = [end for end in unknown if len(owners.get(unquote(meant[end]), ())) == 1]
    meant |= {end: min(owners[unquote(meant[end])]) for end in matched}
    if matched:
        reading.note(
            "matched references",
            f"matched {counted(len(matched), 'reference')} to a listed package that is spelled "
            f"otherwise, such as {quoted(matched[0])} to {quoted(meant[matched[0]])}",
        )
    return meant


def _items(reading: Reading, owner: Record, name: str, kind: type) -> list[Any]:
    """A field's list, which may be absent, or be one item without brackets."""
    items = owner.get(name) or []
    items = items if isinstance(items, list) else [items]
    if not all(isinstance(item, kind) for item in items):
        entry = owner.get("ref") or owner.get("from") or owner.get("name")
        where = f" of {quoted(entry)}" if entry else ""
        items = [item for item in items if item is not None]
        if not all(isinstance(item, kind) for item in items):
            what = "objects" if kind is dict else "strings"
            raise reading.error(f'"{name}"{where} must hold {what}')
        reading.caveat("null entries", f'skipped each null in "{name}"')
    return list(map(as_text, items)) if kind is str else items


def _required(reading: Reading, record: Record, name: str) -> Any:
    if record.get(name) is None:
        raise reading.error(f'an entry with {listed(record)} lacks its "{name}"')
    return record[name]
