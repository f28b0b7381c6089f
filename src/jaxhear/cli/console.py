"""What the commands print. Results go to standard output, and all else to standard error."""

import contextlib
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

_COMPILING = "/jax/core/compile/backend_compile_duration"
"""The event by which JAX reports that a compilation starts, and that it has ended."""


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


@contextlib.contextmanager
def warnings_about(subject: str | None, **remarks: str) -> Iterator[None]:
    """Give each different warning of the block once, after its `subject` if there is one.

    A warning that has the name of one of the `remarks` among its words is followed by that remark.
    """
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        yield
    for message in dict.fromkeys(str(each.message) for each in caught):
        message = " ".join([message, *(text for word, text in remarks.items() if word in message)])
        warnings.warn(f"{subject}: {message}" if subject else message, stacklevel=3)


def error(message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)


def print_json(result: Any) -> None:
    """Print strict JSON, with arrays as lists."""
    print(json.dumps(result, default=lambda array: array.tolist(), allow_nan=False))


@contextlib.contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """A function that advances a bar on a terminal, or a spinner if there is no `total`.

    A compilation, during which the bar cannot move, counts its seconds beside it.
    """
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, RenderableColumn

    with _Compiling() as compiling:
        columns = *Progress.get_default_columns(), RenderableColumn(compiling)
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(description), total=total)
            yield lambda amount: bar.advance(task, amount)


class _Compiling:
    """Listens to JAX, and says how long the present compilation has taken, from a second up."""

    since: float | None = None

    def __enter__(self) -> "_Compiling":
        from jax import monitoring

        monitoring.register_scalar_listener(self._start)
        monitoring.register_event_duration_secs_listener(self._end)
        return self

    def __exit__(self, *_: object) -> None:
        from jax import monitoring

        monitoring.unregister_scalar_listener(self._start)
        monitoring.unregister_event_duration_listener(self._end)

    def __rich__(self) -> str:
        seconds = 0 if (since := self.since) is None else int(time.monotonic() - since)
        return f"compiling, {seconds} s" if seconds else ""

    def _start(self, event: str, value: float, **_: object) -> None:
        if event == _COMPILING:
            self.since = time.monotonic()

    def _end(self, event: str, duration_secs: float, **_: object) -> None:
        if event == _COMPILING:
            self.since = None


def decimals(values: Any) -> list[float]:
    """Numbers without the noise that float32 leaves in their last digits."""
    return [float(f"{value:.6g}") for value in values.tolist()]


def fit_summary(fit: Any, **more: Any) -> dict[str, Any]:
    """The keys that every fit has, and `more`."""
    return {
        "frequencies": decimals(fit.audiogram.frequencies),
        "levels": decimals(fit.audiogram.levels),
        "sd": decimals(fit.sd),
        "free_energy": float(fit.free_energy),
    } | more


def print_summaries(
    summaries: dict[str | None, dict[str, Any]], describe: Callable[..., str], *, as_json: bool
) -> None:
    """As tables under `describe(**summary)`, or as the first ear's JSON with each ear's in it.

    None stands for an ear that is not named.
    """
    if as_json:
        named = {side: each for side, each in summaries.items() if side}
        print_json(next(iter(summaries.values())) | named)
        return
    for side, each in summaries.items():
        print(f"Audiogram of {side or 'the ear'}: free energy {each['free_energy']:.1f} nats")
        print(describe(**each))
        print(f"{'Hz':>6}{'dB HL':>8}{'sd':>7}")
        for row in zip(each["frequencies"], each["levels"], each["sd"], strict=True):
            print("{:>6g}{:>8.1f}{:>7.1f}".format(*row))
