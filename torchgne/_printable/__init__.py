"""Text from users' files, made safe to show. It loads nothing, so that any floor can use it."""


def printable(text: str) -> str:
    r"""The text on one line, with each control character spelled out, as in ``\x1b``.

    A label could otherwise move a terminal's cursor, and so rewrite what was reported.
    """
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _spelled_out(char) for char in text)


def _spelled_out(char: str) -> str:
    return " " if char.isspace() else char.encode("unicode_escape").decode()
