"""The demo's figures, and its self-contained HTML page, in which all text is escaped."""

import base64
import io
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jaxhear.aid.demonstration import COMPARISONS, SAMPLE_RATE, SNR, TONES, Demonstration
from jaxhear.dsp.levels import REFERENCE_LEVEL, sound_level
from jaxhear.plots.audiograms import plot_audiogram
from jaxhear.plots.figures import new_figure

_ONE_EAR = {
    "microphone": "At the front microphone",
    "howling": "Aided, howling without the feedback canceller",
    "aided": "Aided",
}
_IMPAIRED = {
    "impaired_unaided": "Unaided, as the listener hears it",
    "impaired_aided": "Aided, as the listener hears it",
}
_TWO_EARS = {
    "ears": "At the two ears",
    "binaural": "Through the binaural aid",
    "clean": "The clean talker, unaided, for comparison",
}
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


def demo_report(result: Demonstration, folder: Path) -> str:
    """The whole page, which plays the sounds that were written to `folder`."""

    def play(name: str, title: str) -> str:
        wav, level = folder / f"{name}.wav", sound_level(result.sounds[name].ravel())
        note = f"{wav.name}, {level:.0f} dB SPL in the simulation"
        return player(wav.read_bytes(), title, note)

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
            "delay. Each sound is scaled for comfortable playback."
        ),
        *map(play, _ONE_EAR, _ONE_EAR.values()),
        image(_spectrogram_figure(result, _ONE_EAR), "Spectrograms"),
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
        image(_spectrogram_figure(result, _TWO_EARS), "Left-ear spectrograms"),
        heading("The fit"),
        paragraph(
            f"The aid was given no audiogram. The simulated listener said whether they heard each "
            f"of {TONES} tones, and sometimes made a mistake. That found their thresholds with a "
            f"mean error of {error.mean():.1f} dB. Then they chose between two settings "
            f"{COMPARISONS} times, which brought the aid's gains from {before:.1f} to {after:.1f} "
            "dB of those that they like. Each question was the one that would tell the most."
        ),
        image(_fit_figure(result), "Fitted audiogram and gains"),
        heading("Feedback"),
        paragraph(
            "The canceller learns the path from the loudspeaker to each microphone while the aid "
            "runs. This is how much more gain the front one then allows before it would howl."
        ),
        image(_stable_gain_figure(result), "Added stable gain over time"),
    )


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


def _fit_figure(demo: Demonstration) -> Figure:
    """The answers to tones with the fitted audiogram, and how the gains approach the liked ones."""
    figure, (left, right) = new_figure(1, 2, size=(9, 3.8))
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


def _spectrogram_figure(demo: Demonstration, titles: dict[str, str]) -> Figure:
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


def _stable_gain_figure(demo: Demonstration) -> Figure:
    """How the canceller converges."""
    figure, axes = new_figure(size=(9, 2.6))
    axes.plot(demo.times, demo.added_stable_gain)
    axes.set(xlabel="Time (s)", ylabel="Added stable gain (dB)")
    axes.grid(alpha=0.3)
    return figure
