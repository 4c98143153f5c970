"""Write docs/reference/ from the docstrings, as Markdown that needs no plugin to be read.

    python docs/make_reference.py

The docstrings are in Google's style, with Sphinx's roles for links. One item may name several
arguments, as in ``game, m: as in :func:`rbp```.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import torchgne

FOLDER = Path(__file__).parent / "reference"
WIDTH = 88
SECTIONS = {
    "Args": "Arguments",
    "Attributes": "Attributes",
    "Returns": "Returns",
    "Yields": "Yields",
    "Raises": "Raises",
    "Warns": "Warns",
    "Example": "Example",
}
ITEMIZED = ("Args", "Attributes", "Raises", "Warns")
CALLED_BY_PYTORCH = ("extra_repr", "get_extra_state", "set_extra_state")
# A role is always a link. A literal is one after the words that hand over to another docstring.
MENTION = re.compile(
    r":\w+:`~?(?P<role>[\w.]+)`|(?:(?<=as in )|(?<=those of )|(?<=from ))``(?P<literal>[\w.]+)``"
)


@dataclass(frozen=True)
class Entry:
    """A public function, class, method or property. ``name`` is its path within the module."""

    module: ModuleType
    name: str
    value: Any

    @property
    def path(self) -> str:
        return f"{self.module.__name__}.{self.name}"

    @property
    def heading(self) -> str:
        # Anchors ignore case, and `Certificate` must not share one with `certificate`.
        return f"class {self.name}" if inspect.isclass(self.value) else self.name

    @property
    def link(self) -> str:
        # A property has no heading, and is listed with its class.
        heading = self.heading if callable(self.value) else f"class {self.name.split('.')[0]}"
        anchor = heading.lower().replace(" ", "-").replace(".", "")
        return f"{page_name(self.module)}#{anchor}"

    @cached_property
    def sections(self) -> dict[str, str]:
        """The docstring's sections by title, with the opening text under ""."""
        opening, *rest = re.split(
            rf"^({'|'.join(SECTIONS)}):\n((?:(?: {{4}}.*)?\n)*)",
            inspect.cleandoc(self.value.__doc__ or "") + "\n",
            flags=re.MULTILINE,
        )
        found = {"": "\n\n".join(filter(None, map(str.strip, [opening, *rest[2::3]])))}
        for title, text in zip(rest[::3], rest[1::3], strict=True):
            found[title] = textwrap.dedent(text).strip()
        return found

    def items(self, section: str) -> list[tuple[list[str], str]]:
        """The names and the text of each item in a section."""
        blocks = re.split(r"\n(?=\S)", self.sections.get(section, ""))
        pairs = (" ".join(block.split()).partition(": ") for block in blocks if block)
        return [(names.split(", "), text) for names, _, text in pairs]

    @property
    def is_called(self) -> bool:
        """Whether users call it, which they do not for a result, an error or a property."""
        if inspect.isclass(self.value):
            is_result = issubclass(self.value, tuple) or hasattr(self.value, "__dataclass_fields__")
            return not (is_result or issubclass(self.value, Exception))
        return callable(self.value)

    @property
    def parameters(self) -> list[inspect.Parameter]:
        found = inspect.signature(self.value).parameters.values() if self.is_called else []
        return [parameter for parameter in found if parameter.name != "self"]

    def members(self) -> list["Entry"]:
        """The methods and properties that a class of ours defines."""
        bases = self.value.__mro__ if inspect.isclass(self.value) else []
        own = [base for base in bases if base.__module__.startswith("torchgne")]
        names = dict.fromkeys(name for base in own for name in vars(base) if name[0] != "_")
        values = {name: getattr(self.value, name) for name in names}
        described = {name for names, _ in self.items("Attributes") for name in names}
        return [
            Entry(self.module, f"{self.name}.{name}", value)
            for name, value in values.items()
            if inspect.isroutine(value) or isinstance(value, property | cached_property)
            if name not in described and name not in CALLED_BY_PYTORCH
        ]


def modules() -> list[ModuleType]:
    members = (getattr(torchgne, name) for name in torchgne.__all__)
    return [torchgne, *filter(inspect.ismodule, members)]


def entries_of(module: ModuleType) -> list[Entry]:
    """What users call comes first, and then what they get back."""
    values = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    found = [Entry(module, name, value) for name, value in values.items() if callable(value)]
    return sorted(found, key=lambda entry: not entry.is_called)


@cache
def everything() -> dict[str, Entry]:
    outer = [entry for module in modules() for entry in entries_of(module)]
    return {entry.path: entry for top in outer for entry in [top, *top.members()]}


