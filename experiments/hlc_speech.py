"""Compensation against NAL-R on real speech, judged by HASPI and HASQI."""

import itertools

import numpy as np

from experiments.common import TALKERS, print_table, recording
from experiments.judges import haspi, hasqi
from jaxhear import Audiogram, Compensator, at_level, process, sound_level

LEVELS = (50.0, 65.0, 80.0)
SECONDS = 4


def main() -> None:
    # The defaults were chosen on the first four seconds of three talkers; these are the last.
    clips = [recording(f"speech/{talker}")[-SECONDS * 16000 :] for talker in TALKERS]
    rows: list[list[object]] = []
    for name, level in itertools.product(("N3", "N4", "S2"), LEVELS):
        audiogram, scores = Audiogram.standard(name), []
        systems = Compensator(audiogram, 16000), Compensator.nal_r(audiogram, 16000, limit=140.0)
        for speech in (at_level(clip, level) for clip in clips):
            ours, linear = (process(system, speech) for system in systems)
            intelligibility = haspi(speech, ours, audiogram), haspi(speech, linear, audiogram)
            louder = float(sound_level(ours) - sound_level(linear))
            scores.append([*intelligibility, hasqi(speech, ours, audiogram), louder])
        rows.append([name, int(level), *np.mean(scores, axis=0)])
    rows.append(["mean", "", *np.mean([row[2:] for row in rows], axis=0)])
    print_table(["loss", "dB SPL", "HASPI", "NAL-R's HASPI", "HASQI", "dB above NAL-R"], rows)


if __name__ == "__main__":
    main()
