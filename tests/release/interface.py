"""The public interface as lines of text. Running this on a release prints its interface.txt."""

import dataclasses
import importlib
import inspect

import typer

from jaxhear.cli.main import app

MODULES = [
    "jaxhear",
    *(f"jaxhear.{name}" for name in ("aid", "listener", "plots")),
    *(
        f"jaxhear.models.{name}"
        for name in ("hlc", "tvar", "logpower", "feedback", "loco", "scene")
    ),
    *(f"jaxhear.inference.{name}" for name in ("gaussian", "em", "ar_node", "gaussian_scale")),
    *(f"jaxhear.inference.{name}" for name in ("hidden_markov", "sources")),
    *(f"jaxhear.scenes.{name}" for name in ("paths", "spatial", "head")),
    *(f"jaxhear.metrics.{name}" for name in ("feedback", "segmental", "fidelity")),
]


def public_names(module):
    own = [n for n, x in vars(module).items() if getattr(x, "__module__", 0) == module.__name__]
    return getattr(module, "__all__", [name for name in own if not name.startswith("_")])


def arguments(function):
    """Each argument by name, and by place too if it can be given so."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            yield f"{each.name}="
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{place}:{each.name}"
        if each.default is not each.empty:
            yield f"{each.name}?"


def members(name, cls):
    if hasattr(cls, "_fields"):
        yield name, ["unpacks:" + ",".join(cls._fields)]
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    attributes = {x for x in (*dir(cls), *fields) if not x.startswith("_")} - {*dir(tuple)}
    yield name, [f".{attribute}" for attribute in sorted(attributes)]
    for attribute in sorted(attributes - {"init", "step", "scan", "check"}):
        if inspect.isroutine(method := getattr(cls, attribute, None)):
            yield f"{name}.{attribute}", [*arguments(method)]


def interface():
    """For each public name and command, the words that say how it may be used."""
    words = {}
    for module in map(importlib.import_module, MODULES):
        for short in public_names(module):
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            words[name] = [*arguments(value)] if callable(value) else []
            if inspect.isclass(value):
                for member, more in members(name, value):
                    words.setdefault(member, []).extend(more)
    for name, command in typer.main.get_command(app).commands.items():
        words[f"jaxhear:{name}"] = [flag for each in command.params for flag in each.opts]
    return words


if __name__ == "__main__":
    for name, each in interface().items():
        print(name, *each)
