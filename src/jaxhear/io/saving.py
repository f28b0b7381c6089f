"""Models as versioned JSON. Loading runs no code from the file and builds only `Module`s."""

import dataclasses
import hashlib
import importlib
import json
import math
import pkgutil
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxhear.core.module import REGISTRY, Module, as_float, registered_name
from jaxhear.io.files import PathLike, atomic, existing_file

FORMAT_VERSION = 1
MAX_BYTES = 64 << 20
MAX_DEPTH = 32

_DTYPES = {"float32", "float64", "complex64", "complex128", "int32", "int64", "bool"}
_WITHOUT_MODULES = {"cli", "io", "plots"}


def save(model: Module, path: PathLike) -> None:
    """Write a model, whole or not at all.

    Args:
        model: Any `Module` that holds no function.
        path: The JSON file to write.
    """
    if not isinstance(model, Module):
        raise TypeError(f"`save(model, path)` needs a jaxhear.Module, not {type(model).__name__}.")
    encoded = _encode(model, "model")
    header = {"format": "jaxhear", "version": FORMAT_VERSION, "checksum": _checksum(encoded)}
    text = json.dumps(header | {"model": encoded}, indent=1, allow_nan=False)
    _decode(encoded, 0)  # Never write what could not be read back.
    if len(text) > MAX_BYTES:
        raise ValueError(f"The model is too large to save: the limit is {MAX_BYTES >> 20} MB.")
    with atomic(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def load(path: PathLike) -> Any:
    """Read a model that `save` wrote.

    Args:
        path: The JSON file. If it holds a class of your own, import that first.

    Returns:
        The model, checked as its constructor would check it.
    """
    content = existing_file(path, limit=MAX_BYTES).read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved model, or is damaged: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != "jaxhear":
        raise ValueError(f"{path} is not a saved jaxhear model.")
    version = document.get("version")
    if type(version) is int and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than {FORMAT_VERSION}: upgrade jaxhear."
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
        model = _decode(document["model"], 0)
        if not isinstance(model, Module):
            raise ValueError("it holds no model")
        if "checksum" in document and document["checksum"] != _checksum(document["model"]):
            raise ValueError('it is damaged. If you edited it on purpose, delete its "checksum"')
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"Cannot load {path}: {str(cause).rstrip('.')}.") from None
    return model


def fingerprint(model: Module) -> str:
    """A short text that differs between any two models whose saved files would."""
    return _checksum(_encode(model, "model"))


def _checksum(encoded: Any) -> str:
    return hashlib.sha256(json.dumps(encoded, sort_keys=True).encode()).hexdigest()[:16]


def _encode(value: Any, where: str) -> Any:
    if isinstance(value, Module):
        fields = {
            field.name: _encode(_plain(field, getattr(value, field.name)), f"{where}.{field.name}")
            for field in dataclasses.fields(value)
            if not _is_as_before(value, field)
        }
        return {"class": registered_name(type(value)), "fields": fields}
    if eqx.is_array(value) and str(value.dtype) in _DTYPES:
        array = np.asarray(value)
        numbers = array.ravel().view(array.real.dtype).tolist()
        data = [x if math.isfinite(x) else str(x) for x in numbers]
        return {"dtype": str(array.dtype), "shape": list(array.shape), "data": data}
    if type(value) in (tuple, list):
        items = [_encode(item, f"{where}[{index}]") for index, item in enumerate(value)]
        return items if isinstance(value, tuple) else {"list": items}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(item, f"{where}[{key!r}]") for key, item in value.items()}}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(
        f"Cannot save {where}, a {type(value).__name__}: a file holds no code. Make it a subclass "
        "of jaxhear.Module, or use equinox.tree_serialise_leaves."
    )


def _is_as_before(model: Module, field: dataclasses.Field) -> bool:
    """Whether a field that was added has the value that its absence stands for."""
    added = _added_fields(type(model))
    return field.name in added and bool(
        eqx.tree_equal(getattr(model, field.name), added[field.name])
    )


def _added_fields(cls: type[Module]) -> dict[str, Any]:
    fields = {field.name: field for field in dataclasses.fields(cls)}
    return {
        name: as_float(value) if "declaration" in fields[name].metadata else value
        for name, value in cls.ADDED_FIELDS.items()
    }


def _plain(field: dataclasses.Field, value: Any) -> Any:
    """A setting in Python's own numbers, whether it came as 16000, 16e3 or `np.int64(16000)`."""
    if field.metadata.get("static") or field.type in (int, float, bool):
        value = jax.tree.map(lambda x: x.item() if _is_numpy_scalar(x) else x, value)
    whole = field.type is int and isinstance(value, float) and value.is_integer()
    return int(value) if whole else value


def _is_numpy_scalar(value: Any) -> bool:
    return isinstance(value, np.generic | np.ndarray) and value.ndim == 0


def _decode(value: Any, depth: int) -> Any:
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
    match value:
        case {"class": str(name), "fields": dict(fields)}:
            return _build(name, {key: _decode(item, depth + 1) for key, item in fields.items()})
        case {"dtype": str(dtype), "shape": list(shape), "data": list(data)} if dtype in _DTYPES:
            numbers = np.array(data, np.zeros(0, dtype).real.dtype)
            return jax.device_put(numbers.view(dtype).reshape(shape))
        case {"list": list(items)}:
            return [_decode(item, depth + 1) for item in items]
        case {"dict": dict(items)}:
            return {key: _decode(item, depth + 1) for key, item in items.items()}
        case {"float": str(text)}:
            return float(text)
        case dict():
            raise ValueError(f"an entry with the keys {sorted(value)} is not understood")
        case list():
            return tuple(_decode(item, depth + 1) for item in value)
    return value


def _build(name: str, values: dict[str, Any]) -> Module:
    """An instance with exactly these fields, checked as if its constructor had made it."""
    if name not in REGISTRY:
        _import_library()
    if name not in REGISTRY:
        raise ValueError(f"the class {name} is unknown. If it is your own, import it first")
    cls = REGISTRY[name]
    fields = {field.name: field for field in dataclasses.fields(cls)}
    values = _added_fields(cls) | values
    if values.keys() != fields.keys():
        raise ValueError(f"{name} has the fields {list(fields)}, but the file has {list(values)}")
    model = object.__new__(cls)
    for key, value in values.items():
        if not _fits(fields[key], value):
            raise ValueError(f"{name}.{key} cannot be a {type(value).__name__}")
        object.__setattr__(model, key, value)
    for base in cls.__mro__:
        if "__check_init__" in vars(base):
            vars(base)["__check_init__"](model)
    return model


def _import_library(name: str = "jaxhear") -> None:
    """Import the packages below this layer, for defining a class registers it."""
    for child in pkgutil.iter_modules(getattr(importlib.import_module(name), "__path__", ())):
        if name != "jaxhear" or (child.ispkg and child.name not in _WITHOUT_MODULES):
            _import_library(f"{name}.{child.name}")


def _fits(field: dataclasses.Field, value: Any) -> bool:
    if "declaration" in field.metadata:
        return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating)
    if field.type in (int, float):
        return isinstance(value, int | float if field.type is float else int)
    checkable = field.type in (bool, str) or (
        isinstance(field.type, type) and issubclass(field.type, Module)
    )
    return isinstance(value, field.type) if checkable else True  # type: ignore[arg-type]
