"""`jaxhear score`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxhear.cli import console, options


def score(
    clean: Annotated[
        str, typer.Argument(metavar="CLEAN", help="The speech alone: file, FILE:CHANNEL or folder.")
    ],
    aided: Annotated[str, typer.Argument(metavar="AIDED", help="What reaches the ears: likewise.")],
    audiogram: Annotated[
        str,
        typer.Option(
            metavar="A",
            help="N1-N7, S1-S3, a list like 500:30,1000:40, or a file of one or many listeners.",
        ),
    ],
    listener: options.Listener = None,
    ear: options.EarChoice = options.Ear.both,
    input_level: options.InputLevel = 100.0,
    output_level: options.OutputLevel = 120.0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Keep a row for each file and listener here, and resume."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start the table in --out afresh.")
    ] = False,
    as_json: options.AsJson = False,
    columns: options.Map = None,
) -> None:
    """Give HASPI, HASQI, loudness and level. CLEAN is an aid's input, and AIDED its output."""
    from jaxhear.cli import scoring
    from jaxhear.io.audio import split_channel
    from jaxhear.io.files import check_output

    check_output(out, audiogram, split_channel(clean)[0], split_channel(aided)[0])
    listeners = scoring.Listeners(audiogram, listener, options.parse_map(columns), ear)
    trials = scoring.pair_up(clean, aided, listeners.names, out)
    scorer = scoring.Scorer(listeners, input_level, output_level)

    if len(listeners.names) == 1 and not split_channel(aided)[0].is_dir() and out is None:
        with console.progress("Scoring"):
            found = scorer.one(trials[0])
        if as_json:
            console.print_json(found)
            return
        level = "silent" if found["level"] is None else f"{found['level']:.1f} dB SPL"
        print(f"HASPI     {found['haspi']:.3f}\nHASQI     {found['hasqi']:.3f}")
        print(f"Loudness  {found['loudness']:.1f} sones\nLevel     {level}")
        return

    table = scoring.Table(out, overwrite)
    failures = scorer.fill(table, trials)
    if as_json:
        console.print_json(table.of(trials))
    elif out is None:
        table.write(sys.stdout)
    else:
        scored = len(table.of(trials))
        print(f"{out}: {scored} row(s), of which {scored - table.added} were already finished.")
    if failures:
        raise ValueError(f"{failures} of {len(trials)} rows failed.")
