"""The audiogram that explains a listener's preferred version of a recording."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import soxr
from jaxtyping import Array, Bool, Float

from jaxhear.core.inputs import AudioLike
from jaxhear.core.module import as_float, is_traced
from jaxhear.core.summary import summary
from jaxhear.dsp.delay import find_delay
from jaxhear.models.hlc.audiogram import Audiogram
from jaxhear.models.hlc.audiogram_fit.model import CALIBRATION_DB
from jaxhear.models.hlc.audiogram_fit.pair import BLOCKS_AT_ONCE, Pair, measure_pair
from jaxhear.models.hlc.audiogram_fit.search import Candidate, Search, mixture
from jaxhear.models.hlc.compensator import Compensator
from jaxhear.models.hlc.prescription import RULES
from jaxhear.models.hlc.restoration import UNCOUPLED

MAX_SECONDS = 600
MAX_DELAY_SECONDS = 2.0

_POOR_DB, _EXACT_DB = 4.0, 0.5
_MOST_STRAIN = 75.0  # Of 47 standard normal numbers.
_LOUDEST_AID_DB_SPL = 120.0


class _Values(NamedTuple):
    """The part of an `AudiogramFit` that unpacks."""

    compensator: Compensator
    audiogram: Audiogram
    sd: Float[np.ndarray | Array, "*batch bands"]
    free_energy: float | Float[Array, "*batch"]
    losses: Float[Array, "*batch rounds"]
    converged: bool | Bool[Array, "*batch"]


class AudiogramFit(_Values):
    """What a pair of recordings shows. It unpacks into its first six attributes.

    Attributes:
        compensator: One that holds the audiogram and sounds like the preferred version.
        audiogram: The posterior mean, over all the rules.
        sd: Its standard deviation in dB.
        free_energy: Approximately -ln p(preferred levels | recording), in nats.
        losses: The objective after each round of the most probable fit.
        converged: Whether those rounds came to rest.
        rule: The most probable gain rule. Under `jit`, it is its place in `hlc.RULES`, unless
            `rule` was given.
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


def _flatten(fit: AudiogramFit) -> tuple[list[tuple[Any, Any]], str | None]:
    name = fit.rule if isinstance(fit.rule, str) else None
    leaves = *fit._fields, "delay", "residual", *([] if name else ["rule"])
    return [(jax.tree_util.GetAttrKey(leaf), getattr(fit, leaf)) for leaf in leaves], name


def _unflatten(name: str | None, children: Iterable[Any]) -> AudiogramFit:
    *values, delay, residual, rule = [*children, name] if name else children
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

    Under `jit` and `batch` the audiogram, its `sd` and the other numbers are the same, but:

    - Nothing warns or calls back. A pair that is unrelated or silent gives the prior, with
      `converged` False. Look at the `residual` too.
    - The compensator has a fixed form: an `Adjusted` stage of `rule`, or else of restoration.
    - `losses` has a fixed length, to which its last value is repeated.
    - The resampling and the search for the delay run on the host, through `jax.pure_callback`.

    Args:
        recording: Mono audio. Speech at soft, normal and loud levels shows most.
        preferred: Mono audio on the same calibration, of any length, up to 2 s late or early.
        sample_rate: That of the recording and of the fitted compensator, in Hz.
        preferred_rate: That of the preferred version, if it is another.
        rule: The aid's gain rule, if it is known.
        callback: Called with the number and the objective of each round.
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
    preferred_rate = preferred_rate or sample_rate
    heard, liked, delay, related = _aligned(system, recording, preferred, preferred_rate)
    pair = measure_pair(system, heard, liked, as_float(min(sample_rate, preferred_rate) / 2))
    traced = is_traced((pair, settings))
    if traced:
        pair = pair._replace(informative=pair.informative & related)
    elif not pair.informative.any():
        warnings.warn("The recording is silent or too short, so it shows nothing.", stacklevel=2)
        rule = rule or "restoration"
    elif not related:
        raise ValueError(
            "The two recordings are unrelated: the preferred version does not follow the "
            f"recording at any delay up to {MAX_DELAY_SECONDS:g} s. Check the files and channels."
        )
    rounds = itertools.count(1)
    search = Search(pair, heard, system, settings, lambda x: callback and callback(next(rounds), x))
    best = mixture(search.candidates(rule))
    name = rule or (_named_rule(best) if traced else RULES[int(_named_rule(best))])
    compensator, difference = search.sounding_like(
        best, name if isinstance(name, str) else RULES[0]
    )
    found: Any = best.found if traced else jax.device_get(best.found)
    sd, energy, residual = found.sd.thresholds, found.free_energy, found.residual
    if traced:
        losses, converged = found.losses, found.converged & pair.informative.any()
        delay = as_float(delay)
    else:
        for message in _warnings(pair, best._replace(found=found), float(difference)):
            warnings.warn(message, stacklevel=2)
        sd, energy, residual = np.array(sd, float), float(energy), float(residual)
        losses, converged = as_float(found.losses[: found.rounds]), bool(found.converged)
        delay = int(delay)
    audiogram = cast(Audiogram, compensator.hearing)
    fitted = AudiogramFit(compensator, audiogram, sd, energy, losses, converged)
    return fitted._replace(rule=name, delay=delay / sample_rate, residual=residual)


