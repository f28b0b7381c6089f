"""The audiogram that explains a listener's preferred version of a recording."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import scipy
import soxr
from jaxtyping import Array, Float

from jaxhear.core.inputs import AudioLike, as_audio, without_mono_axis
from jaxhear.core.module import as_float
from jaxhear.core.summary import summary
from jaxhear.dsp.delay import find_delay
from jaxhear.models.hlc.audiogram import Audiogram
from jaxhear.models.hlc.audiogram_fit.checks import doubts, rule_residual
from jaxhear.models.hlc.audiogram_fit.pair import Pair, measure_pair
from jaxhear.models.hlc.audiogram_fit.posterior import Explanation
from jaxhear.models.hlc.audiogram_fit.search import Search, is_nal_r
from jaxhear.models.hlc.compensator import Compensator
from jaxhear.models.hlc.restoration import UNCOUPLED

__all__ = ["MAX_SECONDS", "AudiogramFit", "fit_audiogram"]

MAX_SECONDS = 600
MAX_DELAY_SECONDS = 2.0


class _Values(NamedTuple):
    """The part of an `AudiogramFit` that unpacks."""

    compensator: Compensator
    audiogram: Audiogram
    sd: Float[np.ndarray, " bands"]
    free_energy: float
    losses: Float[Array, " steps"]
    converged: bool


class AudiogramFit(_Values):
    """What a pair of recordings shows. It unpacks into its first six attributes.

    Attributes:
        compensator: One that holds the audiogram and sounds like the preferred version.
        audiogram: The posterior mean, over all the rules.
        sd: Its standard deviation in dB.
        free_energy: Approximately -ln p(preferred levels | recording), in nats.
        losses: The objective at each step of the most probable fit.
        converged: Whether those steps came to rest.
        rule: The most probable gain rule.
        delay: The seconds by which the preferred version lags. Negative if it is early.
        residual: The RMS error in dB of that rule's third-octave levels, frame by frame.
    """

    rule: str = "restoration"
    delay: float = 0.0
    residual: float = math.nan

    def __repr__(self) -> str:
        return summary(self)

    def _replace(self, /, **changes: Any) -> "AudiogramFit":  # type: ignore[override]
        named = {name: changes.pop(name) for name in {"rule", "delay", "residual"} & {*changes}}
        result = super()._replace(**changes)
        vars(result).update(vars(self) | named)
        return result


def _flatten(fit: AudiogramFit) -> tuple[list[tuple[Any, Any]], str]:
    names = *fit._fields, "delay", "residual"
    return [(jax.tree_util.GetAttrKey(name), getattr(fit, name)) for name in names], fit.rule


def _unflatten(rule: str, children: Iterable[Any]) -> AudiogramFit:
    *values, delay, residual = children
    return AudiogramFit(*values)._replace(rule=rule, delay=delay, residual=residual)


# JAX would take it for a plain named tuple, and rebuild it from the six that unpack.
jax.tree_util.register_pytree_with_keys(AudiogramFit, _flatten, _unflatten)


def fit_audiogram(
    recording: AudioLike,
    preferred: AudioLike,
    sample_rate: int,
    *,
    preferred_rate: int | None = None,
    rule: str | None = None,
    callback: Callable[[int, float], object] | None = None,
    **settings: Any,
) -> AudiogramFit:
    """Infer the audiogram for which an aid, ours or another, turned `recording` into `preferred`.

    The gain rules are weighed by their evidence. The fit warns if none explains the pair or if the
    calibration looks wrong. Where the recording has no sound, the prior is returned.

    Args:
        recording: Mono audio. Speech at soft, normal and loud levels shows most.
        preferred: Mono audio on the same calibration, of any length, up to 2 s late or early.
        sample_rate: That of the recording and of the fitted compensator, in Hz.
        preferred_rate: That of the preferred version, if it is another.
        rule: The aid's gain rule, if it is known.
        callback: Called with the number and the objective of each step.
        **settings: For the `Compensator`, such as `reference_level`.

    Returns:
        An `AudiogramFit`.

    Raises:
        ValueError: If the two are not the same recording.
    """
    measured = {name: UNCOUPLED[name] for name in ("attack", "release")} | settings
    system = Compensator(
        Audiogram([1000], [0]), sample_rate, rule=rule or "restoration", **measured
    )
    heard = _checked(system, recording, sample_rate)
    liked = _checked(system, preferred, preferred_rate or sample_rate)
    delay = find_delay(heard, liked, sample_rate, MAX_DELAY_SECONDS)
    pair = measure_pair(
        system, heard, liked, delay or 0, min(sample_rate, preferred_rate or sample_rate) / 2
    )
    if not pair.informative.any():
        warnings.warn("The recording is silent or too short, so it shows nothing.", stacklevel=2)
        rule = rule or "restoration"
    elif delay is None:
        raise ValueError(
            "The two recordings are unrelated: the preferred version does not follow the "
            f"recording at any delay up to {MAX_DELAY_SECONDS:g} s. Check the files and channels."
        )
    steps = itertools.count(1)
    search = Search(pair, heard, system, settings, lambda x: callback and callback(next(steps), x))
    best, thresholds, sd, energy = _average(pair, search.explanations(rule))
    name = "nal-r" if rule is None and is_nal_r(best) else best.hypothesis.rule
    compensator, unlike = search.sounding_like(best, name, thresholds)
    error = rule_residual(pair, best)
    for message in doubts(pair, best, error, unlike):
        warnings.warn(message, stacklevel=2)
    audiogram = cast(Audiogram, compensator.hearing)
    fitted = AudiogramFit(compensator, audiogram, sd, energy, as_float(best.losses), best.converged)
    return fitted._replace(rule=name, delay=(delay or 0) / sample_rate, residual=error)


def _average(
    pair: Pair, found: list[tuple[Explanation, float]]
) -> tuple[Explanation, np.ndarray, np.ndarray, float]:
    """The most probable fit; the mean, standard deviation and free energy of their mixture.

    A threshold is taken to be off by as much again as the levels are.
    """
    fits, priors = zip(*found, strict=True)
    log_priors = np.log(np.divide(priors, sum(priors)))
    log_joint = log_priors - [fit.free_energy for fit in fits]
    residuals = np.array([rule_residual(pair, fit) for fit in fits])
    # No hypothesis is exactly true, so the odds are tempered. Those among other aids are tempered
    # more if the best of them fits badly, for then one rule can pass for another.
    weights = scipy.special.softmax(log_joint / 2)
    others = np.array(["level" in fit.hypothesis.prior.covariance for fit in fits])
    tempered = log_priors + (log_joint - log_priors) / max(2, residuals[others].min() ** 2)
    weights[others] = weights[others].sum() * scipy.special.softmax(tempered[others])
    means = np.array([fit.aid.thresholds for fit in fits])
    variances = np.array([fit.sd.thresholds**2 + fit.hypothesis.prior.unseen**2 for fit in fits])
    variances += residuals[:, None] ** 2
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    return fits[np.argmax(weights)], mean, sd, -float(scipy.special.logsumexp(log_joint))


def _checked(system: Compensator, audio: AudioLike, rate: int) -> Float[np.ndarray, " samples"]:
    """Mono `audio` at the rate of the `system`."""
    samples = np.asarray(without_mono_axis(as_audio(audio)))
    system.check_audio(samples)
    if len(samples) > MAX_SECONDS * rate:
        raise ValueError(f"A fit takes at most {MAX_SECONDS} s: cut the recordings.")
    return (
        samples if rate == system.sample_rate else soxr.resample(samples, rate, system.sample_rate)
    )
