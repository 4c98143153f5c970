"""Small files for the tests, and the command line that reads them."""

import csv

import torchgne as gne
from torchgne._cli.main import main


def write(folder, content, name="net.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def read(folder, content, name="net.csv", **options):
    return gne.files.read_network(write(folder, content, name), **options)


def arcs(game):
    labels = game.labels
    listed = zip(game.player, game.neighbor, game.influence.tolist(), strict=True)
    return {(labels[i], labels[j]): weight for i, j, weight in listed}


def run(*arguments):
    return main([str(argument) for argument in arguments])


def complete_graph(folder, labels):
    with (folder / "net.csv").open("w", newline="", encoding="utf-8") as file:
        pairs = [(i, j) for i in labels for j in labels if i != j]
        csv.writer(file).writerows([("source", "target"), *pairs])
    return folder / "net.csv"


def spelled(text):
    """Arcs from a short form: "a>b b>c:2 c-d" has two arcs and an undirected edge."""
    found = {}
    for word in text.split():
        pair, _, weight = word.partition(":")
        first, second = pair.split(">" if ">" in pair else "-")
        found[first, second] = float(weight or 1)
        if ">" not in pair:
            found[second, first] = float(weight or 1)
    return found
