"""`jaxhear demo`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhear.cli import console

_SPEECH = Path(__file__).parent / "synthetic_speech"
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
_PLAYBACK_PEAK, _HOWLING_PEAK = 0.5, 0.1


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")] = Path("demo"),
) -> None:
    """Fit a simulated listener, aid them in noise with feedback, and write a report."""
    from jaxhear.aid.demonstration import SAMPLE_RATE, demonstrate
    from jaxhear.io.audio import read_audio, write_audio
    from jaxhear.io.files import atomic
    from jaxhear.io.saving import save

    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file: --out takes a folder.")
    out.mkdir(parents=True, exist_ok=True)
    voices = [
        read_audio(_SPEECH / f"{name}.flac").samples[:, 0] for name in ("talker", "interferer")
    ]
    with console.progress("Fitting the listener and simulating the aid"):
        result = demonstrate(*voices)
    for name, sound in result.sounds.items():
        peak = _HOWLING_PEAK if name == "howling" else _PLAYBACK_PEAK
        scaled_like = result.sounds["microphone"] if name in _IMPAIRED else sound
        write_audio(out / f"{name}.wav", sound * peak / abs(scaled_like).max(), SAMPLE_RATE)
    save(result.aid, out / "aid.json")
    save(result.binaural, out / "binaural.json")
    with atomic(out / "report.html") as temporary:
        temporary.write_text(_report(result, out), encoding="utf-8")
    print(f"Open {out / 'report.html'}, with the volume low.")


def _report(result: Any, folder: Path) -> str:
    from jaxhear.aid.demonstration import COMPARISONS, SNR, TONES
    from jaxhear.dsp.levels import sound_level
    from jaxhear.plots import report

    def player(name: str, title: str) -> str:
        wav, level = folder / f"{name}.wav", sound_level(result.sounds[name].ravel())
        note = f"{wav.name}, {level:.0f} dB SPL in the simulation"
        return report.player(wav.read_bytes(), title, note)

    def delay(aid: Any) -> str:
        return f"{1000 * (aid.latency + aid.block_size) / aid.sample_rate:.1f} ms"

    error = abs(result.interview.fit.audiogram.at(result.truth.frequencies) - result.truth.levels)
    before, after = result.interview.gain_errors[[TONES, -1]]
    return report.page(
        "jaxhear: a hearing aid, fitted from answers",
        report.paragraph(
            "jaxhear is a Python library for hearing-aid research. It works out how a person "
            "hears from their answers to simple questions, and processes sound to suit them. It "
            "is not a medical device."
        ),
        report.paragraph(
            "Everything on this page is simulated. The listener is a program with a moderate "
            "hearing loss, the voices are synthetic, and the room and the aid are calculated. "
            "Start with the volume low."
        ),
        report.heading("Listen"),
        report.paragraph(
            f"A talker is in front, {SNR:g} dB above a second talker and a hiss from behind. The "
            f"aid has two microphones, which also hear its loudspeaker, and {delay(result.aid)} of "
            "delay. Each sound is scaled for comfortable playback."
        ),
        *map(player, _ONE_EAR, _ONE_EAR.values()),
        report.image(report.spectrogram_figure(result, _ONE_EAR), "Spectrograms"),
        report.heading("Listen through the hearing loss"),
        report.paragraph(
            "These two let a normal ear hear what the listener does: soft sounds vanish, strong "
            "ones stay loud, and the spectrum is smeared. Both are on the scale of the front "
            "microphone above, so leave the volume where that sounds like a conversation."
        ),
        *map(player, _IMPAIRED, _IMPAIRED.values()),
        report.heading("Listen with both ears"),
        report.paragraph(
            "Use headphones. The same sounds now reach a round head with three microphones at "
            "each ear, with no echo and no feedback. The binaural aid uses all six to pick out "
            f"the talker, with {delay(result.binaural)} of delay, and gives both ears the same "
            "gain. The spectrograms show the left ear."
        ),
        *map(player, _TWO_EARS, _TWO_EARS.values()),
        report.image(report.spectrogram_figure(result, _TWO_EARS), "Left-ear spectrograms"),
        report.heading("The fit"),
        report.paragraph(
            f"The aid was given no audiogram. The simulated listener said whether they heard each "
            f"of {TONES} tones, and sometimes made a mistake. That found their thresholds with a "
            f"mean error of {error.mean():.1f} dB. Then they chose between two settings "
            f"{COMPARISONS} times, which brought the aid's gains from {before:.1f} to {after:.1f} "
            "dB of those that they like. Each question was the one that would tell the most."
        ),
        report.image(report.fit_figure(result), "Fitted audiogram and gains"),
        report.heading("Feedback"),
        report.paragraph(
            "The canceller learns the path from the loudspeaker to each microphone while the aid "
            "runs. This is how much more gain the front one then allows before it would howl."
        ),
        report.image(report.stable_gain_figure(result), "Added stable gain over time"),
    )
