"""Formats that are recognized only to be refused by name, each with its way out."""

import re
from collections.abc import Collection

from .._reading import Reading

_TO_CSV = "load it in pandas and write it with to_csv"
_TO_MARKET = "write the matrix with scipy.io.mmwrite"
_TO_GRAPHML = "load it in networkx and write it with write_graphml"
_TO_EDGES = "write its edges as CSV under the header source,target,weight"
_TO_JSON_SBOM = "export the SBOM as SPDX JSON, or as CycloneDX JSON or XML"
_TO_ZEEK = "run zeek -r on the packet capture, and give the conn.log"

_BINARY = {
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel workbook", "save it as plain xlsx or CSV"),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", "unpack it"),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", "unpack it"),
    rb"PAR1\x15": ("a Parquet file", _TO_CSV),
    rb"ARROW1\0": ("a Feather file", _TO_CSV),
    rb"\x89HDF": ("an HDF5 file", _TO_CSV),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": ("a Stata file", _TO_CSV),
    rb"SQLite format 3\0": ("an SQLite database", _TO_CSV),
    rb"\x80[\x02-\x05]": ("a pickle, which could run code", "write the network as CSV or GraphML"),
    rb"\x93NUMPY": ("a NumPy array", _TO_MARKET),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", _TO_MARKET),
    rb"(RDX\d\n)?X\n\0\0\0": ("an R data file", "write it with write.csv"),
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\n\r\r\n.{4}(\x4d\x3c|\x1a\x2b)": (
        "a packet capture",
        _TO_ZEEK,
    ),
}
_TEXT = {
    r"^SPDXVersion:": ("SPDX in tag-value form", _TO_JSON_SBOM),
    r"^(spdxVersion|bomFormat):": ("an SBOM in YAML", _TO_JSON_SBOM),
    r"\A>>(graph|sparse|digraph)6<<|\A:?[?-~]+\s*\Z": ("a single word, or graph6", _TO_GRAPHML),
    r"^ *\(\d+, \d+\)\t[-+.\de]+\s*$": ("a sparse matrix as SciPy prints it", _TO_MARKET),
    r"^Date (first seen|flow start) .* Src IP Addr:Port ": (
        "a table as nfdump prints it",
        "run nfdump with -o csv",
    ),
    r"^[\d:. -]+ IP6? \S+ > \S+: ": ("what tcpdump prints", _TO_ZEEK),
    r"(?i)\bsrc(ip)?=[\d.:a-f]+ .*\bdst(ip)?=[\d.:a-f]+": (
        "a firewall's log of key=value pairs",
        "write it as CSV under the header src_ip,dst_ip,src_port,dst_port,action",
    ),
    r"^LEDA\.GRAPH": ("a LEDA graph", _TO_GRAPHML),
    r"^[RCPI][SUHZR][AE] +\d+ +\d+ +\d+.*\n\(": ("a Harwell-Boeing matrix", _TO_MARKET),
    r"^p +(edge|col|sp|max|min|tw) +\d+ +\d+\s*$": ("a DIMACS graph", _TO_EDGES),
    r"^\s*\\begin\{": ("LaTeX", _TO_EDGES),
    r"\A\s*(graph|flowchart) +(T[DB]|BT|LR|RL)\b": ("a Mermaid chart", _TO_EDGES),
    r"\A\s*\(tlp ": ("a Tulip graph", _TO_EDGES),
    r"(?i)^\*(node|tie) +data": ("NetDraw's VNA", _TO_EDGES),
    r"^[ │|]*([╙╟├└][─━]|[+`\\]-{1,3} |[|L]-> )": ("a drawing of a tree", _TO_EDGES),
    r"\A\s*(@prefix|<\w+://\S+> +<)": ("RDF", _TO_EDGES),
    r"\A\s*(\{'|\{\d+:|\[\()": ("a Python value", _TO_EDGES),
}
_JSON = {
    ("artifacts", "artifactRelationships"): ("Syft's own JSON", "run syft with -o cyclonedx-json"),
    ("matches", "descriptor"): ("Grype's own JSON", "run grype with -o cyclonedx-json"),
    ("SchemaVersion", "ArtifactName"): ("Trivy's own JSON", "have trivy write CycloneDX"),
    ("lockfileVersion",): ("npm's lock file", "have npm sbom write CycloneDX or SPDX"),
}


def refuse_binary(reading: Reading, data: bytes) -> None:
    for opening, (what, way_out) in _BINARY.items():
        if re.match(opening, data, re.DOTALL):
            raise reading.error(f"it is {what}; {way_out}")


def refuse_text(reading: Reading, head: str) -> None:
    for opening, (what, way_out) in _TEXT.items():
        if re.search(opening, head, re.MULTILINE):
            raise reading.error(f"it is {what}; {way_out}")


def refuse_json(reading: Reading, keys: Collection[str]) -> None:
    for telltale, (what, way_out) in _JSON.items():
        if all(key in keys for key in telltale):
            raise reading.error(f"it is {what}; {way_out}")


def xml_refusal(tag: str) -> str:
    """What to say of XML with this root."""
    what, way_out = {
        "Document": ("SPDX XML", _TO_JSON_SBOM),
        "RDF": ("RDF", f"{_TO_EDGES}; or, if it is SPDX, {_TO_JSON_SBOM}"),
        "graph": ("XGMML", "export it as GraphML"),
        "html": ("a web page", _TO_EDGES),
        "table": ("an HTML table", _TO_EDGES),
    }.get(tag, (f"XML with the root <{tag}>, not GraphML, GEXF or CycloneDX", _TO_EDGES))
    return f"it is {what}; {way_out}"
