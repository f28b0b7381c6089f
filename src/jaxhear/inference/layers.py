"""The layers of the small networks that stand in for inference with no closed form."""

import dataclasses
import functools
import importlib.resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.module import Module, parameter
from jaxhear.core.numerics import matmul


class Dense(Module):
    """x @ weights + bias. The bias may have a row for each group."""

    weights: Float[Array, "inputs outputs"] = parameter()
    bias: Float[Array, "*groups outputs"] = parameter()

    def __call__(self, x: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        y = matmul(x.reshape(-1, x.shape[-1]), self.weights).reshape(*x.shape[:-1], -1)
        return y + jnp.broadcast_to(self.bias, y.shape)


class GatedUnit(Module):
    """A gated recurrent unit with no reset gate."""

    input: Dense
    feedback: Float[Array, "units 2*units"] = parameter()

    def __call__(self, hidden: Float[Array, "*units"], x: Array) -> Float[Array, "*units"]:
        gate, candidate = jnp.split(self.input(x) + matmul(hidden, self.feedback), 2, axis=-1)
        return hidden + (0.5 + 0.5 * jnp.tanh(gate)) * (jnp.tanh(candidate) - hidden)


def shipped(network: type, file: str) -> Any:
    """A `network` with the weights in `file`, which lies beside its class, under dotted paths."""
    arrays = shipped_arrays(network.__module__.rpartition(".")[0], file)

    def build(cls: Any, prefix: str) -> Any:
        paths = {f"{prefix}{field.name}": field.type for field in dataclasses.fields(cls)}
        return cls(*(arrays[x] if x in arrays else build(paths[x], f"{x}.") for x in paths))

    return build(network, "")


@functools.cache
def shipped_arrays(package: str, file: str) -> dict[str, Any]:
    """The arrays of an .npz file in `package`."""
    with importlib.resources.files(package).joinpath(file).open("rb") as stream:
        return dict(np.load(stream))
