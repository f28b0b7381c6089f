"""Audiograms as a clinic draws them: loss downwards, left in blue crosses, right in red rings."""

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxhear.listener import HearingFit
from jaxhear.models.hlc import Audiogram, Ears
from jaxhear.plots.figures import new_figure

_SYMBOLS = {"left": ("tab:blue", "x-"), "right": ("tab:red", "o-")}


def audiogram_figure(hearing: Audiogram | Ears) -> Figure:
    """One ear or two."""
    figure, axes = new_figure(size=(6, 4.5))
    if isinstance(hearing, Ears):
        for side, audiogram in hearing.measured().items():
            draw_audiogram(axes, audiogram, side, *_SYMBOLS[side])
        for side in _SYMBOLS.keys() - hearing.measured().keys():
            axes.set_title(f"The {side} ear was not measured")
    else:
        draw_audiogram(axes, hearing, "threshold", "black", "s-")
    return figure


def posterior_figure(fits: dict[str | None, HearingFit]) -> Figure:
    """The audiogram of each ear with its 95 % band. None stands for an ear that is not named."""
    figure, axes = new_figure(size=(6, 4.5))
    for side, fit in fits.items():
        colour, style = _SYMBOLS[side] if side else ("black", "s-")
        label = f"{side or 'threshold'}, 95 % band"
        draw_audiogram(axes, fit.audiogram, label, colour, style, fit.sd)
    return figure


def draw_audiogram(
    axes: Axes,
    audiogram: Audiogram,
    label: str,
    colour: str,
    style: str,
    sd: ArrayLike | None = None,
) -> None:
    """Add one curve to `axes`, with a 95 % band if `sd` is given."""
    frequencies, levels = np.asarray(audiogram.frequencies), np.asarray(audiogram.levels)
    axes.semilogx(frequencies, levels, style, color=colour, label=label, fillstyle="none")
    if sd is not None:
        half = 1.96 * np.asarray(sd)
        axes.fill_between(frequencies, levels - half, levels + half, color=colour, alpha=0.2, lw=0)
    octaves = [125, 250, 500, 1000, 2000, 4000, 8000]
    axes.set_xticks(octaves, [f"{f // 1000}k" if f >= 1000 else str(f) for f in octaves])
    axes.minorticks_off()
    axes.set_ylim(max(120, axes.dataLim.ymax + 5), min(-10, axes.dataLim.ymin - 5))
    axes.set(xlabel="Frequency (Hz)", ylabel="Hearing level (dB HL)")
    axes.grid(visible=True, alpha=0.3)
    axes.legend(loc="lower left")
