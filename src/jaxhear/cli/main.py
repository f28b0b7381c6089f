"""The entry point. A command imports JAX inside its function, so that `--help` is instant."""

import os
import signal
import sys
import warnings

import typer

from jaxhear.cli import (
    audiogram,
    cache,
    console,
    demo,
    denoise,
    feedback,
    fit,
    impair,
    infer,
    listen,
    process,
    score,
    series,
    track,
)
from jaxhear.cli.options import StrictGroup

QUICK_COMPILING = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters"
"""JAX 0.10 then compiles in as little as a third of the time. JAX 0.12 ignores it."""

app = typer.Typer(
    cls=StrictGroup,
    help="Bayesian hearing-aid signal processing. Research software: its output can be loud.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

app.command()(demo.demo)
app.command()(process.process)
app.command()(impair.impair)
app.command()(score.score)
app.command()(listen.listen)
app.command()(infer.infer)
app.command()(fit.fit)
app.command()(audiogram.audiogram)
app.command()(denoise.denoise)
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
    cache.keep_compiled_code()
    invoke(sys.argv[1:])


def invoke(arguments: list[str]) -> None:
    """Run a command and exit. A user's mistake gives one message and exit status 1."""
    with warnings.catch_warnings():
        warnings.filterwarnings("always", cache.COMPLAINT)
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
    if not cache.handle_complaint(str(message)):
        console.warn(str(message))
