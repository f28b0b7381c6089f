"""What an aid's free energy identifies of its canceller, which has the aid's gain in its loop."""

from operator import attrgetter

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

import jaxhear
from experiments.common import print_table, recording
from experiments.feedback.scenes import RATE, USUAL_PATH, in_the_ear, measured_paths
from jaxhear.metrics.fidelity import si_sdr

SECONDS, STEPS = 8, 15
NAMES = ("drift", "device_level")


def speech(name: str) -> Float[Array, " samples"]:
    return jaxhear.at_level(np.resize(recording(f"speech/{name}"), SECONDS * RATE), 65.0)


@eqx.filter_jit
def cancelled(loop: jaxhear.FeedbackLoop, source: Float[Array, " samples"]) -> Float[Array, ""]:
    """The SI-SDR in dB of what the canceller passes on, over the second half."""
    heard = jaxhear.run(loop, loop.blocks(source))[1].device.stages.canceller.audio.ravel()
    return si_sdr(source[len(source) // 2 :], heard[len(source) // 2 :])


def main() -> None:
    aid = jaxhear.HearingAid(jaxhear.Audiogram.standard("N3"), RATE)
    others = [speech(name) for name in ("vctk_p225_f", "arctic_aew_m", "arctic_axb_f")]
    behind = np.pad(measured_paths("free_field")[USUAL_PATH], (0, 60))
    paths = {"behind the ear": behind, "in the ear": in_the_ear(), "none": 0 * behind}
    parts = [attrgetter(f"device.canceller.tuning.{name}") for name in NAMES]
    rows = []
    for name, path in paths.items():
        start, heard = jaxhear.FeedbackLoop(aid, path), speech("vctk_p226_m")
        fitted = [jaxhear.fit(start, heard, trainable=part, steps=STEPS).model for part in parts]
        rows.append([name, *(np.mean([cancelled(x, y) for y in others]) for x in (start, *fitted))])
    print("Fitted in its loop to one talker, and tested on three others: SI-SDR in dB")
    print_table(["feedback path", "before", *NAMES], rows)


if __name__ == "__main__":
    main()
