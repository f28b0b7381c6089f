"""`jaxhear track`."""

import enum
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import console

_PLOTTED_FRAMES = 4000


class Preset(enum.StrEnum):
    default = "default"
    paper = "paper"


def track(
    source: Annotated[str, typer.Argument(metavar="IN", help="Audio, or FILE:N for channel N.")],
    target: Annotated[Path, typer.Argument(metavar="OUT.npz", help="Where to write the arrays.")],
    preset: Annotated[
        Preset,
        typer.Option(
            help="default: Hann frames of 32 ms every 16 ms, and the chain smoother. "
            "paper: plain frames of 2 ms at 16 kHz, and the paper's smoother."
        ),
    ] = Preset.default,
    precision: Annotated[
        float | None,
        typer.Option(help="Of each frame's change: more is smoother. Default 1, paper 0.001."),
    ] = None,
    online: Annotated[bool, typer.Option("--online", help="Filter instead of smoothing.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw it beside the plain spectrum.")] = None,
) -> None:
    """Track the log-power spectrum of a recording, with its uncertainty.

    OUT holds `mean` and `variance` (frames by bins, the natural logarithm of power), `frequencies`
    in Hz, `times` in seconds and `free_energy` in nats.
    """
    import numpy as np

    from jaxhear.io.audio import AudioFile
    from jaxhear.io.files import array_writer, check_figure_output, write_figure
    from jaxhear.models.logpower.tracker import track_in_parts

    file = AudioFile(source)
    check_figure_output(plot, file.path, beside=target)
    fourier, tracker, smoother = _settings(preset, file.sample_rate, precision)
    if file.channels > 1:
        console.warn(f"The {file.channels} channels are averaged. Choose one with {source}:N.")

    expected = max(file.length / file.sample_rate * fourier.sample_rate / fourier.hop_size, 1)
    stride, shown = math.ceil(expected / _PLOTTED_FRAMES), []
    chunks, count, energy = file.mono_chunks(fourier.sample_rate), 0, 0.0
    with array_writer(target) as append, console.progress("Tracking", expected) as advance:
        for frames, tracked in track_in_parts(
            fourier, tracker, chunks, None if online else smoother
        ):
            times = fourier.times(len(tracked.mean), first=count)
            append(mean=tracked.mean, variance=tracked.variance, times=times)
            columns = times, frames.mean, tracked.mean, tracked.variance
            shown.append(
                [np.asarray(column)[-count % stride :: stride].copy() for column in columns]
            )
            count, energy = count + len(times), energy + float(tracked.free_energy.sum(dtype=float))
            advance(len(times))
        append(frequencies=fourier.frequencies, free_energy=energy)
        if plot is not None:
            from jaxhear.plots.logpower import tracking_figure

            joined = map(np.concatenate, zip(*shown, strict=True))
            write_figure(plot, tracking_figure(fourier.frequencies, *joined))
    print(f"{count} frames of {tracker.bins} bins, free energy {energy:.1f} nats: {target}")


def _settings(preset: Preset, sample_rate: int, precision: float | None) -> tuple[Any, Any, dict]:
    """The transform, the tracker, and the arguments of its smoother."""
    import equinox as eqx

    from jaxhear.models import logpower

    if preset is Preset.paper:
        fourier, tracker = logpower.ProbabilisticFourier.paper(), logpower.LogPowerTracker.paper()
        smoother: dict[str, Any] = {"structure": "mean-field"}
    else:
        fourier = logpower.ProbabilisticFourier(sample_rate, hop=0.016, taper=True)
        tracker, smoother = logpower.LogPowerTracker(len(fourier.frequencies)), {"iterations": 4}
    if precision is not None:
        tracker = eqx.tree_at(lambda t: t.dynamics, tracker, logpower.LogPowerWalk(precision))
    return fourier, tracker, smoother
