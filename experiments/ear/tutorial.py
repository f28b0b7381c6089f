"""The tutorial's ten fitted aids, judged by pyclarity on real talkers and noises."""

import numpy as np
from clarity.evaluator.haspi import haspi_v2

from experiments.common import data_file, print_table
from experiments.judges import for_clarity
from jaxhear import Audiogram, at_level, process, read_audio, sound_level
from jaxhear.ear import loudness
from website import DOCS, tutorials

RATE, SAMPLES, SNR = 16000, 24000, 5.0
NOISES = {"busy_street": 55.0, "office": 55.0, "subway_station": 65.0, "laundry_room": 65.0}


def main() -> None:
    page = tutorials.run(DOCS / "tutorials/gradient.md").names
    ears = [Audiogram(page["frequencies"], levels) for levels in page["losses"]]
    talkers = sorted(data_file("corpus/talkers").iterdir())[101::4]

    def scores(clean: np.ndarray, noisy: np.ndarray, ear: Audiogram, change: np.ndarray) -> list:
        aided = np.float64(process(page["aid_for"](ear, change), noisy))
        np.random.seed(0)
        haspi, _ = haspi_v2(np.float64(clean), RATE, aided, RATE, for_clarity(ear), level1=100)
        return [haspi, loudness(aided, RATE, ear), sound_level(aided)]

    found = {}
    for talker, (noise, level) in zip(talkers, NOISES.items(), strict=False):
        clean, other = (
            np.asarray(at_level(read_audio(file, RATE).samples[RATE : RATE + SAMPLES, 0], db))
            for file, db in (
                (talker, level),
                (data_file(f"corpus/noises/{noise}.flac"), level - SNR),
            )
        )
        found[f"{noise}, {level:g} dB SPL"] = np.array([
            [scores(clean, clean + other, ear, share * change) for share in (0, 1)]
            for ear, change in zip(ears, page["changes"], strict=True)
        ])  # fmt: skip
    found["all"] = np.mean(list(found.values()), axis=0)

    rows = []
    for name, values in found.items():
        haspi, sones, level = values.transpose(2, 1, 0)
        counts = int((haspi[1] > haspi[0]).sum()), int((sones[1] > sones[0]).sum())
        rows.append([name, *haspi.mean(1), *sones.mean(1), *level.mean(1), *counts])
    titles = [f"{x}, {aid}" for x in ("HASPI", "sones", "dB SPL") for aid in ("NAL-R", "fitted")]
    print_table(["", *titles, "ears that gain", "ears that are louder"], rows, 3)


if __name__ == "__main__":
    main()
