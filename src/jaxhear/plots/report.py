"""The demo's figures, and its self-contained HTML page, in which all text is escaped."""

import base64
import io
from html import escape

from matplotlib.figure import Figure

from jaxhear.aid.demonstration import SAMPLE_RATE, Demonstration
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.plots.audiograms import draw_audiogram
from jaxhear.plots.figures import new_figure

__all__ = [
    "fit_figure",
    "heading",
    "image",
    "page",
    "paragraph",
    "player",
    "spectrogram_figure",
    "stable_gain_figure",
]

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2rem }
.chart { overflow-x: auto }
img { width: 100%; min-width: 36rem }
figure { display: flex; flex-wrap: wrap; align-items: center; gap: .3rem 1rem; margin: .6rem 0 }
figcaption { flex: 1 1 20rem }
small { color: #666; display: block }
"""


def page(title: str, *parts: str) -> str:
    """A whole document, from what the other functions here return."""
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{escape(title)}</h1>\n"
        + "\n".join(parts)
        + "\n</html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def image(figure: Figure, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=120)
    source = _inline(png.getvalue(), "image/png")
    return f'<div class="chart"><img alt="{escape(description)}" src="{source}"></div>'


def player(wav: bytes, title: str, note: str) -> str:
    return (
        f"<figure><figcaption>{escape(title)}<small>{escape(note)}</small></figcaption>"
        f'<audio controls src="{_inline(wav, "audio/wav")}"></audio></figure>'
    )


def _inline(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def fit_figure(demo: Demonstration) -> Figure:
    """The answers to tones with the fitted audiogram, and how the gains approach the liked ones."""
    figure, (left, right) = new_figure(1, 2, size=(9, 3.8))
    tones, errors, fit = demo.interview
    for heard, label, style in ((1, "heard", "g+"), (0, "not heard", "k_")):
        left.plot(*tones[tones[:, 2] == heard, :2].T, style, label=label, alpha=0.6)
    draw_audiogram(left, demo.truth, "true (N3)", "black", "--")
    draw_audiogram(left, fit.audiogram, "fitted, 95 % band", "tab:red", "o-", fit.sd)
    right.plot(errors)
    right.axvspan(len(tones), len(errors) - 1, color="tab:orange", alpha=0.15, lw=0)
    for place, label in ((len(tones) / 2, "tones"), ((len(tones) + len(errors)) / 2, "choices")):
        right.text(place, 0.92, label, ha="center", transform=right.get_xaxis_transform())
    right.set(xlabel="Answers", ylabel="Distance from the liked gains (dB RMS)", ylim=(0, None))
    right.grid(alpha=0.3)
    return figure


def spectrogram_figure(demo: Demonstration, titles: dict[str, str]) -> Figure:
    """The sounds that have a title, on one scale. Of two ears it shows the left."""
    figure, rows = new_figure(len(titles), size=(9, 6), sharex=True)
    for axes, name in zip(rows, titles, strict=True):
        sound = demo.sounds[name].reshape(len(demo.sounds[name]), -1)[:, 0]
        in_db_spl = sound * 10 ** (REFERENCE_LEVEL / 20) + 1e-3
        *_, image = axes.specgram(
            in_db_spl, NFFT=384, Fs=SAMPLE_RATE, noverlap=192, vmin=0, vmax=80, cmap="magma"
        )
        axes.set_yticks([0, 2000, 4000, 6000, 8000], ["0", "2", "4", "6", "8"])
        axes.set_ylabel("kHz")
        axes.set_title(titles[name], loc="left", fontsize="medium")
    rows[-1].set_xlabel("Time (s)")
    figure.colorbar(image, ax=rows, label="dB SPL in 1 Hz", aspect=40)
    return figure


def stable_gain_figure(demo: Demonstration) -> Figure:
    """How the canceller converges."""
    figure, axes = new_figure(size=(9, 2.6))
    axes.plot(demo.times, demo.added_stable_gain)
    axes.set(xlabel="Time (s)", ylabel="Added stable gain (dB)")
    axes.grid(alpha=0.3)
    return figure
