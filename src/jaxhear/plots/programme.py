"""What an aid took the scene for, and what it did about it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxhear.plots.figures import new_figure


def programme_figure(
    kinds: Sequence[str], settings: Mapping[str, tuple[Float[np.ndarray, " time"], Any]]
) -> Figure:
    """A panel for each aid, by its title, from times in seconds and its `programme` at each."""
    figure, axes = new_figure(len(settings), size=(9, 0.6 + 2.4 * len(settings)), squeeze=False)
    for ax, (title, (times, setting)) in zip(axes[:, 0], settings.items(), strict=True):
        ax.stackplot(times, setting.probabilities.T, labels=kinds, alpha=0.6)
        ax.plot(times, setting.directional, "k", label="depth: directional")
        ax.plot(times, setting.suppressor, "k:", label="depth: suppressor")
        ax.set(xlabel="Time (s)", ylabel="Probability, depth", ylim=(-0.02, 1.02))
        ax.set_title(title, loc="left", fontsize="medium")
        ax.margins(x=0)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    return figure