def _aligned(system: Compensator, recording: AudioLike, preferred: AudioLike, rate: int) -> tuple:
    """Both signals on one time axis, the delay in samples, and whether they are related at all."""
    signals = system.as_input(recording), system.as_input(preferred)
    if max(len(signals[0]) / system.sample_rate, len(signals[1]) / rate) > MAX_SECONDS:
        raise ValueError(f"A fit takes at most {MAX_SECONDS} s: cut the recordings.")
    chunk, dtype = BLOCKS_AT_ONCE * system.block_size, jnp.result_type(float)
    length = (len(signals[0]) // chunk + 1) * chunk

    def on_host(*signals: Any) -> tuple:
        heard, liked = map(np.asarray, signals)
        if rate != system.sample_rate:
            liked = soxr.resample(liked, rate, system.sample_rate)
        delay = find_delay(heard, liked, system.sample_rate, MAX_DELAY_SECONDS)
        lag, padded = delay or 0, np.full((2, length), [[0.0], [np.nan]], dtype)
        shared = np.append(np.full(max(-lag, 0), np.nan), liked[max(lag, 0) :])[: len(heard)]
        padded[0, : len(heard)], padded[1, : len(shared)] = heard, shared
        return *padded, np.int32(lag), np.bool(delay is not None)

    if not is_traced(signals):
        heard, liked, *found = on_host(*signals)
        return as_float(heard), as_float(liked), *found
    kinds = [((length,), dtype)] * 2 + [((), np.int32), ((), bool)]
    results = tuple(jax.ShapeDtypeStruct(*kind) for kind in kinds)
    return jax.pure_callback(on_host, results, *signals, vmap_method="sequential")


@jax.jit
def _named_rule(best: Candidate) -> Array:
    """The place of its rule in `RULES`. NAL-RP is called NAL-R for a loss at which they agree."""
    at_500, at_1000, at_2000 = (best.found.aid.thresholds[band] for band in (1, 3, 5))
    mild = (at_500 + at_1000 + at_2000 <= 180) & (at_2000 <= 90)
    return jnp.where(mild & (best.rule == RULES.index("nal-rp")), RULES.index("nal-r"), best.rule)


def _warnings(pair: Pair, best: Candidate, difference: float) -> list[str]:
    """What to tell the user, given the compensator's RMS difference from the preferred version."""
    found, error = [], best.found.residual
    if error > _POOR_DB or (error > _EXACT_DB and best.found.strain > _MOST_STRAIN):
        how = f"leaves a residual of {error:.1f} dB" if error > _POOR_DB else "needs odd gains"
        found.append(
            f"No rule explains the pair: the best {how}, so do not trust the audiogram. Check the "
            "order of the two recordings, and that nothing but an aid lies between them."
        )
    elif difference > _POOR_DB:
        found.append(
            f"The fitted compensator is {difference:.1f} dB RMS from the preferred version. Its "
            "limit or its gain ceiling may hold it back."
        )
    if signs := _signs_of_miscalibration(pair, best):
        found.append(
            f"The calibration looks wrong: {', and '.join(signs)}. The fitted compensator copies "
            "the levels as they were given, so check them before anyone listens."
        )
    return found


def _signs_of_miscalibration(pair: Pair, best: Candidate) -> list[str]:
    aid, sd, signs = best.found.aid, best.found.sd, []
    # Another aid's level detector may differ from ours by this much without being wrong.
    detector = 0.0 if best.ours else CALIBRATION_DB
    for error, spread, sign in (
        (aid.output_error, sd.output_error, "the preferred version is {} than the rule gives"),
        (
            aid.input_error,
            max(sd.input_error, detector),
            "the aid heard the recording {} than stated",
        ),
    ):
        if abs(error) > max(3.0, 2.5 * spread):
            signs.append(sign.format(f"{abs(error):.0f} dB {'louder' if error > 0 else 'softer'}"))
    loudest = 10 * np.log10(np.sum(10 ** (np.asarray(pair.preferred, float) / 10), axis=1).max())
    if loudest > _LOUDEST_AID_DB_SPL:
        signs.append(f"the preferred version reaches {loudest:.0f} dB SPL")
    return signs
