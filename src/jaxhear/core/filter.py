"""The contract that every model keeps."""

import abc
from typing import Any

import jax
from jaxtyping import PyTree

from jaxhear.core.module import Module

CHECKPOINT_STEPS = 1024


class Filter(Module):
    """A state-space filter: two pure functions, `init` and `step`.

    Whatever could be learned is a `parameter`, sizes are static fields, and whatever evolves is
    in the state. `scan` and `check` are optional.
    """

    @abc.abstractmethod
    def init(self) -> Any:
        """The state before the first observation."""

    @abc.abstractmethod
    def step(self, state: Any, x: Any, /) -> tuple[Any, Any]:
        """The next state, and an output whose `free_energy` is this step's, a scalar in nats.

        A NaN in `x` is a missing observation: predict, skip the update, keep gradients finite.
        """

    def scan(self, state: Any, xs: Any, /) -> tuple[Any, Any]:
        """`step` along the first axis of `xs`.

        Override this only to give the same result faster, for instance by doing for all steps
        at once whatever does not depend on the state.
        """
        return jax.lax.scan(lambda state, x: self.step(state, x), state, xs)

    @property
    def checkpoint_steps(self) -> int:
        """A gradient holds what `scan` stores for this many steps, and recomputes the rest."""
        return CHECKPOINT_STEPS

    def check(self, xs: Any, /) -> None:
        """Raise a `ValueError` that names the remedy if `xs` is not shaped as `scan` needs."""


def step_by_scan(model: Filter, state: PyTree, x: PyTree) -> tuple[Any, Any]:
    """The `step` of a filter that is written as a `scan` over many steps at once."""
    state, outputs = model.scan(state, jax.tree.map(lambda leaf: leaf[None], x))
    return state, jax.tree.map(lambda leaf: leaf[0], outputs)


def require_step_shape(model: Filter, xs: PyTree, shape: tuple[int, ...]) -> None:
    """Raise unless `xs` is an array of shape `(time, *shape)`."""
    found = getattr(xs, "shape", None)
    if found is not None and found[1:] == shape:
        return
    wanted = ", ".join(["time", *map(str, shape)]) if shape else "time,"
    raise ValueError(
        f"{type(model).__name__} takes an array of shape ({wanted}), but got "
        f"{found or type(xs).__name__}. Time is the first axis: transpose a channels-first "
        "array, and use `batch` for several signals."
    )
