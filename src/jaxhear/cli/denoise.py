"""`jaxhear denoise`."""

import enum
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import options


class Method(enum.StrEnum):
    logpower = "logpower"
    tvar = "tvar"
    tvar_paper = "tvar-paper"
    loco = "loco"
    wola_loco = "wola-loco"
    elko = "elko"


_ONE_MICROPHONE = (Method.logpower, Method.tvar, Method.tvar_paper)
_TWO_MICROPHONES = (Method.loco, Method.wola_loco, Method.elko)


def denoise(
    source: options.Source,
    target: options.Target,
    method: Annotated[Method, typer.Option(case_sensitive=False)] = Method.logpower,
    noise_variance: Annotated[
        float | None, typer.Option(metavar="V", help="Of white noise, for the tvar methods.")
    ] = None,
    low_latency: Annotated[
        bool, typer.Option("--low-latency", help="8 ms of delay, for logpower.")
    ] = False,
    noise: Annotated[
        str | None,
        typer.Option(
            metavar="SAMPLE", help="Some seconds of the noise alone, or a file from --save-noise."
        ),
    ] = None,
    save_noise: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Keep what --noise has learned.")
    ] = None,
    mics: options.Mics = None,
    subtype: options.Subtype = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Reduce the noise in speech: in each channel, or from a pair of microphones."""
    for option, given, methods in (
        ("--noise-variance", noise_variance is not None, (Method.tvar, Method.tvar_paper)),
        ("--low-latency", low_latency, (Method.logpower,)),
        ("--noise", noise is not None, (Method.logpower,)),
        ("--mics", mics is not None, _TWO_MICROPHONES),
    ):
        if given and method not in methods:
            raise ValueError(f"{option} goes with --method {' or '.join(methods)}, not {method}.")
    if noise is not None and low_latency:
        raise ValueError("--noise does not go with --low-latency.")
    if save_noise is not None and noise is None:
        raise ValueError("--save-noise needs --noise SAMPLE.")
    pair = options.parse_mics(mics or "0,1") if method in _TWO_MICROPHONES else None

    from jaxhear.cli.devices import check_noise_files, read_noise, route_channels
    from jaxhear.cli.jobs import Job, for_each_file
    from jaxhear.io.audio import AudioFile
    from jaxhear.io.rendering import Route
    from jaxhear.io.saving import save
    from jaxhear.models.loco import Beamformer, KalmanLOCO, WolaLOCO
    from jaxhear.models.logpower import Denoiser
    from jaxhear.models.tvar import TVAREnhancer

    if noise is not None:
        check_noise_files(noise, save_noise, source, target)
    learned = None if noise is None else read_noise(noise)
    builders: dict[Method, Callable[[int], Any]] = {
        Method.logpower: functools.partial(Denoiser, low_latency=low_latency, noise=learned),
        Method.tvar: functools.partial(TVAREnhancer, noise_variance=noise_variance),
        Method.tvar_paper: functools.partial(TVAREnhancer.paper, noise_variance=noise_variance),
        Method.loco: KalmanLOCO,
        Method.wola_loco: WolaLOCO,
        Method.elko: Beamformer,
    }
    processor = functools.cache(builders[method])

    def routes_for(file: AudioFile) -> list[Route]:
        if pair and file.channels == 1:
            raise ValueError(
                f"{file.path} is mono, but {method} needs two microphones. For one channel use "
                f"--method {' or '.join(_ONE_MICROPHONE)}."
            )
        if pair and file.channels > 2 and mics is None:
            raise ValueError(f"{file.path} has {file.channels} channels: give --mics FRONT,REAR.")
        return [Route(processor(file.sample_rate), c) for _, c in route_channels(file, 1, pair)]

    job = Job(routes_for, subtype, lambda output, _: f"Wrote {output}")
    for_each_file(source, target, job, overwrite=overwrite)
    if learned is not None and save_noise is not None:
        save(learned, save_noise)
        print(f"Wrote {save_noise}")
