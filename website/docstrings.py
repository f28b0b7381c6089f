"""A Griffe extension, which shows mkdocstrings what it cannot read from the source alone."""

import dataclasses
import importlib
import inspect
import re
from typing import Any

import griffe

_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
_INDENTED = re.compile(r"(?<=\n\n)(?: {4}.*\n*)+")
_NAMES = re.compile(r"^ {4}\w+(?:, \w+)+(?=:)", re.MULTILINE)


class Jaxhear(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """The top level imports its names on first use."""
        for name in importlib.import_module("jaxhear").__all__:
            pkg.set_member(name, griffe.Alias(name, f"jaxhear._api.{name}"))

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """A module or a named tuple has a constructor that its source does not show."""
        if cls.path.startswith("jaxhear.cli."):  # These have no entries, and some need an extra.
            return
        real = getattr(importlib.import_module(cls.module.path), cls.name, None)
        has_fields = dataclasses.is_dataclass(real) or hasattr(real, "_fields")
        if has_fields and "__init__" not in cls.members:
            parameters = [_parameter(cls, x) for x in _arguments(real)]
            parameters = griffe.Parameters(griffe.Parameter("self"), *parameters)
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def as_markdown(docstring: str) -> str:
    """Fences the doctests and indented equations, and keeps names that share a line together."""
    text = _INDENTED.sub(_equation, docstring)
    text = _DOCTEST.sub(lambda example: f"```pycon\n{example[0]}\n```", text)
    return _NAMES.sub(lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)


def _equation(block: re.Match) -> str:
    lines = "\n".join(line[4:] for line in block[0].rstrip().splitlines())
    return f"```{{.text .formula .no-copy}}\n{lines}\n```\n\n"


def _arguments(real: Any) -> list[inspect.Parameter]:
    if hasattr(real, "_fields"):
        return list(inspect.signature(real).parameters.values())
    return list(inspect.signature(real.__init__).parameters.values())[1:]


def _parameter(cls: griffe.Class, argument: inspect.Parameter) -> griffe.Parameter:
    default = None if argument.default is argument.empty else repr(argument.default)
    return griffe.Parameter(
        argument.name,
        annotation=getattr(cls.members.get(argument.name), "annotation", None),
        kind=griffe.ParameterKind[argument.kind.name.lower()],
        default="..." if default and (len(default) > 40 or "<" in default) else default,
    )
