"""How a model or a result prints: with its values, and short enough to take in."""

import dataclasses
import textwrap
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_WIDTH, _LINES, _LISTED = 100, 20, 16
_GLUE = "\N{NO-BREAK SPACE}"
"""Stands for a space at which no line may break."""


@dataclasses.dataclass(eq=False)
class _Part:
    """Something with parts of its own, which is printed in full only if it is `opened`."""

    before: str
    items: list[tuple[str, "_Part | str"]]
    after: str
    opened: bool = False

    def __str__(self) -> str:
        return self.before + (self.inside() if self.opened else "...") + self.after

    def inside(self) -> str:
        return ", ".join(f"{label}{item}" for label, item in self.items)

    def parts(self) -> list["_Part"]:
        return [item for _, item in self.items if isinstance(item, _Part)]


@dataclasses.dataclass
class Estimate:
    """Prints as `value ± sd`."""

    value: Any
    sd: Any


def summary(value: Any, fields: dict[str, Any] | None = None) -> str:
    """A dataclass or a named tuple as text, for its `__repr__`.

    Parts are written out while there is room, the outermost and the smallest first. The rest
    appear as `Name(...)`. A long array shows its range, and a traced one its type and shape.

    Args:
        value: What to describe.
        fields: What to show in place of its own fields.

    Returns:
        About 20 lines at the most, unless `value` itself has more fields than that.
    """
    root = _named(value, _fields(value) if fields is None else fields)
    root.opened, level = True, root.parts()
    while level:
        for part in sorted(level, key=lambda part: (len(part.items), len(part.inside()))):
            part.opened = True
            part.opened = len(_lines(root)) <= _LINES
        level = [inner for part in level if part.opened for inner in part.parts()]
    return "\n".join(_lines(root)).replace(_GLUE, " ")


def _lines(root: _Part) -> list[str]:
    if len(str(root)) <= _WIDTH:
        return [str(root)]
    wrapper = textwrap.TextWrapper(
        _WIDTH, "  ", "      ", break_long_words=False, break_on_hyphens=False
    )
    lines = [line for label, item in root.items for line in wrapper.wrap(f"{label}{item},")]
    return [root.before, *lines, root.after]


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return value._asdict() | getattr(value, "__dict__", {})  # type: ignore[attr-defined]
    names = [field.name for field in dataclasses.fields(value) if field.repr]
    return {name: getattr(value, name) for name in names if hasattr(value, name)}


def _named(value: Any, fields: dict[str, Any]) -> _Part:
    items = [(f"{name}=", _described(each)) for name, each in fields.items()]
    return _Part(f"{type(value).__name__}(", items, ")")


def _described(value: Any) -> _Part | str:
    if isinstance(value, Estimate):
        return f"{_described(value.value)} ± {_described(value.sd)}"
    if eqx.is_array(value):
        text = _array(value)
        return text.replace(" ", _GLUE) if len(text) <= _WIDTH // 2 else text
    if isinstance(value, float):
        return _number(value)
    if not isinstance(value, type) and (
        dataclasses.is_dataclass(value) or hasattr(value, "_asdict")
    ):
        return _named(value, _fields(value))
    if isinstance(value, dict):
        return _Part("{", [(f"{key!r}: ", _described(x)) for key, x in value.items()], "}")
    if isinstance(value, tuple | list):
        before, after = "()" if isinstance(value, tuple) else "[]"
        return _Part(before, [("", _described(x)) for x in value], after, len(value) <= 2)
    return eqx.tree_pformat(value, width=10_000, struct_as_array=True)


def _array(array: Any) -> str:
    kind = eqx.tree_pformat(jax.ShapeDtypeStruct(array.shape, array.dtype), struct_as_array=True)
    if not _is_readable(array):
        return kind
    values = np.asarray(array)
    if values.size <= _LISTED:
        return _nested(values.tolist())
    known = values[values == values]
    if not known.size or np.iscomplexobj(known):
        return kind
    return f"{kind} between {_number(known.min().item())} and {_number(known.max().item())}"


def _is_readable(array: Any) -> bool:
    """Whether it holds numbers that this process can read."""
    if isinstance(array, jax.core.Tracer):
        return False
    if isinstance(array, jax.Array) and (array.is_deleted() or not array.is_fully_addressable):
        return False
    return jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool


def _nested(values: Any) -> str:
    return f"[{', '.join(map(_nested, values))}]" if isinstance(values, list) else _number(values)


def _number(value: Any) -> str:
    """Four significant digits, but every digit before the point."""
    if isinstance(value, int):
        return str(value)
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
