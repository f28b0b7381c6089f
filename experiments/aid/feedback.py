"""The whole aid, fitted to N3, on measured feedback paths: with and without its canceller."""

import numpy as np
from pystoi import stoi

from experiments.common import data_file, print_table, recording
from jaxhear import Audiogram, FeedbackLoop, HearingAid, at_level, process, read_audio, sound_level

RATE, SECONDS, SETTLED = 16000, 12, slice(6 * 16000, None)
CASES = (
    ("vctk_p226_m", 65, "free_field", 6),
    ("vctk_p225_f", 65, "free_field", 19),
    ("arctic_aew_m", 65, "phone_near", 6),
    ("arctic_axb_f", 65, "phone_near", 25),
    ("vctk_p226_m", 50, "phone_near", 13),
    ("vctk_p225_f", 80, "free_field", 28),
)


def main() -> None:
    audiogram, rows = Audiogram.standard("N3"), []
    aids = HearingAid(audiogram, RATE), HearingAid(audiogram, RATE, canceller=False)
    for talker, level, paths, channel in CASES:
        speech = at_level(np.resize(recording(f"speech/{talker}"), SECONDS * RATE), float(level))
        path = read_audio(data_file(f"feedback/{paths}.wav")).samples[:, channel]
        cancelled, howling, same_aid, plain_aid = (
            np.asarray(process(FeedbackLoop(aid, gain * path), speech))[SETTLED]
            for gain in (1, 0)
            for aid in aids
        )
        row: list[object] = [talker, level, f"{paths}:{channel}"]
        for output, reference in (
            (cancelled, same_aid),
            (cancelled, plain_aid),
            (howling, plain_aid),
        ):
            row += [sound_level(output) - sound_level(reference), stoi(reference, output, RATE)]
        rows.append(row)
    header = ["dB", "STOI", "dB, plain", "STOI, plain", "dB, no canceller", "STOI, no canceller"]
    print_table(["talker", "dB SPL", "path", *header], rows)


if __name__ == "__main__":
    main()
