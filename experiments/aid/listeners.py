"""An aid for the left ear of each of the 83 Clarity listeners, all fitted in one batch."""

import json
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from experiments.aid.scenes import FITTING, RATE, TESTING, listening
from experiments.common import data_file, keep_figure, print_table
from jaxhear import Audiogram, HearingAid, batch, fit, read_audiogram
from jaxhear.aid import percept_loss
from jaxhear.plots.figures import new_figure


def main() -> None:
    file = data_file("audiograms/clarity_listeners.json")
    ears = [read_audiogram(file, name).left for name in json.loads(file.read_text())]
    audiograms = jax.tree.map(lambda *x: np.stack(x), *ears)
    fitting, testing = (listening(settings[0], ears[0], 0) for settings in (FITTING, TESTING))

    def fit_one(audiogram: Audiogram) -> jax.Array:
        """The percept error on the test scene, before and after a fit on the other."""
        aid = HearingAid(audiogram, RATE, microphones=2, canceller=False)
        start = eqx.tree_at(lambda aid: aid.compensation.strength, aid, jnp.full(10, 0.9))
        fitted = fit(
            start,
            fitting._replace(audiogram=audiogram),
            loss=percept_loss,
            trainable=lambda aid: (aid.compensation.strength, aid.compensation.release),
            steps=12,
        ).model
        test = testing._replace(audiogram=audiogram)
        return jnp.stack([percept_loss(aid, test), percept_loss(fitted, test)])

    began = time.perf_counter()
    before, after = np.sqrt(batch(fit_one)(audiograms)).T
    seconds = time.perf_counter() - began

    figure, axes = new_figure(size=(6, 4))
    severity = audiograms.levels.mean(axis=1)
    axes.plot(severity, before, "o", label="default")
    axes.plot(severity, after, "x", label="fitted")
    axes.set(xlabel="Mean hearing level (dB HL)", ylabel="RMS percept error (dB)")
    axes.legend()
    keep_figure("aid_listeners", figure)
    row = [len(ears), before.mean(), after.mean(), int((after < before).sum()), seconds]
    print_table(["listeners", "error before (dB)", "after", "improved", "seconds"], [row])


if __name__ == "__main__":
    main()
