"""From the options of `jaxhear process` to the devices that they describe."""

import dataclasses
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from jaxhear.aid import HearingAid
from jaxhear.cli import console
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.limiter import DEFAULT_LIMIT, Limiter
from jaxhear.io.audio import AudioFile, read_response
from jaxhear.io.audiograms import missing_ear_notes, read_hearing
from jaxhear.io.saving import load
from jaxhear.models.hlc import Adjusted, Audiogram, Compensator, Ears, prescribe
from jaxhear.scenes.loop import FeedbackLoop


def load_ears(
    audiogram: str | None, model: Path | None, listener: str | None, ear: str
) -> list[Any]:
    """The audiogram or model of one ear, or of the left and the right. None is not measured."""
    found, notes = (load(model), []) if model else read_hearing(str(audiogram), listener)
    sides = ("left", "right") if ear == "both" else (ear,)
    ears = [getattr(found, side) for side in sides] if isinstance(found, Ears) else [found]
    if all(each is None for each in ears):
        raise ValueError(
            f"{model or audiogram} has no measured threshold for the {' or '.join(sides)} ear."
        )
    for note in notes + (missing_ear_notes(found) if ear == "both" else []):
        console.warn(f"{model or audiogram}: {note}.")
    for each in ears:
        if not isinstance(each, Audiogram | Processor | None):
            raise ValueError(
                f"{model} holds a {type(each).__name__}, which does not process audio."
            )
    return ears


def with_rule(ear: Any, rule: str) -> Processor:
    """The device that follows `rule` for an audiogram, or for the audiogram in a saved model.

    A model keeps its limits and its strength. Its adjustments, made to another rule, are dropped.
    """
    if isinstance(ear, Audiogram):
        return Compensator(ear, 16000, rule=rule)  # `build_device` sets the rate.
    if not isinstance(ear, Compensator | HearingAid) or not isinstance(ear.hearing, Audiogram):
        raise ValueError(f"--rule needs an audiogram, and the saved {type(ear).__name__} has none.")
    old = ear.compensation
    while isinstance(old, Adjusted):
        old = old.compensation
    kept = {name: getattr(old, name) for name in ("strength", "gain_ceiling") if hasattr(old, name)}
    new = prescribe(ear.bank, ear.hearing, rule, reference_level=ear.reference_level, **kept)
    return eqx.tree_at(lambda device: device.compensation, ear, new)


def route_channels(
    file: AudioFile, ears: int, pair: tuple[int, int] | None
) -> list[tuple[int, tuple[int, ...]]]:
    """For each channel of the output, the index of its ear and the input channels that it hears."""
    if pair is not None:
        if max(pair) >= file.channels:
            raise ValueError(
                f"--mics needs channel {max(pair)}, but {file.path} has {file.channels} "
                "channel(s), counted from 0."
            )
        return [(ear, pair) for ear in range(ears)]
    if ears == 1:
        return [(0, (channel,)) for channel in range(file.channels)]
    if file.channels > 2:
        raise ValueError(
            f"{file.path} has {file.channels} channels for two ears: use FILE:N, --mics or --ear."
        )
    return [(0, (0,)), (1, (file.channels - 1,))]


def build_device(
    ear: Audiogram | Processor | None,
    rate: int,
    microphones: int,
    denoise: bool,
    feedback_path: str | None,
    limit: float | None,
) -> tuple[Processor, float]:
    """The processor for one ear, and the level in dB SPL that an RMS of 1 has inside it.

    An audiogram or a `Compensator` is built into a whole aid. Any other model runs as it is.
    An ear that was not measured wears no aid, and its sound passes only the limiter.
    """
    if ear is None:
        level: Any = DEFAULT_LIMIT if limit is None else limit
        return Limiter(rate, FilterBank(rate).block_size, level=level), REFERENCE_LEVEL
    device: Any = Compensator(ear, rate) if isinstance(ear, Audiogram) else ear
    if isinstance(device, Compensator):
        parts = device.at_rate(rate)
        device = HearingAid(
            None,
            rate,
            microphones=microphones,
            canceller=feedback_path is not None,
            compensation=parts.compensation,
        )
        device = eqx.tree_at(lambda aid: aid.limiter, device, parts.limiter)
    name = type(device).__name__
    if device.channels != microphones:
        remedy = "give --mics FRONT,REAR" if microphones == 1 else "leave out --mics"
        raise ValueError(f"The saved {name} has {device.channels} microphone(s): {remedy}.")
    if isinstance(device, HearingAid):
        device = _adjusted(device, denoise, feedback_path is not None, limit)
    elif limit is not None or not denoise:
        raise ValueError(f"--limit and --no-denoise apply to a hearing aid, not to a {name}.")
    reference = float(getattr(device, "reference_level", REFERENCE_LEVEL))
    if feedback_path is not None:
        device = FeedbackLoop(device, _paths(feedback_path, device), saturation=200.0)
    return device, reference


def _adjusted(aid: HearingAid, denoise: bool, in_loop: bool, limit: float | None) -> HearingAid:
    changes: dict[str, Any] = {} if denoise else {"suppressor": None}
    changes |= {} if in_loop else {"canceller": None, "shift": None}
    if limit is not None:
        changes["limiter"] = dataclasses.replace(aid.limiter, level=limit)  # type: ignore[arg-type]
    return eqx.tree_at(
        lambda aid: [getattr(aid, name) for name in changes],
        aid,
        list(changes.values()),
        is_leaf=lambda node: node is None,
    )


def _paths(name: str, device: Processor) -> np.ndarray:
    """A path for each microphone, from a file that has one for each or one for all."""
    taps = read_response(name, device.sample_rate)
    if taps.shape[1] not in (1, device.channels):
        raise ValueError(f"{name} holds {taps.shape[1]} paths: choose one with {name}:N.")
    return np.broadcast_to(taps, (len(taps), device.channels))
