"""Single keys, and a status that is rewritten in place."""

import contextlib
import os
import select
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO


@contextlib.contextmanager
def keyboard() -> Iterator[Callable[[], str]]:
    """A function that gives the keys pressed since its last call. Without a terminal, none."""
    if not sys.stdin.isatty():
        yield lambda: ""
    elif sys.platform == "win32":
        import msvcrt

        yield lambda: msvcrt.getwch() if msvcrt.kbhit() else ""
    else:
        import termios
        import tty

        keys = sys.stdin.fileno()
        before = termios.tcgetattr(keys)

        def pressed() -> str:
            is_waiting = select.select([keys], [], [], 0)[0]
            return os.read(keys, 64).decode(errors="ignore") if is_waiting else ""

        try:
            tty.setcbreak(keys)
            yield pressed
        finally:
            with contextlib.suppress(termios.error):  # The terminal may have been closed.
                termios.tcsetattr(keys, termios.TCSAFLUSH, before)


@contextlib.contextmanager
def status() -> Iterator[Callable[[str], None]]:
    """A function that replaces the text at the foot of a terminal. Warnings appear above it."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with _only_our_messages() as screen:
        console = Console(file=screen, highlight=False)
        live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
        with live:
            yield lambda text: live.update(Text(text), refresh=True)


@contextlib.contextmanager
def _only_our_messages() -> Iterator[TextIO]:
    """A copy of standard error, which is itself muted: ALSA would write over the status."""
    with os.fdopen(os.dup(2), "w") as screen, Path(os.devnull).open("w") as nowhere:
        try:
            os.dup2(nowhere.fileno(), 2)
            yield screen
        finally:
            os.dup2(screen.fileno(), 2)
