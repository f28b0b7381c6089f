"""The contract that every model keeps."""

import abc
import functools
import inspect
import zlib
from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jaxtyping import PyTree

from jaxhear.core.identifiability import Needs, declared_needs
from jaxhear.core.module import Module

CHECKPOINT_STEPS = 1024


class Filter(Module):
    """A state-space filter: two pure functions, `init` and `step`.

    Whatever could be learned is a `parameter`, sizes are static fields, and whatever evolves is
    in the state. The driver owns the loop over time. All else here is optional.
    """

    STEP_CHECKSUM: ClassVar[int | None] = None
    """The `checksum` of the `step` beside it, in a class that also has a faster form of that step.

    Once `step` is edited they differ, and the driver runs the step as it is written.
    """

    @abc.abstractmethod
    def init(self) -> Any:
        """The state before the first observation."""

    @abc.abstractmethod
    def step(self, state: Any, x: Any, /) -> tuple[Any, Any]:
        """The next state, and an output whose `free_energy` is this step's, a scalar in nats.

        A NaN in `x` is a missing observation: predict, skip the update, keep gradients finite.
        """

    def check(self, xs: Any, /) -> None:
        """Raise a `ValueError` that names the remedy if `xs` is not a series of `step`'s inputs."""

    def as_steps(self, data: Any, /) -> Any:
        """The series of `step`'s inputs for `data`, which `free_energy` may get in another form."""
        return data

    def unidentified(self) -> Needs:
        """What the free energy does not identify, and the loss or data that could fit it.

        A `fit` with neither `loss` nor `trainable` leaves these parameters alone, and says so. The
        keys are dotted paths, and may name a whole part, as in `{"gain": "a listener's answers"}`.
        By default there are none, except those of a `parameter` that was given `needs`.
        """
        return declared_needs(self)

    def scan(self, state: Any, xs: Any, /) -> tuple[Any, Any]:
        """`step` along the first axis of `xs`, by the driver's loop: `run` without its checks.

        An override replaces that loop, and must give the same result.
        """
        from jaxhear.core.driver import loop  # which imports this module

        return loop(self, state, xs)

    def fast_scan(self, state: Any, xs: Any, /) -> Any:
        """What `scan` gives, by another algorithm than repeating `step`, or `NotImplemented`.

        The driver passes it over for a subclass that overrides `step`.
        """
        return NotImplemented

    def series_scan(self, state: Any, xs: Any, /) -> Any:
        """As `fast_scan`, but it gets the whole series, and so keeps its own checkpoints."""
        return NotImplemented

    @property
    def small_step(self) -> bool:
        """Whether `step` is plain arithmetic on small arrays, which can compile to one kernel."""
        return False

    @property
    def cheap_step(self) -> bool:
        """Whether most operations of `step` take less time to repeat than to save."""
        return False

    @property
    def checkpoint_steps(self) -> int:
        """A gradient saves residuals for this many steps at a time, and recomputes the rest."""
        return 4 * CHECKPOINT_STEPS if self.cheap_step else CHECKPOINT_STEPS


class SplitFilter(Filter):
    """A filter whose step begins or ends with work that no later step depends on.

    Only `update` is then in the loop. The driver does the rest for all steps at once.
    """

    def step(self, state: Any, x: Any, /) -> tuple[Any, Any]:
        observation = self.prepare(x)
        state, record = self.update(state, observation)
        return state, self.report(record, observation)

    def prepare(self, x: Any, /) -> Any:
        """One input, as the observation that `update` takes."""
        return x

    @abc.abstractmethod
    def update(self, state: Any, observation: Any, /) -> tuple[Any, Any]:
        """The next state, and a record of whatever `report` needs."""

    @abc.abstractmethod
    def report(self, record: Any, observation: Any, /) -> Any:
        """The output of one step, with its `free_energy`."""


class Cascade(Filter):
    """A filter whose step passes its input through stages, none of which feeds an earlier one.

    Each stage can then finish many steps before the next begins, so the stages are written once,
    for inputs with a time axis. The driver chooses how many steps they get.
    """

    def step(self, state: Any, x: Any, /) -> tuple[Any, Any]:
        state, outputs = self.cascade(state, jax.tree.map(lambda leaf: leaf[None], x))
        return state, jax.tree.map(lambda leaf: leaf[0], outputs)

    @abc.abstractmethod
    def cascade(self, state: Any, xs: Any, /) -> tuple[Any, Any]:
        """The last state and the stacked outputs, after `xs` has been through each stage."""


@functools.lru_cache(64)
def checksum(function: Callable[..., Any]) -> int | None:
    """A number that changes with the source of `function`, or None if that cannot be read."""
    try:
        return zlib.crc32(" ".join(inspect.getsource(function).split()).encode())
    except (OSError, TypeError):
        return None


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
