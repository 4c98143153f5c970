"""A random network, in every form that networkx, pandas and SciPy write, is never misread.

It reads back the same, or is refused. "The same" is what the form can hold: one without labels
numbers the players, one without weights has 1, and one without a direction lists an undirected
edge once. Left out are the forms that equal another network's file byte for byte: a pandas header
0, 1 above numbered players, and a weight in any column but the third of a file without a header.
Likewise a rare draw, without a header, has row numbers that spell a weighted path.
"""

import json
import pickle
import random
import sqlite3
import warnings
from contextlib import closing
from functools import partial
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from samples import arcs

import torchgne as gne

LABELS = {
    "numbers": lambda k: k,
    "numbers from 1": lambda k: k + 1,
    "scattered numbers": lambda k: 7 * k * k + 3,
    "words": lambda k: ["ash", "elm", "fir", "oak", "yew", "box", "bay", "fig", "gum"][k],
    "numbered words": lambda k: f"host-{k}",
    "addresses": lambda k: f"10.0.{k}.{k + 100}",
    "spaces": lambda k: f"site {k}",
    "two words": lambda k: f"{'abcdefghi'[k]}é Town",
}
WEIGHTS = {
    "none": None,
    "whole": lambda rng: rng.randint(1, 6),
    "real": lambda rng: round(rng.uniform(0.1, 9), 2),
    "numpy": lambda rng: np.float64(rng.randint(1, 40) / 8),
}


