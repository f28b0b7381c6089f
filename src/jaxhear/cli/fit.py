"""`jaxhear fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import console, options
from jaxhear.cli.options import Rule


def fit(
    source: Annotated[str, typer.Argument(metavar="IN", help="The recording, or FILE:CHANNEL.")],
    preferred: Annotated[
        str, typer.Argument(metavar="PREFERRED", help="The version that the listener preferred.")
    ],
    target: Annotated[Path, typer.Argument(metavar="MODEL.json", help="For `process --model`.")],
    ear: options.EarChoice = options.Ear.both,
    rule: Annotated[
        Rule | None,
        typer.Option(case_sensitive=False, help="The aid's gain rule, if it is known."),
    ] = None,
    input_level: options.InputLevel = 100.0,
    output_level: options.OutputLevel = 120.0,
    limit: options.Limit = None,
    as_json: options.AsJson = False,
) -> None:
    """Infer the audiogram from a recording and the version that the listener preferred."""
    from jaxhear.io.audio import split_channel
    from jaxhear.io.audiograms import save_ears
    from jaxhear.io.files import check_output
    from jaxhear.models.hlc import fit_audiogram

    check_output(target, split_channel(source)[0], split_channel(preferred)[0])
    pairs, rate, preferred_rate = _read_pairs(source, preferred, ear)
    settings: dict[str, Any] = {"reference_level": input_level, "preferred_rate": preferred_rate}
    settings |= {} if limit is None else {"limit": limit}
    settings |= {} if rule is None else {"rule": rule.value}
    to_input_scale = 10 ** ((output_level - input_level) / 20)
    levels = f"They were --input-level {input_level:g} and --output-level {output_level:g}."
    fits = {}
    for side, (recording, liked) in pairs.items():
        subject = f"{side.title()} ear" if side and len(pairs) == 2 else None
        with (
            console.warnings_about(subject, calibration=levels),
            console.progress(f"Fitting {side or 'the ear'}"),
        ):
            fits[side] = fit_audiogram(recording, liked * to_input_scale, rate, **settings)
        if not fits[side].converged:
            console.warn(f"The fit of {side or 'the ear'} stopped before it had converged.")
    save_ears({side: fitted.compensator for side, fitted in fits.items()}, target)
    summaries = {
        side: console.fit_summary(
            each, rule=each.rule, delay=each.delay, residual=round(each.residual, 3)
        )
        for side, each in fits.items()
    }
    describe = "Rule {rule}, delay {delay:.4f} s, residual {residual:.1f} dB".format
    console.print_summaries(summaries, describe, as_json=as_json)


def _read_pairs(
    source: str, preferred: str, ear: options.Ear
) -> tuple[dict[str | None, Any], int, int]:
    """The recording and its preferred version for each ear to be fitted, and their rates."""
    from jaxhear.io.audio import AudioFile, read_audio
    from jaxhear.models.hlc.audiogram_fit import MAX_SECONDS

    for file in map(AudioFile, (source, preferred)):
        if file.channels > 2:
            raise ValueError(f"{file.path} has {file.channels} channels: choose one with FILE:N.")
        if file.length > MAX_SECONDS * file.sample_rate:
            raise ValueError(f"{file.path} is longer than the {MAX_SECONDS} s that a fit takes.")
    recording, rate = read_audio(source)
    liked, liked_rate = read_audio(preferred)
    if liked.shape[1] == 1 and recording.shape[1] == 2 and ear == "both":
        raise ValueError(f"{source} is stereo but {preferred} is not: choose with --ear or FILE:N.")
    sides: dict[str | None, int] = (
        {"left": 0, "right": -1} if ear == "both" else {ear.value: -(ear == "right")}
    )
    if liked.shape[1] == 1 and ear == "both":
        sides = {None: 0}
    return {side: (recording[:, i], liked[:, i]) for side, i in sides.items()}, rate, liked_rate
