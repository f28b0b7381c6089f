"""`jaxhear process`."""

import enum
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import console, options


class Rule(enum.StrEnum):
    restoration = "restoration"
    nal_r = "nal-r"
    nal_rp = "nal-rp"
    camfit = "camfit"
    camfit_linear = "camfit-linear"
    fig6 = "fig6"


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
    mics: options.Mics = None,
    feedback_path: Annotated[
        str | None, typer.Option(metavar="FILE:N", help="Simulate the loop with this response.")
    ] = None,
    input_level: options.InputLevel = 100.0,
    output_level: options.OutputLevel = 120.0,
    limit: options.Limit = None,
    subtype: options.Subtype = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a recording through the hearing aid. The result can be loud."""
    if (audiogram is None) == (model is None):
        raise ValueError("Give either --audiogram or --model. Try --audiogram N3.")
    if model and listener:
        raise ValueError("--listener chooses within an --audiogram file, not within a --model.")
    pair = None if mics is None else options.parse_mics(mics)

    from jaxhear.cli.devices import build_device, load_ears, route_channels, with_rule
    from jaxhear.cli.jobs import for_each_file
    from jaxhear.io.audio import AudioFile, split_channel
    from jaxhear.io.files import check_output
    from jaxhear.io.rendering import Route, render

    if target.is_file():
        check_output(target, audiogram, model, feedback_path and split_channel(feedback_path)[0])
    ears = load_ears(audiogram, model, listener, ear)
    if rule is not None:
        ears = [None if each is None else with_rule(each, rule.value) for each in ears]
    if pair is not None and len(ears) == 2:
        console.warn(
            f"--mics {mics} is one aid's pair, but it feeds both ears, so directions are lost. "
            "Run once for each --ear, with that ear's pair."
        )

    @functools.cache
    def devices(rate: int) -> list[tuple[Any, float]]:
        microphones = 1 if pair is None else 2
        return [
            build_device(each, rate, microphones, not no_denoise, feedback_path, limit)
            for each in ears
        ]

    def work(file: AudioFile, output: Path, advance: Callable[[float], None]) -> str:
        routes = []
        for index, channels in route_channels(file, len(ears), pair):
            device, reference = devices(file.sample_rate)[index]
            gains = (10 ** (db / 20) for db in (input_level - reference, reference - output_level))
            routes.append(Route(device, channels[: device.channels], *gains))
        powers = render(file, output, routes, subtype, advance)
        before, after = _level(powers.input, input_level), _level(powers.output, output_level)
        return f"{output}: input {before}, output {after}"

    for_each_file(source, target, work, overwrite=overwrite)


def _level(mean_square: float, reference: float) -> str:
    return f"{10 * math.log10(mean_square) + reference:.1f} dB SPL" if mean_square else "silent"
