"""The factor graph of one step of a model."""

from matplotlib.axes import Axes

from jaxhear.graph.model import Model, structure
from jaxhear.graph.nodes import Normal
from jaxhear.graph.variables import Source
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
    names = [x.name for group in groups[::-1] for x in variables if x in group.sources]
    rows = {name: row for row, name in enumerate(dict.fromkeys(names))}
    places = {x: (0.0, rows[x.name]) for x in step.past.values()}
    draws = {
        node.child: node
        for node in step.nodes
        if isinstance(node, Normal) and node.child is not None
    }

    def draw_node(parents: list[Source], column: float, row: int) -> tuple[float, int]:
        """Each node has a column of its own, so that no edge runs through another."""
        for x, y in (places[parent] for parent in parents):
            if y == row or not any(there[1] == y and x < there[0] for there in places.values()):
                ax.plot([x, column - 0.3, column], [y, y, row], color="0.45", linewidth=1)
            else:  # Its own row is taken further on.
                turns = [x, x + 0.4, column - 0.3, column], [y, y + 0.4, y + 0.4, row]
                ax.plot(*turns, color="0.45", linewidth=1)
        ax.plot([column, column + 0.8], [row, row], color="0.45", linewidth=1)
        ax.plot(column, row, "ks", markersize=7)
        return column + 0.8, row

    column = 1.2
    for x in step.sources:
        given = getattr(step.priors.get(x), "given", None)
        parents = draws[x].sources if x in draws else [] if given is None else [given]
        places[x] = draw_node([each for each in parents if each is not x], column, rows[x.name])
        column += 1.8
    observations = [node for node in step.nodes if node not in draws.values()]
    for row, node in enumerate(observations, len(rows)):
        ax.plot(*draw_node(node.sources, column, row), "o", color="0.5", markersize=11)
        column += 1.4
    for x, place in places.items():
        box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": colours[x]}
        box |= {"linestyle": "-" if x in step.sources else "--"}
        ax.text(*place, x.name, ha="center", va="center", bbox=box)
    bottom = len(rows) + len(observations) - 0.4
    ax.set(xlim=(-0.8, column), ylim=(bottom, -0.6), title=type(model).__name__)
    ax.set_axis_off()
    return ax
