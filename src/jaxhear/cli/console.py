"""What the commands print. Results go to standard output, and all else to standard error."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from typing import Any


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def error(message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)


def print_json(result: Any) -> None:
    """Print strict JSON, with arrays as lists."""
    print(json.dumps(result, default=lambda array: array.tolist(), allow_nan=False))


@contextlib.contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """A function that advances a bar on a terminal, or a spinner if there is no `total`."""
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda amount: bar.advance(task, amount)


def decimals(values: Any) -> list[float]:
    """Numbers without the noise that float32 leaves in their last digits."""
    return [float(f"{value:.6g}") for value in values.tolist()]
