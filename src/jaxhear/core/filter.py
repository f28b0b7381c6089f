"""The contract that every model keeps, and whose code runs when a subclass overrides part of it.

A faster form is written for one `step`, so it gives way to a step that is defined further down.
"""

import abc
import functools
from typing import Any, ClassVar

import jax
from jaxtyping import PyTree

from jaxhear import _xla
from jaxhear.core.identifiability import Needs, declared_needs
from jaxhear.core.loops import CHECKPOINT_STEPS, Loop, checkpointed, time_loop
from jaxhear.core.module import Module


class SeparateHooks(Module):
    """The parts of a `Loop` one at a time, as a filter could declare them before there was one.

    They can still be read and overridden. New code overrides `fast_loop` alone.
    """

    STEP_CHECKSUM: ClassVar[int | None] = None
    """Has no effect."""

    def fast_scan(self, state: Any, xs: Any, /) -> Any:
        """A kernel for a chunk of steps, which may return `NotImplemented`."""
        return NotImplemented

    def series_scan(self, state: Any, xs: Any, /) -> Any:
        """The same for the whole series."""
        return NotImplemented

    @property
    def small_step(self: Any) -> bool:
        """`fast_loop.small`."""
        return self.fast_loop.small

    @property
    def cheap_step(self: Any) -> bool:
        """`fast_loop.cheap`."""
        return self.fast_loop.cheap

    @property
    def checkpoint_steps(self: Any) -> int:
        """`fast_loop.checkpoint_steps`, or the default."""
        return self.fast_loop.checkpoint_steps or CHECKPOINT_STEPS * (4 if self.cheap_step else 1)


class Filter(SeparateHooks):
    """A state-space filter: two pure functions, `init` and `step`.

    Whatever could be learned is a `parameter`, sizes are static fields, and whatever evolves is
    in the state. The driver owns the loop over time. All else here is optional.
    """

    @abc.abstractmethod
    def init(self) -> Any:
        """The state before the first observation."""

    @abc.abstractmethod
    def step(self, state: Any, x: Any, /) -> tuple[Any, Any]:
        """The next state, and an output whose `free_energy` is this step's, a scalar in nats.

        A NaN in `x` is a missing observation: predict, skip the update, keep gradients finite.
        """

    def init_for(self, xs: Any, /) -> Any:
        """`init`, as the driver asks for it. A state's form may then depend on the data's."""
        return self.init()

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

    @property
    def fast_loop(self) -> Loop:
        """How `step` may be run faster. By default it is simply repeated."""
        return Loop()

    def scan(self, state: Any, xs: Any, /) -> tuple[Any, Any]:
        """`step` along the first axis of `xs`, as `fast_loop` allows: `run` without its checks."""
        loop = loop_of(self)
        chunk = functools.partial(loop.kernel or functools.partial(time_loop, loop, self.step))
        if loop.whole_series:
            return chunk(state, xs)
        return checkpointed(chunk, state, xs, self.checkpoint_steps)


class SplitFilter(Filter):
    """A filter whose step begins or ends with work that no later step depends on.

    Only `update` is then in the loop. The driver does the rest for all steps at once.
    """

    def step(self, state: Any, x: Any, /) -> tuple[Any, Any]:
        observation = self.prepare(x)
        state, record = self.update(state, observation)
        return state, self.report(record, observation)

    @property
    def fast_loop(self) -> Loop:
        return Loop(self._in_parts)

    def _in_parts(self, state: Any, xs: Any) -> tuple[Any, Any]:
        observations = jax.vmap(lambda x: self.prepare(x))(xs)
        state, records = time_loop(loop_of(self), self.update, state, observations)
        return state, jax.vmap(lambda *both: self.report(*both))(records, observations)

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

    @property
    def fast_loop(self) -> Loop:
        return Loop(self.cascade)

    @abc.abstractmethod
    def cascade(self, state: Any, xs: Any, /) -> tuple[Any, Any]:
        """The last state and the stacked outputs, after `xs` has been through each stage."""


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


def is_newer(model: Any, name: str, *, than: str) -> bool:
    """Whether `name` is defined further down the model's line of classes."""
    line = type(model).__mro__
    first, second = (next(i for i, cls in enumerate(line) if x in vars(cls)) for x in (name, than))
    return first < second


def loop_of(model: Any) -> Loop:
    """The model's `fast_loop`, less whatever was written for another step than its own."""
    loop = _with_separate_hooks(model, model.fast_loop)
    name = getattr(loop.kernel, "__name__", "")
    if not _stands_for_step(model, name if hasattr(type(model), name) else "fast_loop"):
        loop = loop._replace(kernel=None, whole_series=False)
    if not (_stands_for_step(model, "fast_loop") or _stands_for_step(model, "small_step")):
        loop = loop._replace(small=False)
    return loop


def _stands_for_step(model: Any, name: str) -> bool:
    return not (_xla.PLAIN or is_newer(model, "step", than=name))


def _with_separate_hooks(model: Any, loop: Loop) -> Loop:
    loop = loop._replace(
        small=model.small_step, cheap=model.cheap_step, checkpoint_steps=model.checkpoint_steps
    )
    own = [name for name in ("series_scan", "fast_scan") if is_newer(model, name, than="fast_loop")]
    if not own:
        return loop

    def attempt(name: str, otherwise: Any, state: PyTree, xs: PyTree) -> tuple[Any, Any]:
        stands = _stands_for_step(model, name)
        result = getattr(model, name)(state, xs) if stands else NotImplemented
        return otherwise(state, xs) if result is NotImplemented else result

    def in_chunks(state: PyTree, xs: PyTree) -> tuple[Any, Any]:
        repeat = functools.partial(time_loop, loop, model.step)
        chunk = functools.partial(attempt, "fast_scan", repeat)
        return checkpointed(chunk, state, xs, model.checkpoint_steps)

    kernel = functools.wraps(getattr(type(model), own[0]))(
        functools.partial(attempt, "series_scan", in_chunks)
    )
    return loop._replace(kernel=kernel, whole_series=True)
