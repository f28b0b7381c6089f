"""Making figures, with no pyplot and so no window or global state."""

from typing import Any

from matplotlib.figure import Figure


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **shared: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as `pyplot.subplots` gives them."""
    figure = Figure(figsize=size or (3 + 3.5 * columns, 1 + 2.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **shared)
