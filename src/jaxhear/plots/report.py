"""The demo's figures, and its self-contained HTML page, in which all text is escaped."""

import base64
import io
from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from jaxhear.aid.demonstration import (
    COMPARISONS,
    SAMPLE_RATE,
    SNR,
    TONES,
    WORN_BEFORE,
    Demonstration,
)
from jaxhear.dsp.levels import REFERENCE_LEVEL, sound_level
from jaxhear.plots.audiograms import plot_audiogram
from jaxhear.plots.figures import new_figure


class _Clip(NamedTuple):
    """What the page says of a sound.

    Attributes:
        title: Short enough for a chart on a phone.
        hint: What to listen for.
    """

    title: str
    hint: str


_ONE_EAR = {
    "microphone": _Clip(
        "At the front microphone",
        "Pick out the talker in front. The second voice and the hiss are what the aid must remove.",
    ),
    "howling": _Clip(
        "Aided, with no feedback canceller",
        "The aid hears its own loudspeaker, and howls over the speech. This clip is turned down.",
    ),
    "aided": _Clip(
        "Aided",
        "The howl is gone and the background is weaker. To a normal ear the voice sounds thin and "
        "sharp, because the aid lifts the high pitches that this listener misses.",
    ),
}
_IMPAIRED = {
    "impaired_unaided": _Clip(
        "Unaided, as the listener hears it",
        "Very faint and dull. Sounds such as s, f and t are missing.",
    ),
    "impaired_aided": _Clip(
        "Aided, as the listener hears it",
        "Louder, and with more of the consonants. The smearing stays: no aid can undo it.",
    ),
}
_TWO_EARS = {
    "ears": _Clip(
        "At the two ears",
        "The talker is in the middle, with the second voice on one side and the hiss on the other.",
    ),
    "binaural": _Clip(
        "Through the binaural aid", "The talker stays in the middle, and both sides fall away."
    ),
    "clean": _Clip(
        "The talker alone, unaided", "For comparison: the voice with nothing to remove or to lift."
    ),
}
_WIDE, _NARROW = 9.0, 4.0
"""The inches of a chart, which is drawn once for a desktop and once for a phone."""

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
h1, h2 { line-height: 1.2 }
h2 { margin-top: 2rem }
img { width: 100% }
figure { display: flex; flex-wrap: wrap; align-items: center; gap: .3rem 1.5rem; margin: 1.2rem 0 }
figcaption { flex: 3 1 20rem }
audio { flex: 1 1 16rem; min-width: 0 }
b, small { display: block }
small { color: #666 }
"""
_ONE_SOUND_AT_A_TIME = """
document.addEventListener("play", ({ target }) => {
  for (const each of document.querySelectorAll("audio")) if (each !== target) each.pause();
}, true);
"""


def demo_report(result: Demonstration, folder: Path) -> str:
    """The whole page, which plays the sounds that were written to `folder`."""

    def play(name: str, clip: _Clip) -> str:
        wav, level = folder / f"{name}.wav", sound_level(result.sounds[name].ravel())
        note = f"{wav.name}, {level:.0f} dB SPL in the simulation"
        return player(wav.read_bytes(), *clip, note)

    def delay(aid: Any) -> str:
        return f"{1000 * (aid.latency + aid.block_size) / aid.sample_rate:.1f} ms"

    error = abs(result.interview.fit.audiogram.at(result.truth.frequencies) - result.truth.levels)
    before, after = result.interview.gain_errors[[TONES, -1]]
    return page(
        "jaxhear: a hearing aid, fitted from answers",
        paragraph(
            "jaxhear is a Python library for hearing-aid research. It works out how a person "
            "hears from their answers to simple questions, and processes sound to suit them. It "
            "is not a medical device."
        ),
        paragraph(
            "Everything on this page is simulated. The listener is a program with a moderate "
            "hearing loss, the voices are synthetic, and the room and the aid are calculated. "
            "Start with the volume low."
        ),
        heading("Listen"),
        paragraph(
            f"A talker is in front, {SNR:g} dB above a second talker and a hiss from behind. The "
            f"aid has two microphones, which also hear its loudspeaker, and {delay(result.aid)} of "
            f"delay. It has been on for {WORN_BEFORE:g} s when its clips start. Each sound is "
            "scaled for comfortable playback."
        ),
        *map(play, _ONE_EAR, _ONE_EAR.values()),
        chart(partial(_spectrogram_figure, result, _ONE_EAR), "Spectrograms"),
        heading("Listen through the hearing loss"),
        paragraph(
            "These two let a normal ear hear what the listener does: soft sounds vanish, strong "
            "ones stay loud, and the spectrum is smeared. Both are on the scale of the front "
            "microphone above, so leave the volume where that sounds like a conversation."
        ),
        *map(play, _IMPAIRED, _IMPAIRED.values()),
        heading("Listen with both ears"),
        paragraph(
            "Use headphones. The same sounds now reach a round head with three microphones at "
            "each ear, with no echo and no feedback. The binaural aid uses all six to pick out "
            f"the talker, with {delay(result.binaural)} of delay, and gives both ears the same "
            "gain. The spectrograms show the left ear."
        ),
        *map(play, _TWO_EARS, _TWO_EARS.values()),
        chart(partial(_spectrogram_figure, result, _TWO_EARS), "Left-ear spectrograms"),
        heading("The fit"),
        paragraph(
            f"The aid was given no audiogram. The simulated listener said whether they heard each "
            f"of {TONES} tones, and sometimes made a mistake. That found their thresholds with a "
            f"mean error of {error.mean():.1f} dB. Then they chose between two settings "
            f"{COMPARISONS} times, which brought the aid's gains from {before:.1f} to {after:.1f} "
            "dB of those that they like. Each question was the one that would tell the most."
        ),
        chart(partial(_fit_figure, result), "Fitted audiogram and gains"),
        heading("Feedback"),
        paragraph(
            "The canceller learns the path from the loudspeaker to each microphone while the aid "
            "runs. This is how much more gain the front one then allows before it would howl. "
            "Just after it is switched on, the aid whistles until the canceller has caught up."
        ),
        chart(partial(_stable_gain_figure, result), "Added stable gain over time"),
    )


def page(title: str, *parts: str) -> str:
    """A whole document, from what the other functions here return."""
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{escape(title)}</h1>\n"
        + "\n".join(parts)
        + f"\n<script>{_ONE_SOUND_AT_A_TIME}</script>\n</html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def chart(draw: Callable[[float], Figure], description: str) -> str:
    """A figure that fits the screen. `draw` gives it at a width in inches."""

    def source(width: float, dpi: int) -> str:
        png = io.BytesIO()
        draw(width).savefig(png, format="png", dpi=dpi)
        return _inline(png.getvalue(), "image/png")

    return (
        f'<picture><source media="(max-width: 36rem)" srcset="{source(_NARROW, 180)}">'
        f'<img alt="{escape(description)}" src="{source(_WIDE, 120)}"></picture>'
    )


def player(wav: bytes, title: str, hint: str, note: str) -> str:
    return (
        f"<figure><figcaption><b>{escape(title)}</b>{escape(hint)}<small>{escape(note)}</small>"
        f'</figcaption><audio controls aria-label="{escape(title)}" '
        f'src="{_inline(wav, "audio/wav")}"></audio></figure>'
    )


def _inline(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _fit_figure(demo: Demonstration, width: float) -> Figure:
    """The answers to tones with the fitted audiogram, and how the gains approach the liked ones."""
    rows, columns = (1, 2) if width == _WIDE else (2, 1)
    figure, (left, right) = new_figure(rows, columns, size=(width, 3.8 * rows))
    tones, errors, fit = demo.interview
    for heard, label, style in ((1, "heard", "g+"), (0, "not heard", "k_")):
        left.plot(*tones[tones[:, 2] == heard, :2].T, style, label=label, alpha=0.6)
    plot_audiogram(demo.truth, ax=left, label="true (N3)", color="black", marker="", ls="--")
    plot_audiogram(fit, ax=left, label="fitted, 95 % band", color="tab:red")
    right.plot(errors)
    right.axvspan(len(tones), len(errors) - 1, color="tab:orange", alpha=0.15, lw=0)
    for place, label in ((len(tones) / 2, "tones"), ((len(tones) + len(errors)) / 2, "choices")):
        right.text(place, 0.92, label, ha="center", transform=right.get_xaxis_transform())
    right.set(xlabel="Answers", ylabel="Distance from the liked gains (dB RMS)", ylim=(0, None))
    right.grid(alpha=0.3)
    return figure


def _spectrogram_figure(demo: Demonstration, clips: dict[str, _Clip], width: float) -> Figure:
    """The sounds of the `clips`, on one scale. Of two ears it shows the left."""
    figure, rows = new_figure(len(clips), size=(width, 6), sharex=True)
    for axes, name in zip(rows, clips, strict=True):
        sound = demo.sounds[name].reshape(len(demo.sounds[name]), -1)[:, 0]
        in_db_spl = sound * 10 ** (REFERENCE_LEVEL / 20) + 1e-3
        *_, image = axes.specgram(
            in_db_spl, NFFT=384, Fs=SAMPLE_RATE, noverlap=192, vmin=0, vmax=80, cmap="magma"
        )
        axes.set_yticks([0, 2000, 4000, 6000, 8000], ["0", "2", "4", "6", "8"])
        axes.set_ylabel("kHz")
        axes.set_title(clips[name].title, loc="left", fontsize="medium")
    rows[-1].set_xlabel("Time (s)")
    side = "right" if width == _WIDE else "bottom"
    figure.colorbar(image, ax=rows, label="dB SPL in 1 Hz", aspect=40, location=side)
    return figure


def _stable_gain_figure(demo: Demonstration, width: float) -> Figure:
    """How the canceller converges."""
    figure, axes = new_figure(size=(width, 2.6))
    axes.plot(demo.times, demo.added_stable_gain)
    axes.axvspan(WORN_BEFORE, demo.times[-1], color="tab:orange", alpha=0.15, lw=0, label="“Aided”")
    axes.legend(loc="lower right")
    axes.set(xlabel="Time since switching on (s)", ylabel="Added stable gain (dB)")
    axes.grid(alpha=0.3)
    return figure
