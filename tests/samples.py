"""Small files for the tests."""

import torchgne as gne


def write(folder, content, name="net.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def read(folder, content, name="net.csv", **options):
    return gne.files.read_network(write(folder, content, name), **options)


def arcs(game):
    labels = game.labels
    listed = zip(game.player, game.neighbor, game.influence.tolist(), strict=True)
    return {(labels[i], labels[j]): weight for i, j, weight in listed}
