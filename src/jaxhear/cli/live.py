"""`jaxhear live`."""

import contextlib
import math
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import console, options

_SIDES = {options.Ear.left: [0], options.Ear.right: [1], options.Ear.both: [0, 1]}
_DEVICE = "A number or part of a name from --list.  [default: the system's]"


def live(
    audiogram: Annotated[
        str | None, typer.Option(metavar="A", help="The hearing loss, as for `process`.")
    ] = None,
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A saved model, such as that of `listen`.")
    ] = None,
    list_devices: Annotated[
        bool, typer.Option("--list", "--list-devices", help="List the audio devices, and stop.")
    ] = False,
    microphone: Annotated[str | None, typer.Option("--input", metavar="NAME", help=_DEVICE)] = None,
    headphones: Annotated[
        str | None, typer.Option("--output", metavar="NAME", help=_DEVICE)
    ] = None,
    block: Annotated[
        float, typer.Option(metavar="MS", help="Longer blocks give more delay and fewer dropouts.")
    ] = 16.0,
    volume: Annotated[float, typer.Option(metavar="DB", help="To which the sound fades in.")] = 0.0,
    ceiling: Annotated[
        float, typer.Option(metavar="DB", help="dB SPL that no 125 ms of sound pass.")
    ] = 85.0,
    calibration: Annotated[
        float | None,
        typer.Option(
            metavar="DB", help="dB SPL of an RMS of 1 in the headphones, as for `listen`."
        ),
    ] = None,
    input_level: options.InputLevel = 100.0,
    rule: Annotated[
        options.Rule | None, typer.Option(case_sensitive=False, help="As for `process`.")
    ] = None,
    listener: options.Listener = None,
    columns: options.Map = None,
    ear: options.EarChoice = options.Ear.both,
    mics: options.Mics = None,
    no_denoise: Annotated[bool, typer.Option("--no-denoise", help="No noise reduction.")] = False,
    programme: Annotated[
        options.Programme | None,
        typer.Option(case_sensitive=False, metavar="KIND", help="As for `process`."),
    ] = None,
    seconds: Annotated[float | None, typer.Option(help="Stop after so long.")] = None,
    record: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep the microphones and then both ears, as channels."),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Run the hearing aid from a microphone to headphones. Start with the volume low."""
    from jaxhear.cli.realtime import soundcard

    if list_devices:
        print(soundcard.describe_devices())
        return
    if (audiogram is None) == (model is None) or (model and (listener or columns)):
        raise ValueError(
            "Give either --model, or --audiogram with any --listener and --map. Try --audiogram N3."
        )
    if programme and no_denoise:
        raise ValueError("--programme sets the noise reduction, which --no-denoise leaves out.")
    _require("--block", block, 1, 500, "ms")
    _require("--volume", volume, *options.VOLUMES, "dB")
    _require("--seconds", seconds or 0, 0, math.inf, "s")
    channels = [0] if mics is None else list(options.parse_mics(mics))
    source = soundcard.Device.find(microphone, "input")
    target = soundcard.Device.find(headphones, "output")

    from jaxhear.cli import devices
    from jaxhear.cli.listening.playback import Playback
    from jaxhear.cli.realtime import aids
    from jaxhear.cli.realtime.headset import Headset
    from jaxhear.io.files import check_output

    playback = Playback(calibration, ceiling)
    if record:
        check_output(record, audiogram, model)
    mapping = options.parse_map(columns)
    ears = devices.load_ears(audiogram, model, listener, mapping, ear, linked=False)
    if rule is not None:
        ears = [each and devices.with_rule(each, rule.value) for each in ears]
    is_binaural = getattr(ears[0], "output_channels", 1) == 2
    if is_binaural:
        if mics or ear != "both":
            raise ValueError("A saved aid for two ears takes neither --mics nor --ear.")
        channels = list(range(ears[0].channels))
    if max(channels) >= source.channels:
        raise ValueError(
            f"The aid needs {max(channels) + 1} channels, but {source.name} has {source.channels}."
        )
    if target.channels < 2 and (len(ears) > 1 or is_binaural or ear != "both"):
        raise ValueError(f"{target.name} has one channel, so it cannot tell the ears apart.")

    rate = soundcard.common_rate(source, target, aids.own_rate(ears[0] or ears[-1]))
    sides = [_SIDES[ear]] if len(ears) == 1 else [[0], [1]]
    with console.progress("Compiling the aid"), console.warnings_about(None):
        built = [
            x and aids.build_aid(x, rate, len(channels), not no_denoise, programme) for x in ears
        ]
        headset = Headset(
            list(zip(built, sides, strict=True)),
            block / 1000,
            input_level=input_level,
            full_scale=playback.full_scale,
            ceiling=ceiling,
            volume=volume,
        )
    if calibration is None:
        console.warn("There is no --calibration, so levels are relative, and so is the ceiling.")
    print(
        f"From {source.name} to {target.name}, at {rate} Hz. Wear headphones, and start with "
        "the system's volume low.",
        file=sys.stderr,
    )
    duplex = soundcard.Duplex(headset, source, target, channels)
    _wear(duplex, math.inf if seconds is None else seconds, record, as_json)


def _require(option: str, value: float, least: float, most: float, unit: str) -> None:
    if not least <= value <= most:
        raise ValueError(f"{option} must be from {least:g} to {most:g} {unit}, not {value:g}.")


def _wear(duplex: Any, seconds: float, record: Path | None, as_json: bool) -> None:
    """Play until the end, and report. A lost device still leaves the recording so far."""
    from jaxhear.cli.realtime.monitor import KEYS, Monitor
    from jaxhear.io.audio import audio_writer

    rate, width = duplex.headset.sample_rate, duplex.headset.channels + 2
    writer = audio_writer(record, rate, width) if record else contextlib.nullcontext(lambda _: None)
    print(KEYS if sys.stdin.isatty() else "Press Ctrl+C to stop.", file=sys.stderr, flush=True)
    with writer as write:
        monitor = Monitor(duplex, write)
        with contextlib.suppress(KeyboardInterrupt), duplex:
            monitor.watch(seconds)
        monitor.take_blocks()
    if as_json:
        console.print_json(monitor.summary())
    else:
        print(monitor.summary_in_words())
    if monitor.lost:
        names = f"{duplex.microphone.name} or {duplex.headphones.name}"
        raise OSError(f"The sound has stopped, because the device {names} was lost.")
