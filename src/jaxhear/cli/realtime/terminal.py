"""Single keys, and a status that is rewritten in place."""

import contextlib
import os
import select
import sys
from collections.abc import Callable, Iterator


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

    console = Console(stderr=True, highlight=False)
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield lambda text: live.update(Text(text), refresh=True)
