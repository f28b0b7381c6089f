"""The entry point. A command imports JAX inside its function, so that `--help` is instant."""

import signal
import sys
import warnings

import typer

from jaxhear.cli import console, series, track

app = typer.Typer(
    help="Bayesian hearing-aid signal processing. Research software: its output can be loud.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _commands() -> None:
    pass


app.command()(series.series)
app.command()(track.track)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake gives one message and exit status 1."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # Unwinds, so partial files go.
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
        try:
            app(arguments, prog_name="jaxhear")
        except (ValueError, OSError) as error:
            console.error(str(error))
            sys.exit(1)
