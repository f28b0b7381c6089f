"""`jaxhear infer`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import console, options
from jaxhear.cli.options import Rule

_DESCRIPTION = (
    "Loudness is normal from {recruitment:.0f} dB HL. {unexplained:.0%} of the evidence "
    "contradicts the fit.\nRule {rule}, with {taste[level]:+z.1f} dB, {taste[tilt]:+z.1f} dB an "
    "octave and {taste[compression]:+z.2f} of compression"
)


def infer(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="Answers to tones, ratings, gains or choices; or audiograms."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="MODEL.json", help="Save it, for `process --model`.")
    ] = None,
    listener: Annotated[str | None, typer.Option(metavar="ID", help="Whose rows.")] = None,
    ear: Annotated[
        options.Ear,
        typer.Option(case_sensitive=False, help="Fit this ear, also from rows that name none."),
    ] = options.Ear.both,
    rule: Annotated[
        Rule, typer.Option(case_sensitive=False, help="The gain rule of the model.")
    ] = Rule.restoration,
    categories: Annotated[
        int, typer.Option(min=3, max=101, help="Of the loudness scale, which starts at 1.")
    ] = 11,
    alternatives: Annotated[
        int | None, typer.Option(min=2, help="Of a forced choice, whose column is `correct`.")
    ] = None,
    limit: options.Limit = None,
    plot: Annotated[Path | None, typer.Option(metavar="PNG", help="Draw the audiogram.")] = None,
    as_json: options.AsJson = False,
    columns: options.Map = None,
) -> None:
    """Infer a listener's hearing from their answers, and make a model that aids them."""
    from jaxhear.io.audiograms import read_evidence
    from jaxhear.io.files import check_figure_output, write_figure
    from jaxhear.listener import fit_hearing

    check_figure_output(plot, *sources, beside=out)
    if len({Path(source).resolve() for source in sources}) < len(sources):
        raise ValueError("A file is given twice, which would count its evidence twice.")
    found = read_evidence(
        sources,
        listener,
        columns=options.parse_map(columns),
        categories=categories,
        alternatives=alternatives,
    )
    limiter, fits, aids = {} if limit is None else {"limit": limit}, {}, {}
    for side, evidence in _by_ear(found, ear).items():
        with console.warnings_about(side and f"{side.title()} ear"), console.progress("Fitting"):
            fits[side] = fit_hearing(*evidence, rule=rule.value)
            aids[side] = fits[side].compensator(16000, **limiter)
    if None not in fits and len(fits) == 1 and ear == "both":
        console.warn(f"Only the {next(iter(fits))} ear has evidence, so the other gets no gain.")
    if plot:
        from jaxhear.plots.audiograms import audiogram_figure

        write_figure(plot, audiogram_figure(fits))
    if out:
        save_aids(aids, fits, out)
    summaries = {side: _summary(fit) for side, fit in fits.items()}
    console.print_summaries(summaries, _DESCRIPTION.format, as_json=as_json)


def save_aids(aids: dict[Any, Any], fits: dict[Any, Any], path: Path) -> None:
    """The aids of the ears that heard something. If none did, theirs give no gain and all stay."""
    from jaxhear.io.audiograms import save_ears

    save_ears({side: aid for side, aid in aids.items() if fits[side].measured} or aids, path)


def _by_ear(evidence: dict[str | None, list[Any]], ear: options.Ear) -> dict[str | None, list[Any]]:
    if ear != "both":
        evidence = {ear.value: evidence.get(ear.value, []) + evidence.get(None, [])}
    if None in evidence and len(evidence) > 1:
        raise ValueError("Only some of the evidence names an ear: say which it is of with --ear.")
    if not any(evidence.values()):
        raise ValueError(f"The files hold no evidence{f' of the {ear} ear' * (ear != 'both')}.")
    return {side: evidence[side] for side in sorted(evidence, key=str)}


def _summary(fit: Any) -> dict[str, Any]:
    taste = console.decimals(fit.listener.taste)
    return console.fit_summary(
        fit,
        rule=fit.listener.rule,
        recruitment=round(float(fit.listener.recruitment), 2),
        taste=dict(zip(("level", "tilt", "compression"), taste, strict=True)),
        unexplained=round(float(fit.unexplained), 4),
        measured=bool(fit.measured),
        aided_levels=console.decimals(fit.cautious.thresholds),
    )
