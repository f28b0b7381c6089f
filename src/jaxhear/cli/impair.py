"""`jaxhear impair`."""

import functools
from typing import Annotated

import typer

from jaxhear.cli import options


def impair(
    source: options.Source,
    target: options.Target,
    audiogram: Annotated[
        str, typer.Option(metavar="A", help="N1-N7, S1-S3, a list like 500:30,1000:40, or a file.")
    ],
    listener: options.Listener = None,
    ear: options.EarChoice = options.Ear.both,
    input_level: options.InputLevel = 100.0,
    output_level: Annotated[
        float | None,
        typer.Option(
            callback=options.sound_level,
            help="dB SPL of an output whose RMS is 1.  [default: the input's]",
        ),
    ] = None,
    subtype: options.Subtype = None,
    overwrite: options.Overwrite = False,
    columns: options.Map = None,
) -> None:
    """Let a normal ear hear a recording as an impaired one would."""
    from jaxhear.cli import devices
    from jaxhear.cli.jobs import Job, for_each_file
    from jaxhear.ear import LossSimulator
    from jaxhear.io.audio import AudioFile
    from jaxhear.io.files import check_output
    from jaxhear.io.rendering import Route
    from jaxhear.models.hlc import Audiogram

    if target.is_file():
        check_output(target, audiogram)
    ears = devices.load_ears(audiogram, None, listener, options.parse_map(columns), ear, False)
    gain = 1.0 if output_level is None else 10 ** ((input_level - output_level) / 20)

    @functools.cache
    def simulator(index: int, rate: int) -> LossSimulator:
        hearing = ears[index] or Audiogram([1000], [0])
        return LossSimulator(hearing, rate, reference_level=input_level)

    def routes_for(file: AudioFile) -> list[Route]:
        feeds = devices.route_channels(file, len(ears), None)
        return [Route(simulator(i, file.sample_rate), channel, 1.0, gain) for i, channel in feeds]

    job = Job(routes_for, subtype, lambda output, _: f"Wrote {output}")
    for_each_file(source, target, job, overwrite=overwrite)
