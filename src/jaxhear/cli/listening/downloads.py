"""The files that the result page offers."""

import io

import soundfile

from jaxhear.cli.listening.explanation import TYPICAL_DB, Thresholds
from jaxhear.cli.listening.playback import SAMPLE_RATE, Stereo
from jaxhear.cli.listening.questions import FREQUENCIES
from jaxhear.listener import HearingFit
from jaxhear.plots.audiograms import audiogram_figure


def sound_file(samples: Stereo) -> bytes:
    """A WAV of just what the page plays."""
    file = io.BytesIO()
    soundfile.write(file, samples, SAMPLE_RATE, "PCM_24", format="WAV")
    return file.getvalue()


def audiogram_picture(fits: dict[str, HearingFit], is_calibrated: bool) -> bytes:
    """A PNG that says by itself what it is."""
    figure, file = audiogram_figure(fits), io.BytesIO()
    (axes,) = figure.axes
    axes.axhspan(axes.get_ylim()[1], TYPICAL_DB, color="tab:green", alpha=0.08, label="typical")
    axes.legend(loc="lower left")
    axes.set_title("A self-test with jaxhear, and no diagnosis")
    if not is_calibrated:
        axes.set_ylabel("Hearing level (dB, not calibrated)")
    figure.savefig(file, format="png", dpi=150)
    return file.getvalue()


def audiogram_table(ears: dict[str, Thresholds], is_calibrated: bool) -> bytes:
    """A CSV that `--audiogram` reads."""
    rows = [
        f"{side},{hz:g},{level:z.1f},{sd:.1f},{is_calibrated:d}\n"
        for side, ear in ears.items()
        for hz, level, sd in zip(FREQUENCIES, ear.levels, ear.sd, strict=True)
    ]
    return "".join(["ear,frequency,threshold,sd,calibrated\n", *rows]).encode()
