"""`jaxhear listen`."""

import contextlib
import importlib.util
import sys
import threading
import webbrowser
from pathlib import Path
from typing import Annotated

import typer

from jaxhear.cli import console


def listen(
    recording: Annotated[
        str | None,
        typer.Argument(metavar="[RECORDING]", help="Speech to tune on, kept in the folder."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the answers and the model go, or resume.")
    ] = Path("listening"),
    calibration: Annotated[
        float | None,
        typer.Option(
            metavar="DB",
            help="dB SPL of a full-scale signal in the headphones: one whose RMS is 1, which is "
            "3 dB above a full-scale sine. Without it, levels are relative.",
        ),
    ] = None,
    ceiling: Annotated[
        float, typer.Option(metavar="DB", help="dB SPL that neither tones nor speech pass.")
    ] = 85.0,
    tones: Annotated[int, typer.Option(min=1, max=200, help="For each ear.")] = 30,
    comparisons: Annotated[int, typer.Option(min=0, max=200, help="Of two settings.")] = 30,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="On 127.0.0.1. A free one if 0 or taken.")
    ] = 8440,
    headphones: Annotated[
        str | None,
        typer.Option(
            metavar="H",
            help="Their reference levels: hda200, tdh, a list like 250:18,500:11 or a table of "
            "the dB SPL of 0 dB HL. Without it, those of a free field.",
        ),
    ] = None,
) -> None:
    """Test your hearing and tune the aid on a page in your browser. It is no diagnosis."""
    if not all(map(importlib.util.find_spec, ("starlette", "uvicorn"))):
        raise ValueError("The page needs the extra `listen`: pip install 'jaxhear[listen]'.")

    from jaxhear.cli.listening.headphones import read_headphones
    from jaxhear.cli.listening.playback import Playback, read_recording
    from jaxhear.cli.listening.server import address, bind, make_server
    from jaxhear.cli.listening.sitting import Sitting

    playback = Playback(calibration, ceiling, read_headphones(headphones) if headphones else None)
    speech = None if recording is None else read_recording(recording, Path(recording).name)
    with console.progress("Preparing the test"):
        sitting = Sitting(out, playback, speech, tones, comparisons)
        sitting.compile()
    if calibration is None:
        console.warn("There is no --calibration, so levels are relative, and so is the ceiling.")
    elif not headphones:
        console.warn(
            "There is no --headphones, so 0 dB HL is that of a free field. On audiometric "
            "headphones a normal ear then reads about 15 dB of loss at 4 kHz."
        )
    with bind(port) as listening, contextlib.suppress(KeyboardInterrupt):
        print(f"Open {address(listening)} with the volume low.")
        print(f"Each answer is saved in {out}. Press Ctrl+C to stop.", flush=True)
        if sys.stdin.isatty() and sys.stdout.isatty():  # Some browsers do not return.
            threading.Thread(target=webbrowser.open, args=[address(listening)], daemon=True).start()
        make_server(sitting, listening).run([listening])
    if sitting.model.exists():
        print(f"The same command resumes the test. To use its model:\n  {sitting.command}")
