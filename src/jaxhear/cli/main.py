"""The entry point. A command imports JAX inside its function, so that `--help` is instant."""

import contextlib
import glob
import os
import re
import signal
import sys
import warnings
from pathlib import Path

import typer

from jaxhear.cli import (
    audiogram,
    console,
    demo,
    denoise,
    export,
    feedback,
    fit,
    impair,
    infer,
    listen,
    live,
    process,
    score,
    series,
    track,
)
from jaxhear.cli.options import Device, StrictGroup

QUICK_COMPILING = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters"
"""JAX 0.10 then compiles in as little as a third of the time. JAX 0.12 ignores it."""

_CHOICES_OF_DEVICE = "JAX_PLATFORMS", "JAX_PLATFORM_NAME", "JAX_DEFAULT_DEVICE"

_COMPLAINT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
"""How JAX's warning begins when it cannot use an entry. It then compiles as if it had no cache."""

app = typer.Typer(
    cls=StrictGroup,
    help="Bayesian hearing-aid signal processing. Research software: its output can be loud.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _options_of_every_command(device: Device = None) -> None:
    pass


app.command()(demo.demo)
app.command()(process.process)
app.command()(impair.impair)
app.command()(score.score)
app.command()(listen.listen)
app.command()(live.live)
app.command()(infer.infer)
app.command()(fit.fit)
app.command()(audiogram.audiogram)
app.command()(denoise.denoise)
app.command()(export.export)
app.command()(series.series)
app.command()(track.track)
app.command()(feedback.feedback)


def main() -> None:
    """Run the command line of this process, which is ours to configure."""
    for each in signal.Signals:
        # `nohup` has the hang-up ignored, and it stays so.
        if each.name in ("SIGHUP", "SIGTERM") and signal.getsignal(each) != signal.SIG_IGN:
            signal.signal(each, _unwind)
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
    # A GPU runs one signal more slowly than a CPU, and JAX would reserve most of its memory.
    if not any(map(os.environ.get, _CHOICES_OF_DEVICE)):
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    _keep_compiled_code()
    invoke(sys.argv[1:])


def invoke(arguments: list[str]) -> None:
    """Run a command and exit. A user's mistake gives one message and exit status 1."""
    with warnings.catch_warnings():
        warnings.filterwarnings("always", _COMPLAINT)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxhear")
        except (ValueError, OSError) as error:
            console.error(str(error))
            sys.exit(1)


def _unwind(number: int, _frame: object) -> None:
    """Exit by an exception, so that partial files are removed."""
    signal.signal(number, signal.SIG_IGN)  # A closing terminal and its shell each send one.
    sys.exit(128 + number)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not _handle_complaint(str(message)):
        console.warn(str(message))


def _keep_compiled_code() -> None:
    """Point JAX's compilation cache at the user's cache folder, if that can be made.

    The cache saves time, and must never cost attention.
    """
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxhear")
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _handle_complaint(warning: str) -> bool:
    """Whether `warning` is about the cache. If so, what could not be read is deleted.

    JAX never overwrites an entry, so a truncated one would otherwise stay for good. The warning
    names the function but not the entry, so all of that function's entries go.
    """
    complaint = re.match(_COMPLAINT, warning)
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if complaint and complaint[1] == "reading" and folder:
        with contextlib.suppress(OSError):
            for entry in Path(folder).glob(f"{glob.escape(complaint[2])}-*-cache"):
                entry.unlink(missing_ok=True)
    return complaint is not None
