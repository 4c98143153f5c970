"""What a result has to tell its reader, in a form that code can sort without reading it."""

from typing import Any, Literal, Self, TypeAlias

Severity: TypeAlias = Literal["info", "caveat", "warning"]
"""Info describes, a caveat limits what may be concluded, and a warning doubts the result."""


class Note(str):
    """A sentence with a kind and a severity. It is a string, so public lists can hold it as it is.

    Code chooses notes by ``kind``, a short fixed name such as "assumed cost", and never by their
    wording. A warning reads "Warning: " and then its ``text``.
    """

    text: str
    kind: str
    severity: Severity

    def __new__(cls, text: str, kind: str, severity: Severity = "info") -> Self:
        note = super().__new__(cls, f"Warning: {text}" if severity == "warning" else text)
        note.text, note.kind, note.severity = text, kind, severity
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickles hold this module's path. If it moves, say where in ``_pickles``.
        return Note, (self.text, self.kind, self.severity)
