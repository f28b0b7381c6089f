"""Audiograms as a clinic draws them: loss downwards, left in blue crosses, right in red rings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxhear.listener import HearingFit
from jaxhear.models.hlc import Audiogram, Ears
from jaxhear.plots.figures import (
    SDS_FOR_95_PERCENT,
    curve,
    draw_band,
    given_or_current,
    new_figure,
)

_SYMBOLS = {"left": {"color": "tab:blue", "marker": "x"}, "right": {"color": "tab:red"}}
_UNNAMED = {"color": "black", "marker": "s"}
_OCTAVES = 125 * 2 ** np.arange(7)


def plot_audiogram(hearing: Any, sd: Any = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw thresholds as a clinic does, with the loss downwards, in their 95 % band.

    Args:
        hearing: An `Audiogram`, the result of `fit_hearing` or `fit_audiogram`, or `Ears` of
            either. The left ear gets blue crosses, and the right red rings.
        sd: The standard deviation in dB of all thresholds, or of each. A fit brings its own.
        ax: Where to draw. The default is pyplot's current axes.
        **style: For the line, such as `label`, `color` and `marker`.

    Returns:
        The axes.

    >>> import jaxhear
    >>> from matplotlib.figure import Figure
    >>> ax = plot_audiogram(jaxhear.Audiogram.standard("N3"), sd=5.0, ax=Figure().subplots())
    >>> ax.get_ylabel()
    'Hearing level (dB HL)'
    """
    if isinstance(hearing, Ears):
        ax = given_or_current(ax)
        for side, ear in hearing.measured().items():
            label = f"{style['label']}, {side}" if "label" in style else side
            plot_audiogram(ear, sd, ax=ax, **_SYMBOLS[side] | style | {"label": label})
        return ax
    audiogram = getattr(hearing, "audiogram", hearing)
    if not isinstance(audiogram, Audiogram):
        raise TypeError(f"Pass an Audiogram, a fit of one or Ears, not a {type(hearing).__name__}.")
    levels = curve("levels", audiogram.levels)
    sd = getattr(hearing, "sd", None) if sd is None else sd
    if sd is not None:
        sd = SDS_FOR_95_PERCENT * (curve("sd", sd, len(levels)) if np.ndim(sd) else float(sd))
    ax, style = given_or_current(ax), {"marker": "o", "fillstyle": "none"} | style
    draw_band(ax, np.asarray(audiogram.frequencies), levels, sd, **style)
    _as_in_a_clinic(ax)
    return ax


def audiogram_figure(ears: Mapping[Any, Audiogram | HearingFit]) -> Figure:
    """The audiogram of each side, or its fit in a 95 % band. None is an ear that is not named."""
    figure, axes = new_figure(size=(6, 4.5))
    for side, ear in ears.items():
        label = (side or "threshold") + ", 95 % band" * isinstance(ear, HearingFit)
        plot_audiogram(ear, ax=axes, label=label, **_SYMBOLS.get(side, _UNNAMED))
    if len(missing := _SYMBOLS.keys() - ears.keys()) == 1 and not isinstance(ear, HearingFit):
        axes.set_title(f"The {missing.pop()} ear was not measured")
    return figure


def _as_in_a_clinic(ax: Axes) -> None:
    ax.set_xscale("log")
    ax.set_xticks(_OCTAVES, [f"{f // 1000}k" if f >= 1000 else str(f) for f in _OCTAVES])
    ax.minorticks_off()
    ax.set_xlim(min(125, ax.dataLim.xmin) / 1.2, max(8000, ax.dataLim.xmax) * 1.2)
    levels = [each.dataLim for each in ax.get_shared_y_axes().get_siblings(ax)]
    ax.set_ylim(max(120, *(x.y1 + 5 for x in levels)), min(-10, *(x.y0 - 5 for x in levels)))
    ax.set(xlabel="Frequency (Hz)", ylabel="Hearing level (dB HL)")
    ax.grid(visible=True, alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left")
