"""Whose code runs, when a subclass overrides part of a filter.

A faster form is written for one `step`, so it gives way to a step that is defined further down.
"""

import functools
from typing import Any, ClassVar

from jaxtyping import PyTree

from jaxhear import _xla
from jaxhear.core.loops import CHECKPOINT_STEPS, Loop, checkpointed, time_loop
from jaxhear.core.module import Module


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
