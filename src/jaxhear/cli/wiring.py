"""What a whole recording shows to be wrong with its microphones, or with how they were listed."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxhear.aid.microphones import are_dead, copies
from jaxhear.dsp.framing import frame_spectra, hann, stretches

_FRAME, _FRAMES = 0.032, 64
_LASTING = 0.5
"""A fault is reported if it lasts for this many seconds in all, or for half of the sound."""

_BASS, _SPEECH = (60.0, 220.0), (300.0, 3900.0)
"""In Hz. In the first, sound has nearly one phase all round a head."""

_LAGS = np.arange(-150, 151) * 1e-6
_ALIKE = 0.5
"""The agreement in phase, from -1 to 1, beyond which two channels are compared."""

_REAR_FIRST, _BOTH_REAR_FIRST, _SWAPPED = 55e-6, 48e-6, 15e-6
"""Delays in seconds. Behind the ears of two measured heads, sound from ahead takes 52 to 77 µs from
the front microphone to the rear one. From elsewhere it takes at most 53 µs the other way at one
ear, and 44 µs at both."""


class Survey(NamedTuple):
    """Sums over the frames of a recording, for each microphone or each pair.

    Attributes:
        frames: The number that are not digitally silent in every channel.
        missing, dead, copied: The number with each fault.
        phases, weights: In each bin, the weighted sum of the pair's phase difference as a complex
            number of size one, and the sum of those weights.
    """

    frames: Float[np.ndarray, ""] | float
    missing: Float[np.ndarray, " microphones"]
    dead: Float[np.ndarray, " microphones"]
    copied: Float[np.ndarray, "microphones microphones"]
    phases: Complex[np.ndarray, "bins microphones microphones"]
    weights: Float[np.ndarray, "bins microphones microphones"]


def microphone_warnings(
    chunks: Iterable[Float[np.ndarray, "_ channels"]],
    sample_rate: int,
    ears: Sequence[Sequence[int]],
) -> list[str]:
    """A sentence for each channel that is missing, dead, a copy, inverted or out of order.

    The first three are judged by the aid's own rules. The order is judged from the direction that
    most of the sound comes from, which is taken to be ahead. Where it passes an ear's microphones
    in less than about 50 µs, a list that is rear first cannot be told from a source behind.

    Args:
        chunks: The whole recording in pieces, as from `AudioFile.chunks`. A NaN is missing.
        sample_rate: In Hz.
        ears: The channels at each ear, front first: `[(0, 2)]` or `[(0, 2, 4), (1, 3, 5)]`, say.

    Returns:
        The warnings, which name channels as `ears` does.
    """
    names, size = [*itertools.chain(*ears)], round(_FRAME * sample_rate)
    counts, survey = tuple(map(len, ears)), None
    for samples, _ in stretches((x[:, names] for x in chunks), _FRAMES * size, _FRAMES * size):
        frames = samples[: len(samples) // size * size].reshape(-1, size, len(names))
        part = _surveyed(frames.transpose(0, 2, 1).astype(float), counts)
        survey = part if survey is None else Survey(*map(np.add, survey, part))
    if survey is None or not survey.frames:
        return []

    absences = {i: text for i in range(len(names)) if (text := _absence(survey, i, names))}
    working = [i for i in range(len(names)) if i not in absences]
    hertz = np.fft.rfftfreq(size, 1 / sample_rate)
    signs, inversions = _polarity(_agreement(survey, hertz, _BASS, np.zeros(1))[0], working, names)
    agreement = _agreement(survey, hertz, _SPEECH, _LAGS) * np.outer(signs, signs)
    sides = np.repeat(np.arange(len(ears)), counts)
    groups = [[i for i in working if sides[i] == side] for side in range(len(ears))]
    return [*absences.values(), *inversions, *_disorder(agreement, groups, names)]


def _surveyed(
    frames: Float[np.ndarray, "time microphones size"], counts: tuple[int, ...]
) -> Survey:
    """A frame counts by its amplitude, so pauses count for little and one bang is not all."""
    complete = np.isfinite(frames).all(axis=2, keepdims=True)
    frames = np.where(complete, frames, 0)
    frames -= frames.mean(axis=2, keepdims=True)
    powers = np.mean(frames**2, axis=2)
    spectra = frame_spectra(frames, hann(frames.shape[2])).transpose(2, 1, 0)
    roots = np.sqrt(np.abs(spectra))
    scaled = spectra / np.where(roots > 0, roots, 1)
    return Survey(
        float(np.sum(powers.any(axis=1) | ~complete.all(axis=(1, 2)))),
        np.sum(~complete[..., 0], axis=0, dtype=float),
        np.sum(are_dead(powers, counts) & complete[..., 0], axis=0, dtype=float),
        np.sum(copies(frames), axis=0, dtype=float),
        scaled @ scaled.conj().transpose(0, 2, 1),
        roots @ roots.transpose(0, 2, 1),
    )


def _absence(survey: Survey, index: int, names: list[int]) -> str | None:
    original = survey.copied[index].argmax()
    faults = {
        "is missing (NaN)": survey.missing[index],
        "is dead, or far below the others,": survey.dead[index],
        f"is a copy of channel {names[original]}": survey.copied[index, original],
    }
    fault, frames = max(faults.items(), key=lambda item: item[1])
    if frames < min(_LASTING / _FRAME, survey.frames / 2):
        return None
    extent = "throughout" if frames > 0.95 * survey.frames else f"for {frames * _FRAME:.1f} s"
    return f"Channel {names[index]} {fault} {extent}, so that microphone counts as absent."


def _agreement(
    survey: Survey,
    hertz: Float[np.ndarray, " bins"],
    band: tuple[float, float],
    lags: Float[np.ndarray, " lags"],
) -> Float[np.ndarray, "lags microphones microphones"]:
    """The mean cosine of each pair's phase difference, if the first leads by each of the `lags`."""
    bins = (band[0] < hertz) & (hertz < band[1])
    phases = survey.phases[bins] / np.where(survey.weights[bins] > 0, survey.weights[bins], 1)
    turns = np.exp(-2j * np.pi * np.outer(lags, hertz[bins]))
    return np.tensordot(turns, phases, 1).real / bins.sum()


