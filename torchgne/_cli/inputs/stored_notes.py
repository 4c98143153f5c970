"""Notes in summary.json: how they are written, and how those of every release are read back."""

import re
from collections.abc import Sequence
from typing import Any

from ..._core import Note
from ...files import Results

_WARNING = "Warning: "


def store_notes(notes: Sequence[Note]) -> dict[str, Any]:
    """The entries for a summary: the notes as they read, and beside them what each one is."""
    kinds = [{"kind": note.kind, "severity": note.severity} for note in notes]
    return {"notes": list(notes), "note_kinds": kinds}


def load_notes(part: dict[str, Any]) -> list[Note]:
    """The notes in a part of a summary that ``store_notes`` wrote."""
    pairs = zip(part["notes"], part["note_kinds"], strict=True)
    return [Note(text.removeprefix(_WARNING), **about) for text, about in pairs]


def migrate_fit(results: Results) -> dict[str, Any]:
    """The summary of a fit in format version 1 or 2, with what version 3 would have stored.

    Those versions hold notes as plain strings, so this is the one place that goes by wording. It
    is that of the releases that wrote them, and must not follow later changes to the notes.
    """

    def classified(text: str) -> Note:
        if text.startswith(_WARNING):
            return Note(text.removeprefix(_WARNING), "other", "warning")
        assumed = re.match("assumed (cost|r)(?= )", text)
        return Note(text, assumed[0] if assumed else "other")

    summary, fit = dict(results.summary), dict(results.summary["fit"])
    for part in (summary, fit):
        part.update(store_notes([classified(text) for text in part.get("notes", ())]))
    notes = "\n".join(summary["notes"])

    if "reading" not in fit:  # In version 1, only a note says how the costs were assumed.
        pattern = r"assumed cost = (each player's|the largest) total influence / coupling (\S+)"
        fit["reading"] = {}
        if found := re.search(pattern, notes):
            scale = "row" if found[1] == "each player's" else "max"
            fit["reading"] = {"scale": scale, "coupling": float(found[2])}

    # Neither version keeps the values of a column that the fit read and then changed.
    estimates = results.tables.get("estimates.csv")
    estimated = set() if estimates is None else set(estimates.parameter)
    changed = {
        "cost": "scaled to sum to 1, and the cost is 1" in notes,
        "r": bool(estimated & {"r scale", "r factor", "coefficient"}),
        "influence_scale": "influence scale" in estimated,
    }
    fit["unrecorded_inputs"] = [
        name
        for name in changed
        if changed[name]
        if f"{name} is the players' column" in notes or (name == "cost" and "diagonal" in notes)
    ]
    return summary | {"fit": fit}
