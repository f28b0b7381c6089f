"""`jaxhear audiogram`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxhear.cli import console, options


def audiogram(
    source: Annotated[
        str,
        typer.Argument(metavar="A", help="N1-N7, S1-S3, a list like 500:30,1000:40, or a file."),
    ],
    listener: options.Listener = None,
    plot: Annotated[Path | None, typer.Option(metavar="PNG", help="Draw it.")] = None,
    as_json: options.AsJson = False,
    columns: options.Map = None,
) -> None:
    """Show an audiogram as it is understood."""
    from jaxhear.io.audiograms import read_audiogram
    from jaxhear.io.files import check_figure_output, write_figure
    from jaxhear.models.hlc import Ears

    check_figure_output(plot, source)
    hearing = read_audiogram(source, listener, columns=options.parse_map(columns))
    both = hearing if isinstance(hearing, Ears) else Ears(hearing, hearing)
    ears = {
        side: {name: console.decimals(getattr(ear, name)) for name in ("frequencies", "levels")}
        for side, ear in both.measured().items()
    }
    if plot:
        from jaxhear.plots.audiograms import audiogram_figure

        sides = hearing.measured() if isinstance(hearing, Ears) else {None: hearing}
        write_figure(plot, audiogram_figure(sides))
    if as_json:
        console.print_json({"left": None, "right": None} | ears)
        return
    left, right = (
        dict(zip(*ears.get(side, {}).values(), strict=True)) for side in ("left", "right")
    )
    print(f"{'Hz':>6}{'left':>8}{'right':>8}  dB HL")
    for frequency in sorted(left | right):
        print(f"{frequency:>6g}{left.get(frequency, '-'):>8}{right.get(frequency, '-'):>8}")
