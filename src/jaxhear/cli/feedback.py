"""`jaxhear feedback`."""

import math
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import console

_HEADROOM = 20.0
"""The dB from the peak of the amplified source to where the loudspeaker saturates."""


def feedback(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="Audio, or FILE:N for channel N.")
    ],
    target: Annotated[Path, typer.Argument(metavar="OUT.npz", help="Where to write the arrays.")],
    path: Annotated[str, typer.Option(metavar="FILE:N", help="The path's impulse response.")],
    change_to: Annotated[
        str | None, typer.Option(metavar="FILE:N", help="The path from half time on.")
    ] = None,
    over_limit: Annotated[
        float,
        typer.Option(metavar="DB", help="The gain above the first path's uncancelled limit."),
    ] = -3.0,
    ramp: Annotated[
        float, typer.Option(min=0, help="Seconds to reach that gain from 3 dB under the limit.")
    ] = 0.0,
    algorithm: Annotated[
        str,
        typer.Option(
            help="default, pem-fdkf, pem-pbfdkf, pem-fdaf, pem-pbfdaf, pem-afrow, fdaf, nlms "
            "or none."
        ),
    ] = "default",
    shift: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="The frequency shift. [10 for the default, otherwise 0]"),
    ] = None,
    delay: Annotated[
        float, typer.Option(min=0, max=0.3, help="The forward delay in seconds.")
    ] = 0.005,
    plot: Annotated[Path | None, typer.Option(help="Draw the canceller's progress.")] = None,
) -> None:
    """Simulate a hearing aid's feedback loop, with a canceller in it.

    The loop runs at the rate of SOURCE, to which the paths are resampled. OUT holds `times` in
    seconds, and at each the `estimates` (times by taps), `misadjustment` and `added_stable_gain` in
    dB. It also holds `signal`, the microphone less the predicted feedback, and `loudspeaker`, both
    aligned with SOURCE, and `sample_rate`.
    """
    import numpy as np

    from jaxhear.dsp.levels import REFERENCE_LEVEL
    from jaxhear.io.audio import AudioFile, split_channel
    from jaxhear.io.files import check_figure_output
    from jaxhear.metrics.feedback import maximum_stable_gain
    from jaxhear.models.feedback import Amplifier
    from jaxhear.scenes.loop import FeedbackLoop
    from jaxhear.scenes.paths import MovingPath

    inputs = [split_channel(name)[0] for name in (source, path, change_to) if name]
    check_figure_output(plot, *inputs, beside=target)
    if not (abs(over_limit) <= 100 and math.isfinite(ramp + delay)):
        raise ValueError("--over-limit must be within ±100 dB, and --ramp and --delay finite.")
    file = AudioFile(source)
    if file.channels > 1:
        console.warn(f"The loop has one microphone: it gets the mean of the channels of {source}.")
    rate, (samples, loudest) = file.sample_rate, _length_and_peak(file)
    first = _read_path(path, rate)
    last = first if change_to is None else _read_path(change_to, rate)
    paths = MovingPath.abrupt(first, last, at=samples / rate / 2)

    limit = float(maximum_stable_gain(first, latency=round(delay * rate)))
    peak = REFERENCE_LEVEL + 20 * math.log10(max(loudest, 1e-5))
    saturation = float(np.clip(peak + limit + over_limit + _HEADROOM, 0, 200))
    rise = max(over_limit + 3, 0.0) if ramp else 0.0
    device = Amplifier(
        rate,
        **_stages(algorithm.lower(), shift, rate),
        gain=limit + over_limit,
        delay=delay,
        rise=rise,
        rise_rate=rise / ramp if ramp else 0.0,
        saturation=saturation,
    )
    loop = FeedbackLoop(device, paths, saturation=saturation)
    added = _simulate(loop, file, samples, target, plot)
    print(
        f"Gain {limit + over_limit:.1f} dB, uncancelled limit {limit:.1f} dB. Added stable gain "
        f"over the last quarter {added[3 * len(added) // 4 :].mean():.1f} dB: {target}"
    )


def _simulate(loop: Any, file: Any, samples: int, target: Path, plot: Path | None) -> Any:
    """Write the arrays and the plot, and return the added stable gain at each reading."""
    import numpy as np

    from jaxhear.io.files import array_writer, write_figure
    from jaxhear.metrics.feedback import added_stable_gain, misadjustment
    from jaxhear.scenes.trial import trial_in_parts

    curves = []
    with array_writer(target) as append, console.progress("Simulating", samples) as advance:
        for part in trial_in_parts(loop, file.mono_chunks(), samples, interval=0.05):
            append(signal=part.cancelled, loudspeaker=part.played)
            advance(len(part.cancelled))
            if len(part.times):
                append(times=part.times, estimates=part.estimates)
                added = added_stable_gain(part.paths, part.estimates, latency=loop.latency)
                curves.append(
                    np.stack([part.times, added, misadjustment(part.paths, part.estimates)])
                )
                final = np.asarray(part.paths[-1]), np.asarray(part.estimates[-1])
        times, added, error = np.concatenate(curves, axis=1)
        append(added_stable_gain=added, misadjustment=error, sample_rate=loop.sample_rate)
        if plot is not None:
            from jaxhear.plots.series import trial_figure

            write_figure(plot, trial_figure(times, added, error, *final, loop.sample_rate))
    return added


def _length_and_peak(file: Any) -> tuple[int, float]:
    """Found by reading the file through. Any warning is left to the second reading."""
    samples, peak = 0, 0.0
    with warnings.catch_warnings(action="ignore"):
        for chunk in file.mono_chunks():
            samples, peak = samples + len(chunk), max(peak, float(abs(chunk).max()))
    return samples, peak


def _read_path(name: str, sample_rate: int) -> Any:
    from jaxhear.io.audio import read_response

    taps = read_response(name, sample_rate)
    if taps.shape[1] > 1:
        raise ValueError(f"{name} holds {taps.shape[1]} paths: choose one with {name}:N.")
    if not taps.any():
        raise ValueError(f"{name} is all zeros, so it has no stability limit: give a real path.")
    return taps[:, 0]


def _stages(algorithm: str, shift: float | None, sample_rate: int) -> dict[str, Any]:
    from jaxhear.models.feedback import CancellerTuning, FrequencyShift, named_canceller
    from jaxhear.models.feedback.shift import DEFAULT_SHIFT

    if shift is None:
        shift = DEFAULT_SHIFT if algorithm == "default" else 0.0
    unshifted = algorithm == "default" and shift == 0  # Its bias would raise an inferred prior.
    fixed: dict[str, Any] = {"prior_margin": 0.0}
    settings = {"tuning": CancellerTuning(**fixed)} if unshifted else {}
    canceller = None if algorithm == "none" else named_canceller(algorithm, sample_rate, **settings)
    block_size = None if canceller is None else canceller.block_size
    shifter = FrequencyShift(sample_rate, block_size=block_size, shift=shift)
    return {"canceller": canceller, "forward": [shifter]}
