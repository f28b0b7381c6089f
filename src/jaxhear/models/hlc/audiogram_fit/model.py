"""How an unknown aid turns the levels of a recording into those of the preferred version.

    output = recording + gain + ripple + output error, in each cell
    gain   = rule(audiogram, band levels + input error) + adjustment(band levels)

The band levels follow the recording with unknown time constants and widths. The priors below say
which of these unknowns an aid has, and how large they are likely to be.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from jaxhear.core.module import as_float
from jaxhear.core.numerics import matmul
from jaxhear.dsp.bands import triangles
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import db_to_power, power_to_db
from jaxhear.models.hlc.audiogram import Audiogram
from jaxhear.models.hlc.audiogram_fit.pair import SLICES, THIRDS, TIME_OCTAVES, Cells, Pair
from jaxhear.models.hlc.bands import BAND_CENTRES, BAND_OCTAVES, speech_levels
from jaxhear.models.hlc.prescription import RULES, Prescription, prescribe
from jaxhear.models.hlc.restoration import LoudnessRestoration
from jaxhear.models.hlc.stage import adjustment

SPEECH = speech_levels()
CALIBRATION_DB = 3.5
"""The standard deviation of another aid's errors of calibration."""

_LINEAR_RULES = ("nal-r", "nal-rp", "camfit-linear")
_TRIANGLES = [triangles(BAND_OCTAVES, np.log2(centres / 1000)) for centres in SLICES]
# Octaves from 1 kHz, but shorter below 500 Hz, where audiograms level off.
_COURSE = np.maximum(BAND_OCTAVES, -1.4)
_WANDER = 32.0**2 * np.exp(-np.abs(np.subtract.outer(_COURSE, _COURSE)) / 16)
_AUDIOGRAMS = _WANDER + 5.0**2 * np.outer(_COURSE, _COURSE)  # The covariance of thresholds.


class Aid(NamedTuple):
    """The unknowns. The defaults are a `Prescription` for a typical loss.

    Attributes:
        thresholds: The audiogram at the band centres, in dB HL.
        output_error: By how many dB the preferred version is louder than its calibration says.
        input_error: By how many dB the aid took its input to be louder.
        attack: The time constant of rising levels, in octaves above a `Prescription`'s.
        release: That of falling levels.
        width: How far a band listens into its neighbours: log2 of the distance in octaves.
        knee: The level below which the gain grows no further, in dB above normal speech.
        band_limit: The band output in dB SPL above which the gain is taken back.
        level: Each band's departure from the rule at the level of speech, in dB.
        compression: Its departure in dB for each dB of input.
        ripple: Each third octave's departure in dB, which the aid's own filters cause.
        noise: Each third octave's steady noise, in dB above the level of its pauses.
        scatter: The logarithm of the scale, in dB, of the errors that all this leaves.
    """

    thresholds: Any = 42 + 6 * _COURSE
    output_error: Any = 0.0
    input_error: Any = 0.0
    attack: Any = 0.0
    release: Any = 0.0
    width: Any = -10.0
    knee: Any = -100.0
    band_limit: Any = 200.0
    level: Any = np.zeros(len(BAND_CENTRES))
    compression: Any = np.zeros(len(BAND_CENTRES))
    ripple: Any = np.zeros(len(THIRDS))
    noise: Any = np.full(len(THIRDS), -10.0)
    scatter: Any = 1.0


class Rule(NamedTuple):
    """A gain rule in the form of arrays, so that one compiled fit serves them all.

    Attributes:
        choice: Its place in `RULES`.
        settings: For its stage. Those that only another rule takes are ignored.
    """

    choice: Int[Array | np.ndarray, ""]
    settings: dict[str, Any]

    def settings_for(self, name: str) -> dict[str, Any]:
        """Those that the stage for the rule `name` takes."""
        stage = LoudnessRestoration if name == "restoration" else Prescription
        return {key: x for key, x in self.settings.items() if key in stage.__dataclass_fields__}


class OptimisedRule(Rule):
    """The rule "optimised", which is too large to compile with the rest."""


@eqx.filter_jit
def predict(aid: Aid, rule: Rule, pair: Pair) -> Cells:
    """The level in dB SPL of each cell of the aid's output, before noise."""
    bank, hearing = FilterBank(16000), Audiogram(BAND_CENTRES, aid.thresholds)
    names = RULES[-1:] if isinstance(rule, OptimisedRule) else RULES[:-1]
    stages = [prescribe(bank, hearing, name, **rule.settings_for(name)) for name in names]
    rules = [lambda levels, stage=stage: stage.gains(levels) for stage in stages]

    def band_gains(levels: Array) -> Array:
        heard = _widened(levels, aid.width) + aid.input_error
        above_knee = _soft_maximum(heard, jnp.asarray(SPEECH, float) + aid.knee)
        gains = jax.lax.switch(rule.choice, rules, above_knee)
        gains = -_soft_maximum(-gains, heard - aid.band_limit)
        return gains + adjustment(levels, aid.level, 0.0, aid.compression)

    attack, release = (_lagrange(getattr(aid, name), x) for name, x in TIME_OCTAVES.items())
    levels = jnp.tensordot(jnp.outer(attack, release), pair.envelopes, precision="highest")
    gains = jax.vmap(band_gains)(levels)
    # The slices are added one by one: JAX 0.10 can miscompile the Jacobian of a sum over an axis.
    slices = zip(pair.powers, _TRIANGLES, strict=True)
    total = sum(powers * db_to_power(matmul(gains, shares)) for powers, shares in slices)
    return power_to_db(total) + aid.ripple[None] + aid.output_error


