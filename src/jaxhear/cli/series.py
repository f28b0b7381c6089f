"""`jaxhear series`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import console, options

_MAX_ORDER = 64
_MAX_STEPS = 100_000


def series(
    csv: Annotated[Path, typer.Argument(metavar="CSV", help="A table. Empty cells are missing.")],
    column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column, if several hold numbers.")
    ] = None,
    orders: Annotated[
        str, typer.Option(metavar="LIST", help="The AR orders to compare, as 1-6 or 2,4,8.")
    ] = "1-6",
    forecast: Annotated[
        int, typer.Option(metavar="N", min=0, max=_MAX_STEPS, help="The samples to forecast.")
    ] = 10,
    plot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw the series and its forecast.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the AR order of a noisy time series, and forecast it."""
    candidates = _parse_orders(orders)

    import jax
    import numpy as np

    from jaxhear.io.files import check_figure_output, write_figure
    from jaxhear.io.tables.series import read_series
    from jaxhear.models.tvar.series import analyse_series

    check_figure_output(plot, csv)
    name, values = read_series(csv, column)
    with jax.enable_x64(), console.progress("Comparing orders"):
        report = analyse_series(values, candidates, forecast)
    if len(candidates) > 1 and report.order == candidates[-1]:
        console.warn(f"the best order is the highest one tried: try --orders 1-{2 * report.order}.")
    if plot is not None:
        from jaxhear.plots.series import series_figure

        write_figure(plot, series_figure(name, values, report))
    result = {
        "column": name,
        "order": report.order,
        "free_energy": report.free_energy,
        "probability": report.probabilities,
        "coefficients": report.coefficients.mean,
        "noise_sd": report.noise_variance**0.5,
        "forecast": {"mean": report.forecast.mean, "sd": np.sqrt(report.forecast.variance)},
    }
    (console.print_json if as_json else _print_report)(result)


def _parse_orders(text: str) -> list[int]:
    orders: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        low, high = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= low <= high <= _MAX_ORDER:
            raise ValueError(
                f"--orders takes orders from 1 to {_MAX_ORDER}, as 1-6 or 2,4,8, but got {text!r}."
            )
        orders.update(range(low, high + 1))
    return sorted(orders)


def _print_report(result: dict[str, Any]) -> None:
    coefficients = ", ".join(f"{value:.3f}" for value in result["coefficients"])
    print(f"{result['column']}: order {result['order']}, with coefficients {coefficients}")
    print(f"Measurement noise: {result['noise_sd']:.3g} (standard deviation)")
    print(f"\n{'order':>5} {'free energy':>14} {'probability':>12}")
    for order, energy in result["free_energy"].items():
        print(f"{order:5} {energy:14.2f} {result['probability'][order]:12.3f}")
    if len(result["forecast"]["mean"]):
        print(f"\n{'step':>5} {'forecast':>14} {'sd':>12}")
    for step, (mean, sd) in enumerate(zip(*result["forecast"].values(), strict=True), 1):
        print(f"{step:5} {mean:14.8g} {sd:12.3g}")