def resolve(name: str, context: str) -> Entry | None:
    """What a name means in the docstring at this path: the nearest match, or the only one."""
    scopes = [context.rsplit(".", up)[0] + "." for up in range(context.count(".") + 1)]
    near = [scope + name for scope in [*scopes, ""] if scope + name in everything()]
    far = [path for path in everything() if path.endswith("." + name)]
    return everything()[(near or far)[0]] if near or len(far) == 1 else None


def page_name(module: ModuleType) -> str:
    return module.__name__.rpartition(".")[2] + ".md"


def markdown(text: str, context: str) -> str:
    def link(match: re.Match[str]) -> str:
        name = match["role"] or match["literal"]
        if (target := resolve(name, context)) is None:
            if match["role"]:
                raise LookupError(f"the docstring of {context} links to {name}, which is unknown")
            return match[0]
        if match["literal"] and not callable(target.value):  # An argument, named like a property.
            return match[0]
        shown = target.name if "~" in match[0] else name.removeprefix("torchgne.")
        return f"[`{shown}`]({target.link})"

    return MENTION.sub(link, text).replace("``", "`")


def call(entry: Entry) -> str:
    """The signature without annotations, since each argument's text gives its type and shape."""
    plain = [parameter.replace(annotation=parameter.empty) for parameter in entry.parameters]
    arguments = str(inspect.Signature(plain))[1:-1].replace("'", '"')
    is_method = "self" in inspect.signature(entry.value).parameters
    name = entry.name if is_method else entry.path.replace("torchgne", "gne", 1)
    if len(line := f"{name}({arguments})") <= WIDTH:
        return line
    lines = textwrap.wrap(arguments, WIDTH, initial_indent="    ", subsequent_indent="    ")
    return "\n".join([f"{name}(", *lines, ")"])


def describe(entry: Entry, level: int) -> Iterator[str]:
    """The paragraphs on one entry, and on its methods."""

    def listed(items: list[tuple[list[str], str]], show: Callable[[str], str]) -> str:
        lines = (f"- {', '.join(map(show, names))}: {text}" for names, text in items)
        return markdown("\n".join(lines), entry.path)

    def error(name: str) -> str:
        return f":class:`{name}`" if resolve(name, entry.path) else f"``{name}``"

    yield f"{'#' * level} {entry.heading}"
    if entry.is_called:
        yield f"```py\n{call(entry)}\n```"
    yield markdown(entry.sections[""], entry.path)
    properties = [member for member in entry.members() if not member.is_called]
    for section, title in SECTIONS.items():
        items = entry.items(section) if section in ITEMIZED else []
        if section == "Attributes":
            for member in properties:
                items.append(([member.name.split(".")[1]], " ".join(member.sections[""].split())))
        if items:
            yield f"**{title}**"
            yield listed(items, error if section in ("Raises", "Warns") else "``{}``".format)
        elif section == "Example" and section in entry.sections:
            yield f"```pycon\n{entry.sections[section]}\n```"
        elif section in entry.sections:
            yield f"**{title}.** {markdown(entry.sections[section], entry.path)}"
    for member in entry.members():
        if member.is_called:
            yield from describe(member, level + 1)


def index_of_modules() -> str:
    rows = ["| module | in short |", "|---|---|"]
    for module in modules()[1:]:
        summary = markdown(first_paragraph(module.__doc__ or ""), module.__name__)
        rows.append(f"| [`{module.__name__}`]({page_name(module)}) | {summary} |")
    return "\n".join(rows)


def first_paragraph(text: str) -> str:
    return " ".join(text.split("\n\n")[0].split())


def page(module: ModuleType) -> str:
    rows = ["| name | in short |", "|---|---|"]
    for entry in entries_of(module):
        summary = markdown(first_paragraph(entry.sections[""]), entry.path)
        rows.append(f"| [`{entry.name}`]({entry.link}) | {summary} |")
    paragraphs = [
        "<!-- Written by docs/make_reference.py. Edit the docstrings, and run `make docs`. -->",
        f"# {module.__name__}",
        markdown(inspect.cleandoc(module.__doc__ or ""), module.__name__),
        *([index_of_modules()] if module is torchgne else []),
        "\n".join(rows),
        *(paragraph for entry in entries_of(module) for paragraph in describe(entry, 2)),
    ]
    return "\n\n".join(paragraphs).replace(f"]({page_name(module)}#", "](#") + "\n"


def pages() -> dict[str, str]:
    return {page_name(module): page(module) for module in modules()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, text in pages().items():
        (FOLDER / name).write_text(text, encoding="utf-8", newline="\n")
