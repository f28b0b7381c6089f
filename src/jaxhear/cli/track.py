"""`jaxhear track`."""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import console

MAX_VALUES = 1 << 27
"""The most frames times bins: over two hours at 16 kHz with the default frames."""


class Preset(enum.StrEnum):
    DEFAULT = "default"
    PAPER = "paper"


def track(
    source: Annotated[str, typer.Argument(metavar="IN", help="Audio, or FILE:N for channel N.")],
    output: Annotated[Path, typer.Argument(metavar="OUT.npz", help="Where to write the arrays.")],
    preset: Annotated[
        Preset,
        typer.Option(
            help="default: Hann frames of 32 ms every 16 ms, and the chain smoother. "
            "paper: plain frames of 2 ms at 16 kHz, and the paper's smoother."
        ),
    ] = Preset.DEFAULT,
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
    import equinox as eqx

    from jaxhear.core.driver import run
    from jaxhear.io.audio import AudioFile, read_audio
    from jaxhear.io.files import check_output
    from jaxhear.io.results import check_figure_output, write_arrays, write_figure
    from jaxhear.models import logpower

    file = AudioFile(source)
    check_output(output, file.path)
    check_figure_output(plot, file.path)
    if plot is not None and plot.resolve() == output.resolve():
        raise ValueError(f"{plot} cannot hold both the arrays and the plot: choose two names.")
    if preset is Preset.PAPER:
        fourier, tracker = logpower.paper_preset()
        smoother: dict[str, Any] = {"structure": "mean-field"}
    else:
        fourier = logpower.ProbabilisticFourier(file.sample_rate, hop=0.016, taper=True)
        tracker, smoother = logpower.LogPowerTracker(len(fourier.frequencies)), {"iterations": 4}
    if precision is not None:
        tracker = eqx.tree_at(lambda t: t.dynamics, tracker, logpower.LogPowerWalk(precision))
    longest = MAX_VALUES / tracker.bins * fourier.hop_size / fourier.sample_rate
    if file.length / file.sample_rate > longest:
        raise ValueError(f"{file.path} is too long: cut it into parts of {longest // 60:.0f} min.")
    if file.channels > 1:
        console.warn(f"The {file.channels} channels are averaged. Choose one with {source}:N.")

    with console.progress("Tracking"):
        frames = fourier(read_audio(source, fourier.sample_rate).samples.mean(axis=1))
        tracked = run(tracker, frames)[1] if online else tracker.smooth(frames, **smoother)
        times, energy = fourier.times(len(tracked.mean)), float(tracked.free_energy.sum())
    if plot is not None:
        from jaxhear.plots.logpower import plot_tracking

        write_figure(plot, plot_tracking(times, fourier.frequencies, frames, tracked))
    write_arrays(
        output,
        mean=tracked.mean,
        variance=tracked.variance,
        frequencies=fourier.frequencies,
        times=times,
        free_energy=energy,
    )
    print(f"{len(times)} frames of {tracker.bins} bins, free energy {energy:.1f} nats: {output}")
