"""What is known of a listener."""

from matplotlib.figure import Figure

from jaxhear.listener import HearingFit
from jaxhear.plots.audiograms import _SYMBOLS, draw_audiogram
from jaxhear.plots.figures import new_figure


def posterior_figure(fits: dict[str | None, HearingFit]) -> Figure:
    """The audiogram of each ear with its 95 % band. None stands for an ear that is not named."""
    figure, axes = new_figure(size=(6, 4.5))
    for side, fit in fits.items():
        colour, style = _SYMBOLS[side] if side else ("black", "s-")
        label = f"{side or 'threshold'}, 95 % band"
        draw_audiogram(axes, fit.audiogram, label, colour, style, fit.sd)
    return figure
