"""`jaxhear demo`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxhear.cli import console

_SPEECH = Path(__file__).parent / "synthetic_speech"
_PLAYBACK_PEAK, _HOWLING_PEAK = 0.5, 0.04


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")] = Path("demo"),
) -> None:
    """Fit a simulated listener, aid them in noise with feedback, and write a report."""
    from jaxhear.aid.demonstration import SAMPLE_RATE, demonstrate
    from jaxhear.io.audio import read_audio, write_audio
    from jaxhear.io.files import atomic
    from jaxhear.io.saving import save
    from jaxhear.plots.report import demo_report

    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file: --out takes a folder.")
    out.mkdir(parents=True, exist_ok=True)
    voices = [
        read_audio(_SPEECH / f"{name}.flac").samples[:, 0] for name in ("talker", "interferer")
    ]
    with console.progress("Fitting the listener and simulating the aid"):
        result = demonstrate(*voices)
    for name, sound in result.sounds.items():
        peak = _HOWLING_PEAK if name == "howling" else _PLAYBACK_PEAK
        scaled_like = result.sounds["microphone"] if name.startswith("impaired") else sound
        write_audio(out / f"{name}.wav", sound * peak / abs(scaled_like).max(), SAMPLE_RATE)
    save(result.aid, out / "aid.json")
    save(result.binaural, out / "binaural.json")
    with atomic(out / "report.html") as temporary:
        temporary.write_text(demo_report(result, out), encoding="utf-8")
    print(f"Open {out / 'report.html'}, with the volume low.")
