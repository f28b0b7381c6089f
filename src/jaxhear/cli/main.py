"""The entry point. A command imports JAX inside its function, so that `--help` is instant."""

import contextlib
import os
import signal
import sys
import warnings
from pathlib import Path

import typer

from jaxhear.cli import audiogram, console, demo, denoise, feedback, fit, process, series, track

QUICK_COMPILING = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters"
"""JAX 0.10 then compiles in as little as a third of the time. JAX 0.12 ignores it."""

app = typer.Typer(
    help="Bayesian hearing-aid signal processing. Research software: its output can be loud.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

app.command()(demo.demo)
app.command()(process.process)
app.command()(fit.fit)
app.command()(audiogram.audiogram)
app.command()(denoise.denoise)
app.command()(series.series)
app.command()(track.track)
app.command()(feedback.feedback)


def main() -> None:
    """Run the command line of this process, which is ours to configure."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # Unwinds, so partial files go.
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
    _keep_compiled_code()
    invoke(sys.argv[1:])


def invoke(arguments: list[str]) -> None:
    """Run a command and exit. A user's mistake gives one message and exit status 1."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
        try:
            app(arguments, prog_name="jaxhear")
        except (ValueError, OSError) as error:
            console.error(str(error))
            sys.exit(1)


def _keep_compiled_code() -> None:
    """Point JAX's compilation cache at the user's cache folder, if that can be written."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxhear")
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
