"""The factor graph of one step of a model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from jaxhear.graph.builder import Switching
from jaxhear.graph.model import Model, structure
from jaxhear.graph.nodes import Normal
from jaxhear.plots.figures import given_or_current


def plot_graph(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw one `transition`, from the past variables on the left to the data on the right.

    A square is a node, and a grey dot is data. Variables of one colour share a factor of the
    posterior, and those with a dashed edge are from the step before.

    Args:
        model: A `jaxhear.graph.Model`.
        ax: Where to draw. The default is pyplot's current axes.

    Returns:
        The axes.
    """
    (step, groups), ax = structure(model), given_or_current(ax)
    colours = {x: f"C{k}" for k, group in enumerate(groups) for x in group.sources}
    variables = [*step.past.values(), *step.sources]
    rows = list(
        dict.fromkeys(x.name for group in groups[::-1] for x in variables if x in group.sources)
    )
    places = {x: (0.0, float(rows.index(x.name))) for x in step.past.values()}

    def node(parents: list, place: tuple[float, float], end: tuple[float, float]) -> None:
        for start in (*(places[x] for x in parents), end):
            bend = 0.15 if start[1] != place[1] else 0
            ax.add_patch(
                FancyArrowPatch(
                    start,
                    place,
                    arrowstyle="-",
                    connectionstyle=f"arc3,rad={bend}",
                    shrinkA=0,
                    shrinkB=0,
                    color="0.45",
                )
            )
        ax.plot(*place, "ks", markersize=7)

    draws = {
        each.child: each
        for each in step.nodes
        if isinstance(each, Normal) and each.child is not None
    }
    for x in step.sources:
        prior = step.priors.get(x)
        given = [prior.given] if isinstance(prior, Switching) and prior.given is not None else []
        parents = (
            [parent for parent in draws[x].sources if parent is not x] if x in draws else given
        )
        column = max((places[parent][0] for parent in parents), default=0) + 1
        places[x] = column + 1, rows.index(x.name)
        node(parents, (column, places[x][1]), places[x])
    last, observations = (
        max(x for x, _ in places.values()),
        [n for n in step.nodes if n not in draws.values()],
    )
    for row, each in zip(
        np.linspace(0, len(rows) - 1, len(observations) + 2)[1:], observations, strict=False
    ):
        node(each.sources, (last + 1, row), (last + 1.7, row))
        ax.plot(last + 1.7, row, "o", color="0.5", markersize=11)
    for x, place in places.items():
        edge: dict[str, Any] = {
            "edgecolor": colours[x],
            "linestyle": "-" if x in step.sources else "--",
        }
        box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "linewidth": 1.5, **edge}
        ax.text(*place, x.name, ha="center", va="center", bbox=box)
    ax.set(xlim=(-0.8, last + 2.2), ylim=(len(rows) - 0.4, -0.6), title=type(model).__name__)
    ax.set_axis_off()
    return ax
