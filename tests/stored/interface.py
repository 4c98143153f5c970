"""The public interface as plain data: names, parameters, defaults and flags."""

import dataclasses
import inspect

import click

import torchgne as gne
from torchgne._cli.main import cli


def members():
    """Every public name with its object, as in ``("analysis.find_trap", function)``."""
    for name in gne.__all__:
        yield name, (member := getattr(gne, name))
        if inspect.ismodule(member):
            yield from ((f"{name}.{inner}", getattr(member, inner)) for inner in member.__all__)


def parameters(function):
    """The name, the kind and the default of each."""
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in listed
        if not p.name.startswith("_")
    ]


def attributes(cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return [name for name in dict.fromkeys([*fields, *vars(cls)]) if not name.startswith("_")]


def flags(command, path="torchgne"):
    """For each command, how each of its flags and arguments parses."""
    described = {}
    for p in command.params:
        default = p.default if isinstance(p.default, str | int | float) else None
        choices = sorted(p.type.choices) if isinstance(p.type, click.Choice) else []
        shape = [p.type.name, p.multiple, getattr(p, "is_flag", False), p.required, default]
        described |= {flag: [shape, choices] for flag in p.opts + p.secondary_opts}
    found = {path: described}
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            found |= flags(command.get_command(context, name), f"{path} {name}")
    return found


def describe():
    """``names`` has the parameters of each callable, and None for any other name."""
    names = {}
    for name, member in members():
        opaque = not callable(member) or (inspect.isclass(member) and issubclass(member, Exception))
        names[name] = None if opaque else parameters(member)
        for inner in attributes(member) if inspect.isclass(member) else ():
            method = getattr(member, inner, None)
            is_method = inspect.isfunction(method) or inspect.ismethod(method)
            names[f"{name}.{inner}"] = parameters(method) if is_method else None
    return {"names": names, "commands": flags(cli)}