def _widened(levels: Array, width: Array) -> Array:
    """The levels as wider bands would find them. Those of normal speech stay as they are."""
    speech = jnp.asarray(SPEECH, float)
    reach = jnp.exp(-jnp.asarray(np.abs(BAND_OCTAVES[:, None] - BAND_OCTAVES), float) / 2**width)
    wide, usual = (power_to_db(matmul(db_to_power(x), reach)) for x in (levels, speech))
    return speech + wide - usual


def _lagrange(x: Array, nodes: np.ndarray) -> Array:
    """The weights that interpolate a table at `nodes` by one polynomial, held beyond its ends."""
    place = jnp.clip(x, nodes[0].item(), nodes[-1].item()) / nodes[-1].item()
    powers = jnp.stack([place**degree for degree in range(len(nodes))])
    return matmul(powers, np.linalg.inv(np.vander(nodes / nodes[-1], increasing=True)))


def _soft_maximum(a: Array, b: Array) -> Array:
    """A corner rounded over a few dB, so that a fit feels it from afar."""
    return a + 2 * jax.nn.softplus((b - a) / 2)


class Prior(NamedTuple):
    """The belief that an `Aid` is `mean + root @ z`, for independent numbers z of unit scale.

    Attributes:
        mean: The typical aid.
        root: The Cholesky factor of the covariance. It is zero for a field that is fixed.
        least_error: The least scale of the errors in level, in dB.
        unseen: The standard deviation in dB of what the gains cannot show of a threshold.
    """

    mean: Aid
    root: Float[Array, "unknowns unknowns"]
    least_error: Float[Array, ""]
    unseen: Float[Array, ""]


def own_aid(attack: Any, release: Any) -> Prior:
    """This library's compensator, with an unknown audiogram and a nearly right calibration."""
    mean = Aid(attack=attack, release=release)
    return _prior(mean, thresholds=_AUDIOGRAMS, output_error=0.5**2, input_error=0.5**2)


def another_aid(rule: str) -> Prior:
    """An aid that follows `rule` roughly, with its own bands, time constants, knee and limit."""
    linear = rule in _LINEAR_RULES
    low = np.interp(np.log2(THIRDS), np.log2([200, 600]), [2.0, 0.0])  # Short filters blur these.
    return _prior(
        Aid(attack=-1.0, release=-1.0, width=-2.5, knee=-25.0, band_limit=110.0),
        least_error=0.7,
        # An aid looks at the audiogram only at its own bands. To a linear rule, too loud is a
        # greater loss: NAL-R gives 0.46 dB for a dB of it.
        unseen=CALIBRATION_DB / 0.46 if linear else 3.0,
        thresholds=_AUDIOGRAMS,
        output_error=0.5**2 if linear else CALIBRATION_DB**2,
        input_error=CALIBRATION_DB**2,
        attack=1.5**2,
        release=1.5**2,
        width=1.0,
        knee=10.0**2,
        band_limit=10.0**2,
        level=_smooth(BAND_CENTRES, common=0.0, each=0.7 if linear else 2.0),
        compression=_smooth(BAND_CENTRES, *((0.01, 0.01) if linear else (0.05, 0.04))),
        ripple=(0.8 if linear else 1.5) ** 2 * np.eye(len(THIRDS))
        + np.outer(low, low) * _smooth(THIRDS, 0.0, 1.0),
    )


def first_guess(rule: str) -> Aid:
    """Where a fit of `another_aid` starts: at thresholds for which every rule gives gain.

    Wide errors let a compressor's fit move the thresholds before its details. They would let the
    prior pull a linear rule down to where it gives no gain, and so no gradient.
    """
    scatter = as_float(1.0 if rule in _LINEAR_RULES else np.log(12.0))
    thresholds = as_float(np.full(len(BAND_CENTRES), 58.0))
    return another_aid(rule).mean._replace(thresholds=thresholds, scatter=scatter)


def sound_alike(aid: Aid) -> Prior:
    """Whatever a saved compensator can do to sound like `aid`, while it keeps the thresholds."""
    level, compression = _smooth(BAND_CENTRES, 15.0, 5.0), _smooth(BAND_CENTRES, 0.1, 0.1)
    return _prior(aid, attack=1.0, release=1.0, level=level, compression=compression)


def _prior(mean: Aid, least_error: float = 0.1, unseen: float = 0.2, **covariances: Any) -> Prior:
    """From the covariance of each field that is not fixed. The noise and scatter never are."""
    covariances |= {"noise": _smooth(THIRDS, common=15.0, each=8.0), "scatter": 2.0**2}
    blocks = [
        np.linalg.cholesky(np.atleast_2d(covariances[name]))
        if name in covariances
        else np.zeros((np.size(value),) * 2)
        for name, value in mean._asdict().items()
    ]
    return Prior(
        *jax.tree.map(as_float, (mean, scipy.linalg.block_diag(*blocks), least_error, unseen))
    )


def _smooth(frequencies: Any, common: float, each: float) -> np.ndarray:
    """A covariance from two standard deviations: one for all, and one that lasts an octave."""
    apart = np.abs(np.subtract.outer(*[np.log2(frequencies)] * 2))
    return common**2 + each**2 * np.exp(-apart)