def random_graph(seed):
    rng = random.Random(seed)
    label = list(LABELS.values())[seed % len(LABELS)]
    weight = list(WEIGHTS.values())[(seed // len(LABELS) + seed) % len(WEIGHTS)]
    size, graph = rng.randint(3, 9), rng.choice([nx.DiGraph, nx.DiGraph, nx.Graph])()
    graph.add_nodes_from(map(label, range(size)))
    pairs = [(i, j) for i in graph for j in graph if i != j]
    for pair in rng.sample(pairs, rng.randint(4, min(len(pairs), 3 * size))):
        graph.add_edge(*pair, **({} if weight is None else {"weight": weight(rng)}))
    return graph


class Form(NamedTuple):
    write: object
    once: bool = False
    """It lists an undirected edge once, and does not say that it is undirected."""
    weighted: bool = True
    first: int | None = None
    """It has no labels, and numbers the players from this."""
    sure: bool = False
    """It must be read, not refused."""


def as_json(convert):
    return lambda graph, path: path.write_text(json.dumps(convert(graph)))


def as_text(convert):
    return lambda graph, path: path.write_text(convert(graph), encoding="utf-8")


def with_method(frame, method, **options):
    def write(graph, path):
        with path.open("wb") if method == "to_excel" else path.open("w", encoding="utf-8") as file:
            getattr(frame(graph), method)(file, **options)

    return write


def with_matrix(save, convert):
    def write(graph, path):
        with path.open("wb") as file:
            save(file, convert(graph))

    return write


def to_sql(graph, path):
    with closing(sqlite3.connect(path)) as database:
        nx.to_pandas_edgelist(graph).to_sql("edges", database)


def to_hb(graph, path):
    scipy.io.hb_write(str(path), scipy.sparse.csc_array(nx.to_numpy_array(graph)))


def crosstab(graph, **options):
    edges = nx.to_pandas_edgelist(graph.to_directed())
    weights = edges.get("weight", edges.source.map(lambda _: 1))
    return pd.crosstab(edges.source, edges.target, weights, aggfunc="sum", **options)


def plain(graph):
    """The GML writer takes no NumPy numbers."""
    copy = graph.copy()
    for *_, values in copy.edges(data=True):
        values.update({k: v.item() for k, v in values.items() if isinstance(v, np.generic)})
    return copy


FORMS = {
    "graphml": Form(nx.write_graphml, sure=True),
    "graphml, named keys": Form(partial(nx.write_graphml, named_key_ids=True), sure=True),
    "gexf": Form(lambda graph, path: nx.write_gexf(plain(graph), path), sure=True),
    "gml": Form(lambda graph, path: nx.write_gml(plain(graph), path), sure=True),
    "pajek": Form(nx.write_pajek, sure=True),
    "node_link_data": Form(as_json(nx.node_link_data), sure=True),
    "adjacency_data": Form(as_json(nx.adjacency_data), sure=True),
    "cytoscape_data": Form(as_json(nx.cytoscape_data), sure=True),
    "dict of dicts": Form(as_json(nx.to_dict_of_dicts)),
    "dict of lists": Form(as_json(nx.to_dict_of_lists), weighted=False),
    "JSON pairs": Form(as_json(lambda graph: list(graph.edges)), once=True, weighted=False),
    "printed edges": Form(as_text(lambda graph: str(list(graph.edges(data=True)))), once=True),
    "network text": Form(as_text(lambda graph: "\n".join(nx.generate_network_text(graph)))),
    "ascii network text": Form(partial(nx.write_network_text, ascii_only=True)),
    "latex": Form(as_text(nx.to_latex)),
    "graph6": Form(lambda graph, path: nx.write_graph6(graph.to_undirected(), path)),
    "sparse6": Form(
        lambda graph, path: nx.write_sparse6(graph.to_undirected(), path, header=False)
    ),
    "pickle": Form(lambda graph, path: path.write_bytes(pickle.dumps(graph))),
    "bare adjlist": Form(as_text(lambda g: "\n".join(nx.generate_adjlist(g))), True, False),
    "sql": Form(to_sql),
    "harwell-boeing": Form(to_hb),
    "npz": Form(with_matrix(scipy.sparse.save_npz, nx.to_scipy_sparse_array)),
    "npy": Form(with_matrix(np.save, nx.to_numpy_array)),
    "mat": Form(with_matrix(scipy.io.savemat, lambda graph: {"A": nx.to_numpy_array(graph)})),
    "printed array": Form(as_text(lambda graph: str(nx.to_numpy_array(graph))), first=0),
    "printed sparse": Form(as_text(lambda graph: str(nx.to_scipy_sparse_array(graph))), first=0),
    "JSON matrix": Form(as_json(lambda graph: nx.to_numpy_array(graph).tolist()), first=0),
    "crosstab": Form(with_method(crosstab, "to_csv")),
    "crosstab, filled": Form(with_method(lambda graph: crosstab(graph).fillna(0), "to_csv")),
    "crosstab, totals": Form(with_method(partial(crosstab, margins=True), "to_csv")),
    "crosstab, printed": Form(with_method(crosstab, "to_string")),
}
for name, convert in {"sparse": nx.to_scipy_sparse_array, "dense": nx.to_numpy_array}.items():
    FORMS[f"mmwrite, {name}"] = Form(with_matrix(scipy.io.mmwrite, convert), first=1, sure=True)
FORMS["mmwrite, pattern"] = Form(
    with_matrix(partial(scipy.io.mmwrite, field="pattern"), nx.to_scipy_sparse_array),
    weighted=False,
    first=1,
)
for mark in " \t,;":
    for name, write, weighted in [
        ("edgelist", nx.write_edgelist, True),
        ("edgelist, no data", partial(nx.write_edgelist, data=False), False),
        ("weighted edgelist", nx.write_weighted_edgelist, True),
        ("adjlist", nx.write_adjlist, False),
        ("multiline adjlist", nx.write_multiline_adjlist, True),
    ]:
        FORMS[f"{name} {mark!r}"] = Form(partial(write, delimiter=mark), True, weighted)
    for style in ("%.18e", "%g"):
        save = partial(np.savetxt, delimiter=mark, fmt=style)
        FORMS[f"savetxt {style} {mark!r}"] = Form(with_matrix(save, nx.to_numpy_array), first=0)

FRAMES = {
    "edges": nx.to_pandas_edgelist,
    "other names": partial(nx.to_pandas_edgelist, source="bank", target="lender"),
    "shuffled edges": lambda g: (
        nx.to_pandas_edgelist(g).sample(frac=1, random_state=0).iloc[:, ::-1]
    ),
    "adjacency": nx.to_pandas_adjacency,
    "whole adjacency": lambda graph: nx.to_pandas_adjacency(graph).convert_dtypes(),
}
for name, frame in FRAMES.items():
    is_list = "adjacency" not in name
    for index in (True, False):
        for header in (True, False) if name != "shuffled edges" else (True,):
            labelled = is_list or index or header
            form = partial(Form, once=is_list, first=None if labelled else 0)
            sure = header and (name != "other names") and (is_list or index)
            sides = {"index": index, "header": header}
            for mark, decimal in (",.", "\t.", " .", ";,"):
                write = with_method(frame, "to_csv", sep=mark, decimal=decimal, **sides)
                FORMS[f"{name} to_csv {mark!r} {sides}"] = form(write, sure=sure and mark == ",")
            FORMS[f"{name} to_string {sides}"] = form(with_method(frame, "to_string", **sides))
            if name in ("edges", "adjacency"):
                write = with_method(frame, "to_excel", engine="openpyxl", **sides)
                FORMS[f"{name} to_excel {sides}"] = form(write, sure=sure)
    for orient in ("split", "records", "index", "columns", "table", "values"):
        if (name, orient) != ("shuffled edges", "values"):
            first = 0 if orient == "values" and not is_list else None
            write = with_method(frame, "to_json", orient=orient)
            FORMS[f"{name} to_json {orient}"] = Form(write, is_list, first=first)
    write = with_method(frame, "to_json", orient="records", lines=True)
    FORMS[f"{name} to_json lines"] = Form(write, is_list)
    for method in ("to_html", "to_latex"):
        FORMS[f"{name} {method}"] = Form(with_method(frame, method), is_list)
for packing in ("gzip", "bz2", "xz", "zip", "tar"):
    FORMS[f"to_csv {packing}"] = Form(
        lambda graph, path, how=packing: nx.to_pandas_edgelist(graph).to_csv(path, compression=how),
        once=True,
        sure=True,
    )
for method, options in {"to_xml": {"parser": "etree"}, "to_stata": {}, "to_pickle": {}}.items():
    FORMS[method] = Form(
        lambda graph, path, how=method, options=options: getattr(nx.to_pandas_edgelist(graph), how)(
            path, **options
        )
    )


def expected(graph, form):
    label = {n: str(n if form.first is None else form.first + k) for k, n in enumerate(graph)}
    edges = (graph if form.once else graph.to_directed()).edges(data="weight", default=1)
    return {(label[i], label[j]): weight if form.weighted else 1 for i, j, weight in edges}


def check(name, seed, path):
    """Whether the file was read."""
    graph, form = random_graph(seed), FORMS[name]
    path.unlink(missing_ok=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        form.write(graph, path)
    try:
        game = gne.read_game(path, quiet=True)
    except gne.GameError as error:
        assert not form.sure, f"{name}, seed {seed}: {error}"
        return False
    assert arcs(game) == pytest.approx(expected(graph, form)), f"{name}, seed {seed}"
    return True


@pytest.mark.parametrize("seed", range(len(LABELS)))
def test_every_form_reads_back_the_same_or_is_refused(seed, tmp_path):
    read = [check(name, seed + len(LABELS) * k, tmp_path / "net") for k, name in enumerate(FORMS)]
    assert sum(read) > len(FORMS) / 2
