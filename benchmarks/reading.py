"""How the time and the memory of reading a file grow at ten times its size, in each format.

    python benchmarks/reading.py [--edges 20000] [FORMAT ...]

Time is CPU time, the best of three. Memory is the peak that tracemalloc sees, in a run of its own.
"""

import argparse
import bz2
import gzip
import io
import json
import lzma
import math
import tarfile
import tempfile
import time
import tracemalloc
import zipfile
from collections.abc import Callable
from itertools import groupby
from pathlib import Path

import numpy as np
import openpyxl

import torchgne as gne

DEGREE = 5
Pairs = list[tuple[int, int]]


def random_pairs(count: int) -> Pairs:
    """Each player has DEGREE different neighbors."""
    size, rng = count // DEGREE, np.random.default_rng(0)
    steps = rng.integers(1, size // DEGREE, (size, DEGREE)).cumsum(1)
    return [(i, (i + step) % size) for i, row in enumerate(steps.tolist()) for step in row]


def rows(pairs: Pairs) -> list[tuple[int, list[int]]]:
    return [(i, [j for _, j in group]) for i, group in groupby(pairs, lambda pair: pair[0])]


def lines(
    pattern: str, head: str = "", node: str = "", middle: str = "", tail: str = ""
) -> Callable:
    """A text format. The patterns see the players numbered from 1."""

    def write(pairs: Pairs) -> str:
        size = len(pairs) // DEGREE
        nodes = "".join(node.format(k + 1) for k in range(size))
        edges = "".join(pattern.format(i + 1, j + 1) for i, j in pairs)
        return head.replace("SIZE", str(size)) + nodes + middle + edges + tail

    return write


def matrix(pairs: Pairs) -> str:
    """As many cells as ten times the edges, of which a tenth are filled."""
    size = math.isqrt(10 * len(pairs))
    filled = np.random.default_rng(0).random((size, size)) < 0.1
    np.fill_diagonal(filled, False)
    return "".join(" ".join(map(str, row)) + "\n" for row in filled.astype(int).tolist())


def cyclonedx(pairs: Pairs) -> str:
    parts = [{"bom-ref": f"r{i}", "name": f"p{i}", "version": "1.0"} for i, _ in rows(pairs)]
    needs = [{"ref": f"r{i}", "dependsOn": [f"r{j}" for j in row]} for i, row in rows(pairs)]
    return json.dumps({"bomFormat": "CycloneDX", "components": parts, "dependencies": needs})


def spdx(pairs: Pairs) -> str:
    packages = [{"SPDXID": f"r{i}", "name": f"p{i}", "versionInfo": "1.0"} for i, _ in rows(pairs)]
    keys = ("spdxElementId", "relationshipType", "relatedSpdxElement")
    needs = [dict(zip(keys, (f"r{i}", "DEPENDS_ON", f"r{j}"), strict=True)) for i, j in pairs]
    return json.dumps({"spdxVersion": "SPDX-2.3", "packages": packages, "relationships": needs})


def gephi(pairs: Pairs) -> str:
    nodes = [{"key": str(i), "attributes": {"label": f"p{i}"}} for i, _ in rows(pairs)]
    edges = [{"source": str(i), "target": str(j), "attributes": {"weight": 2}} for i, j in pairs]
    return json.dumps({"options": {"type": "directed"}, "nodes": nodes, "edges": edges})


def nodexl(pairs: Pairs) -> bytes:
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("Edges")
    for row in [["Vertex 1", "Vertex 2"], *([f"p{i}", f"p{j}"] for i, j in pairs)]:
        sheet.append(row)
    book.save(content)
    return content.getvalue()


def zipped(data: bytes) -> bytes:
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("net.csv", data)
    return content.getvalue()


def tarred(data: bytes) -> bytes:
    member = tarfile.TarInfo("net.csv")
    member.size = len(data)
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as archive:
        archive.addfile(member, io.BytesIO(data))
    return content.getvalue()


CSV = lines("p{},p{},2\n", "source,target,weight\n")
ZEEK = "#separator \\x09\n#fields\tts\tid.orig_h\tid.orig_p\tid.resp_h\tid.resp_p\torig_bytes\n"
WRITERS: dict[str, Callable[[Pairs], str | bytes]] = {
    "csv": CSV,
    "bare": lines("{} {} 0.5\n"),
    "matrix": matrix,
    "cyclonedx-json": cyclonedx,
    "cyclonedx-xml": lines(
        '<dependency ref="r{}"><dependency ref="r{}"/></dependency>',
        "<bom><components>",
        '<component bom-ref="r{0}"><name>p{0}</name><version>1.0</version></component>',
        "</components><dependencies>",
        "</dependencies></bom>",
    ),
    "spdx": spdx,
    "zeek": lines("1.5\t::{:x}\t5000\t::{:x}\t443\t100\n", ZEEK),
    "jsonl": lines('{{"id.orig_h": "::{:x}", "id.resp_h": "::{:x}", "orig_bytes": 100}}\n'),
    "flows": lines("1.5,::{:x},5000,::{:x},100\n", "ts,src_ip,src_port,dst_ip,bytes\n"),
    "vpc": lines(
        "::{0:x} ::{1:x} 40000 443 ACCEPT\n::{1:x} ::{0:x} 443 40000 ACCEPT\n",
        "srcaddr dstaddr srcport dstport action\n",
    ),
    "rare-keys": lambda pairs: "\n".join(
        json.dumps({"source": f"p{i}", "target": f"p{j}", f"k{j % 900}": "x"}) for i, j in pairs
    ),
    "gephi": gephi,
    "nodexl": nodexl,
    "gml": lines("edge [ source {} target {} ]\n", "graph [\n", "node [ id {} ]\n", tail="]"),
    "pajek": lines("{} {} 2\n", '*Vertices SIZE\n*Arcs :1 "uses"\n'),
    "dl": lines("{} {} 2\n", "dl n=SIZE format=edgelist1\ndata:\n"),
    "dot": lines("p{} -> p{} [weight=2];\n", "digraph {\n", tail="}"),
    "gdf": lines("p{},p{},2\n", "nodedef>name\n", "p{}\n", "edgedef>node1,node2,weight DOUBLE\n"),
    "tgf": lines("{} {}\n", node="{0} p{0}\n", middle="#\n"),
    "sif": lines("p{} pp p{}\n"),
    "adjlist": lambda pairs: "".join(f"{i} {' '.join(map(str, row))}\n" for i, row in rows(pairs)),
    "arrows": lines("p{} -> p{}\n"),
    "networkx": lines("p{} p{} {{'weight': 2}}\n"),
}
PACKINGS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": zipped,
    "tar": tarred,
}
for name, pack in PACKINGS.items():
    WRITERS[name] = lambda pairs, pack=pack: pack(CSV(pairs).encode())


def measure(path: Path, content: str | bytes) -> tuple[int, float, int]:
    """The arcs, the seconds and the peak bytes."""
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    seconds = math.inf
    for _ in range(3):
        start = time.process_time()
        arcs = len(gne.read_game(path, quiet=True).player)
        seconds = min(seconds, time.process_time() - start)
    tracemalloc.start()
    gne.read_game(path, quiet=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return arcs, seconds, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("formats", nargs="*", metavar="FORMAT", help=", ".join(WRITERS))
    parser.add_argument("--edges", type=int, default=20_000, help="in the smaller file")
    options = parser.parse_args()
    sizes = [random_pairs(options.edges), random_pairs(10 * options.edges)]
    print("| format | time, 10x / 1x | memory, 10x / 1x | microseconds an arc | bytes an arc |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.formats or WRITERS:
            path = Path(folder, f"net.{name}")
            small, (arcs, seconds, peak) = (measure(path, WRITERS[name](p)) for p in sizes)
            growth = f"{seconds / small[1]:.1f} | {peak / small[2]:.1f}"
            print(
                f"| {name} | {growth} | {1e6 * seconds / arcs:.1f} | {peak / arcs:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
