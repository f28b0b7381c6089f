"""Which of a model's parameters its free energy identifies."""

import dataclasses
import warnings
from collections import defaultdict
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxhear.core.constraints import Bounded
from jaxhear.core.module import declarations

NOTHING = object()
"""In place of a selection of parameters, where the free energy identifies none."""

_MOST_NAMES = 24


class OnlyWithin(NamedTuple):
    """In `Filter.unidentified`, a parameter that the free energy identifies in part of its range.

    Attributes:
        bounds: That part. A plain `fit` keeps the parameter there.
        need: The loss or data that could fit it beyond them.
    """

    bounds: Bounded
    need: str


Needs: TypeAlias = dict[str, Any]
"""For each dotted path, the loss or data that could fit it: a phrase, or an `OnlyWithin`."""


def declared_needs(module: Any) -> Needs:
    """The `needs` of each parameter by its dotted path, in `module` and in its plain parts.

    A part that is itself a filter is left out: what it declares is about its own free energy.
    """
    needs: Needs = {}
    for field in dataclasses.fields(module):
        part, declaration = getattr(module, field.name), field.metadata.get("declaration")
        if declaration and declaration.needs:
            needs[field.name] = declaration.needs
        elif isinstance(part, eqx.Module) and not hasattr(part, "unidentified"):
            needs |= _under(field.name, declared_needs(part))
    return needs


def everything(model: Any, need: str) -> Needs:
    """The same `need` for every field, for a model whose free energy identifies none."""
    return {field.name: need for field in dataclasses.fields(model)}


def of_stage(model: Any, name: str) -> Needs:
    """What the stage `name` leaves unidentified, by its paths in `model`."""
    return _under(name, getattr(model, name).unidentified())


def identified(model: PyTree) -> Any:
    """What a plain fit should move, or `NOTHING`. Warns of the rest.

    Each leaf of the result is a boolean, or the narrower bounds within which that leaf may move.
    """
    needs = model.unidentified() if hasattr(model, "unidentified") else {}
    leaves, structure = jax.tree.flatten_with_path(model)
    chosen: list[bool | Bounded] = []
    left_alone, kept = defaultdict[str, dict[str, None]](dict), []
    for (path, leaf), declaration in zip(leaves, declarations(model), strict=True):
        learned, name = declaration.learned and eqx.is_inexact_array(leaf), dotted(path)
        part = next((part for part in needs if f"{name}.".startswith(f"{part}.")), None)
        if not learned or part is None:
            chosen.append(learned)
        elif isinstance(need := needs[part], OnlyWithin):
            chosen.append(need.bounds)
            kept.append(f"`{name}` is kept {need.bounds}: to go beyond would take {need.need}.")
        else:
            chosen.append(False)
            left_alone[need][part] = None
    reasons = [
        f"To fit {listed([*parts])} would take {need}." for need, parts in left_alone.items()
    ]
    if reasons or kept or not any(chosen):
        what = f"The free energy of this {type(model).__name__}"
        some = "does not identify all of its parameters, so some are left as they are."
        none = "identifies none of its parameters, so the model is returned as it is."
        sentences = what, some if any(chosen) else none, *reasons, *kept
        warnings.warn(" ".join(sentences), stacklevel=4)
    return jax.tree.unflatten(structure, chosen) if any(chosen) else NOTHING


def dotted(path: tuple[Any, ...]) -> str:
    """The path of a leaf, as in `suppressor.noise.drift`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def listed(names: list[str]) -> str:
    """The names of some parameters, for a message."""
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(f"`{name}`" for name in names[:_MOST_NAMES]) + more


def _under(name: str, needs: Needs) -> Needs:
    return {f"{name}.{path}": need for path, need in needs.items()}