def _polarity(
    bass: Float[np.ndarray, "microphones microphones"], working: list[int], names: list[int]
) -> tuple[Float[np.ndarray, " microphones"], list[str]]:
    """The sign of each microphone beside the first that works, and a warning if they differ."""
    opposed = [i for i in working if bass[working[0], i] < -_ALIKE]
    signs = np.where(np.isin(np.arange(len(names)), opposed), -1.0, 1.0)
    if not opposed:
        return signs, []
    fewer, more = sorted([opposed, [i for i in working if i not in opposed]], key=len)
    inverted, rest = _listed(fewer, names), _listed(more, names)
    return signs, [f"The polarity of {inverted} seems inverted, against that of {rest}."]


def _disorder(
    agreement: Float[np.ndarray, "lags microphones microphones"],
    groups: list[list[int]],
    names: list[int],
) -> Iterator[str]:
    """Warnings about the order of each ear's working microphones."""
    best, lead = agreement.max(axis=0), _LAGS[agreement.argmax(axis=0)]
    are_both = len(groups) == 2 and all(x and lead[x[0], x[-1]] < -_BOTH_REAR_FIRST for x in groups)
    for own, other in zip(groups, groups[::-1], strict=True):
        if len(own) < 2:
            continue
        channels, front, rear = _listed(own, names), own[0], own[-1]
        nearest = best[np.ix_(own, own)].min()
        if own is not other and other and best[np.ix_(own, other)].max() > nearest + _ALIKE:
            yield f"It seems that {channels} are not all at one ear: check the two lists."
        elif nearest > _ALIKE and (are_both or lead[front, rear] < -_REAR_FIRST):
            yield (
                f"Sound reaches channel {names[rear]} before channel {names[front]}. Unless it "
                f"comes from behind, {channels} are listed rear first: list them front first."
            )
        elif nearest > _ALIKE and len(own) == 3:
            steps = lead[own[:-1], own[1:]]
            if steps.min() < -_SWAPPED and steps.max() > _BOTH_REAR_FIRST:
                yield f"It seems that {channels} are in the wrong order: list them front to rear."


def _listed(indices: list[int], names: list[int]) -> str:
    return f"channel{'s' * (len(indices) > 1)} {', '.join(str(names[i]) for i in indices)}"
