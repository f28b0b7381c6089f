"""`jaxhear process`."""

import functools
import math
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import console, options
from jaxhear.cli.options import Rule

_OUTPUTS = {options.Ear.left: (0,), options.Ear.right: (1,), options.Ear.both: (0, 1)}


def process(
    source: options.Source,
    target: options.Target,
    audiogram: Annotated[
        str | None,
        typer.Option(metavar="A", help="N1-N7, S1-S3, a list like 500:30,1000:40, or a file."),
    ] = None,
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A saved model, in place of an audiogram.")
    ] = None,
    rule: Annotated[
        Rule | None,
        typer.Option(
            case_sensitive=False,
            help="The gain rule: restoration, or a --model's own, unless given.",
        ),
    ] = None,
    listener: options.Listener = None,
    ear: options.EarChoice = options.Ear.both,
    no_denoise: Annotated[bool, typer.Option("--no-denoise", help="No noise reduction.")] = False,
    programme: Annotated[
        options.Programme | None,
        typer.Option(
            case_sensitive=False,
            metavar="KIND",
            help=f"The kind of scene: {', '.join(options.Programme)}. The default is auto, or a "
            "--model's own.",
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw the posterior over the kind of scene.")
    ] = None,
    mics: options.Mics = None,
    left_mics: Annotated[
        str | None,
        typer.Option(
            metavar="FRONT,...",
            help="The channels of 1 to 3 microphones at the left ear, for the binaural aid.",
        ),
    ] = None,
    right_mics: Annotated[
        str | None, typer.Option(metavar="FRONT,...", help="Those at the right ear.")
    ] = None,
    feedback_path: Annotated[
        str | None, typer.Option(metavar="FILE:N", help="Simulate the loop with this response.")
    ] = None,
    input_level: options.InputLevel = 100.0,
    output_level: options.OutputLevel = 120.0,
    limit: options.Limit = None,
    subtype: options.Subtype = None,
    overwrite: options.Overwrite = False,
    columns: options.Map = None,
) -> None:
    """Run a recording through the hearing aid. The result can be loud."""
    if (audiogram is None) == (model is None):
        raise ValueError("Give either --audiogram or --model. Try --audiogram N3.")
    if model and columns:
        raise ValueError("--map names the columns of an --audiogram file, not of a --model.")
    if model and listener:
        raise ValueError("--listener chooses within an --audiogram file, not within a --model.")
    if programme and no_denoise:
        raise ValueError("--programme sets the noise reduction, which --no-denoise leaves out.")
    pair = None if mics is None else options.parse_mics(mics)
    sides = _parse_sides(left_mics, right_mics)
    if pair and sides:
        raise ValueError("Give --mics for one aid, or --left-mics and --right-mics for two.")

    from jaxhear.cli import devices
    from jaxhear.cli.jobs import Job, for_each_file
    from jaxhear.cli.wiring import microphone_warnings
    from jaxhear.io.audio import AudioFile, split_channel
    from jaxhear.io.files import check_figure_output, check_output
    from jaxhear.io.rendering import MeanSquares, Route

    inputs = audiogram, model, feedback_path and split_channel(feedback_path)[0]
    if target.is_file():
        check_output(target, *inputs)
    if plot:
        if (recording := split_channel(source)[0]).is_dir():
            raise ValueError(f"--plot draws one file, but {recording} is a folder.")
        check_figure_output(plot, recording, *inputs)
    mapping = options.parse_map(columns)
    ears = devices.load_ears(audiogram, model, listener, mapping, ear, linked=bool(sides))
    if rule is not None:
        ears = [None if each is None else devices.with_rule(each, rule.value) for each in ears]
    if pair is not None and len(ears) == 2:
        console.warn(
            f"--mics {mics} is one aid's pair, but it feeds both ears, so directions are lost. "
            "Give --left-mics and --right-mics, or run once for each --ear, with that ear's pair."
        )

    @functools.cache
    def built(rate: int) -> list[tuple[Any, float]]:
        settings = devices.Settings(not no_denoise, programme, feedback_path, limit)
        if sides:
            left, right = map(len, sides.values())
            return [devices.build_binaural(ears, rate, (left, right), settings)]
        return [devices.build_device(each, rate, 2 if pair else 1, settings) for each in ears]

    def check(file: AudioFile) -> None:
        if lists := [pair] if pair else [*sides.values()]:
            for warning in microphone_warnings(file.chunks(), file.sample_rate, lists):
                console.warn(f"{file.path}: {warning}")

    def routes_for(file: AudioFile) -> list[Route]:
        for option, channels in sides.items():
            devices.require_channels(file, option, channels)
        feeds = [(0, sum(sides.values(), ()))] if sides else None
        routes, outputs = [], _OUTPUTS[ear] if sides else (0,)
        for index, channels in feeds or devices.route_channels(file, len(ears), pair):
            device, reference = built(file.sample_rate)[index]
            up, down = (10 ** (x / 20) for x in (input_level - reference, reference - output_level))
            routes.append(Route(device, channels[: device.channels], up, down, outputs))
        return routes

    def describe(output: Path, powers: MeanSquares) -> str:
        before, after = _level(powers.input, input_level), _level(powers.output, output_level)
        return f"{output}: input {before}, output {after}"

    if plot:
        from jaxhear.cli import programmes

        programmes.with_programmes(routes := routes_for(file := AudioFile(source)))
    for_each_file(source, target, Job(routes_for, subtype, describe, check), overwrite=overwrite)
    if plot:
        programmes.draw(plot, file, routes)
    if difference := output_level - input_level:
        print(
            f"The same sound is written {abs(difference):g} dB "
            f"{'lower' if difference > 0 else 'higher'} than it is read: an RMS of 1 is "
            f"{input_level:g} dB SPL in the input and {output_level:g} in the output. "
            f"--output-level {input_level:g} gives the same scale."
        )


def _parse_sides(left: str | None, right: str | None) -> dict[str, tuple[int, ...]]:
    """The channels under each of the two options, or nothing if neither is given."""
    if left is None and right is None:
        return {}
    sides = {}
    for option, text in (("--left-mics", left), ("--right-mics", right)):
        if text is None:
            raise ValueError(f"The binaural aid needs microphones at both ears: give {option} too.")
        if not re.fullmatch(r"\s*\d{1,9}\s*(,\s*\d{1,9}\s*){0,2}", text):
            raise ValueError(
                f"{option} takes one to three channels, counted from 0 and with the front "
                f"microphone first, such as 0,2,4, not {text!r}."
            )
        sides[option] = tuple(map(int, text.split(",")))
    named = sum(sides.values(), ())
    if twice := [channel for channel in named if named.count(channel) > 1]:
        raise ValueError(f"--left-mics and --right-mics name channel {twice[0]} more than once.")
    return sides


def _level(mean_square: float, reference: float) -> str:
    return f"{10 * math.log10(mean_square) + reference:.1f} dB SPL" if mean_square else "silent"
