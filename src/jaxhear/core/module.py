"""Immutable pytrees whose parameters declare their constraints."""

import dataclasses
from typing import Any, ClassVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxhear.core.constraints import REAL, Constraint
from jaxhear.core.inputs import own_copy
from jaxhear.core.summary import summary

FloatLike = ArrayLike | list | tuple
"""What a constructor takes for a parameter: a number, an array or a nested sequence."""

REGISTRY: dict[str, type["Module"]] = {}
"""Every `Module` class defined so far, by its name in saved files."""

OUTPUT_LOSS = "a `loss` on the output, such as its error against clean speech"
"""What most parameters need that the free energy does not identify."""


@dataclasses.dataclass(frozen=True)
class Declaration:
    """What a field says about the array that it holds: the arguments of `parameter`."""

    constraint: Constraint = REAL
    learned: bool = True
    needs: str | None = None


def as_float(value: Any) -> Float[Array, "..."]:
    """A copy of `value` in JAX's default float type. A masked entry is NaN."""
    dtype = jnp.result_type(float)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    return jax.device_put(own_copy(value, dtype))  # Unlike jnp.asarray, this compiles nothing.


def parameter(
    constraint: Constraint = REAL, *, learned: bool = True, needs: str | None = None, **kwargs: Any
) -> Any:
    """Declare an array field of a `Module`, whose value is converted to floats.

    Args:
        constraint: Checked when the module is built, and kept by `fit`.
        learned: With False, `fit` leaves it alone unless `trainable` names this very field.
        needs: Lists the parameter in `Filter.unidentified`, which new code overrides instead.
        **kwargs: For `equinox.field`, such as `default`.

    Returns:
        A dataclass field.

    >>> from jaxhear import POSITIVE, Module, parameter
    >>> class Noise(Module):
    ...     variance: Array = parameter(POSITIVE)
    >>> Noise(-1.0)
    Traceback (most recent call last):
    ValueError: Noise.variance must be positive, but got -1.
    """
    metadata = {"declaration": Declaration(constraint, learned, needs)}
    return eqx.field(converter=as_float, metadata=metadata, **kwargs)


def registered_name(cls: type) -> str:
    """The library's classes go by their bare names, so that saved files outlive a move."""
    builtin = cls.__module__.startswith("jaxhear.")
    return cls.__name__ if builtin else f"{cls.__module__}.{cls.__qualname__}"


@dataclass_transform(field_specifiers=(eqx.field, parameter))
class Module(eqx.Module):
    """An `equinox.Module` that checks its `parameter` fields and that `save` can write.

    It prints a short summary with its values. `equinox.tree_pprint` shows every part.

    >>> import jaxhear
    >>> jaxhear.ARKalman([[0.9]], variances=[1.0], noise_variance=0.25)
    ARKalman(coefficients=[[0.9]], variances=[1], noise_variance=0.25, parallel=False)
    """

    ADDED_FIELDS: ClassVar[dict[str, Any]] = {}
    """For each field that older saved files lack, the value with which they behave as they did."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        REGISTRY[registered_name(cls)] = cls

    def __repr__(self) -> str:
        return summary(self)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "declaration" not in field.metadata or is_traced(value):
                continue
            constraint, values = field.metadata["declaration"].constraint, np.asarray(value)
            outside = values[~constraint.contains(values)]
            if outside.size:
                name = f"{type(self).__name__}.{field.name}"
                raise ValueError(f"{name} must be {constraint}, but got {outside[0]:g}.")


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is abstract, as it is under jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def declarations(tree: PyTree) -> list[Declaration]:
    """The declaration of each leaf of `tree`, in order. An undeclared leaf is real and learned."""

    def declaration_at(path: tuple[Any, ...]) -> Declaration:
        node, found = tree, Declaration()
        for key in path:
            if dataclasses.is_dataclass(node):
                field = node.__dataclass_fields__.get(getattr(key, "name", ""))
                found = field.metadata.get("declaration", Declaration()) if field else found
            children, _ = jax.tree.flatten_with_path(node, lambda x, parent=node: x is not parent)
            node = dict(children)[(key,)]
        return found

    return [declaration_at(path) for path, _ in jax.tree.leaves_with_path(tree)]
