"""The free energy of an aid, for one ear or two, and what it identifies."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.identifiability import Needs, of_stage
from jaxhear.core.module import OUTPUT_LOSS
from jaxhear.models.feedback.canceller import LOOP_LOSS
from jaxhear.models.hlc import Ears
from jaxhear.models.hlc.gain_filter import PREFERENCES


def summed_energy(outputs: Iterable[Any]) -> Float[Array, " time"]:
    """The free energy at each step of all stages, at all their microphones and ears."""
    each = [x for y in outputs for x in ((y.left, y.right) if isinstance(y, Ears) else (y,))]
    energies = [output.free_energy for output in each if output is not None]
    return jnp.hstack([x.reshape(len(x), -1) for x in energies]).sum(axis=1)


def unidentified_stages(aid: Any) -> Needs:
    """All but what the canceller's own score identifies, and its `device_level` too.

    Any other stage could lower the scores of those after it by turning the sound down. Under an
    aid's gain, the likeliest `device_level` may cancel less than the default does.
    """
    needs = {name: OUTPUT_LOSS for name in aid.stages._fields if name != "canceller"}
    own = {} if aid.canceller is None else of_stage(aid, "canceller")
    own["canceller.tuning.device_level"] = LOOP_LOSS
    return needs | own | {"compensation": PREFERENCES}
