"""From the options of `process` and `denoise` to the devices, and the noise, that they describe."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxhear.aid import BinauralAid, HearingAid, Programme
from jaxhear.cli import console
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.limiter import DEFAULT_LIMIT, Limiter
from jaxhear.inference.hidden_markov import HiddenMarkovSource, frame_powers
from jaxhear.io.audio import AudioFile, read_response, split_channel
from jaxhear.io.audiograms import missing_ear_notes, read_hearing
from jaxhear.io.files import check_output, existing_file
from jaxhear.io.saving import load
from jaxhear.models.hlc import Adjusted, Audiogram, Compensator, Ears, prescribe
from jaxhear.scenes.loop import FeedbackLoop

_LONGEST_NOISE = 120.0  # seconds, of all channels together


class Settings(NamedTuple):
    """The options of `process` that change a device. None leaves it as it is.

    Attributes:
        denoise, programme, feedback_path, limit: As the command takes them.
    """

    denoise: bool
    programme: str | None
    feedback_path: str | None
    limit: float | None


def load_ears(
    audiogram: str | None,
    model: Path | None,
    listener: str | None,
    columns: dict[str, list[str]],
    ear: str,
    linked: bool,
) -> list[Any]:
    """The audiogram or model of one ear, or of the left and the right. None is not measured.

    Ears that are `linked` act on each other, so both come even where only one `ear` is wanted.
    """
    found, notes = (load(model), []) if model else read_hearing(str(audiogram), listener, columns)
    sides = ("left", "right") if ear == "both" else (ear,)
    pair = found.compensation if isinstance(found, BinauralAid) else found
    if isinstance(pair, Ears) and not pair.measured().keys() & sides:
        raise ValueError(
            f"{model or audiogram} has no measured threshold for the {' or '.join(sides)} ear."
        )
    sides = ("left", "right") if linked else sides
    ears = [getattr(found, side) for side in sides] if isinstance(found, Ears) else [found]
    for note in notes + (missing_ear_notes(pair) if ear == "both" else []):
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

    def prescribed(old: Any) -> Any:
        if isinstance(old, Ears):
            return Ears(*(stage and prescribed(stage) for stage in (old.left, old.right)))
        if isinstance(old, Adjusted):
            return prescribed(old.compensation)
        if not isinstance(getattr(old, "hearing", None), Audiogram):
            raise ValueError(f"--rule needs an audiogram, and the saved {_name(ear)} has none.")
        kept = {x: getattr(old, x) for x in ("strength", "gain_ceiling") if hasattr(old, x)}
        return prescribe(ear.bank, old.hearing, rule, reference_level=ear.reference_level, **kept)

    is_aid = isinstance(ear, Compensator | HearingAid | BinauralAid)
    new = prescribed(ear.compensation if is_aid else None)
    return eqx.tree_at(lambda device: device.compensation, ear, new)


def require_channels(file: AudioFile, option: str, channels: tuple[int, ...]) -> None:
    """Raise unless `file` has the channels that `option` names."""
    if max(channels) >= file.channels:
        raise ValueError(
            f"{option} needs channel {max(channels)}, but {file.path} has {file.channels} "
            "channel(s), counted from 0."
        )


def route_channels(
    file: AudioFile, ears: int, pair: tuple[int, int] | None
) -> list[tuple[int, tuple[int, ...]]]:
    """For each channel of the output, the index of its ear and the input channels that it hears."""
    if pair is not None:
        require_channels(file, "--mics", pair)
        return [(ear, pair) for ear in range(ears)]
    if ears == 1:
        return [(0, (channel,)) for channel in range(file.channels)]
    if file.channels > 2:
        raise ValueError(
            f"{file.path} has {file.channels} channels for two ears: use --left-mics and "
            "--right-mics, or else FILE:N, --mics or --ear."
        )
    return [(0, (0,)), (1, (file.channels - 1,))]


def build_device(
    ear: Audiogram | Processor | None,
    rate: int,
    microphones: int,
    settings: Settings,
) -> tuple[Processor, float]:
    """The processor for one ear, and the level in dB SPL that an RMS of 1 has inside it.

    An audiogram or a `Compensator` is built into a whole aid. Any other model runs as it is.
    An ear that was not measured wears no aid, and its sound passes only the limiter.
    """
    if ear is None:
        level: Any = DEFAULT_LIMIT if settings.limit is None else settings.limit
        return Limiter(rate, FilterBank(rate).block_size, level=level), REFERENCE_LEVEL
    device: Any = Compensator(ear, rate) if isinstance(ear, Audiogram) else ear
    if isinstance(device, Compensator):
        parts = device.at_rate(rate)
        device = HearingAid(
            None,
            rate,
            microphones=microphones,
            canceller=settings.feedback_path is not None,
            compensation=parts.compensation,
        )
        device = eqx.tree_at(lambda aid: aid.limiter, device, parts.limiter)
    if device.output_channels != 1:
        raise ValueError(
            f"The saved {_name(device)} is for two ears: give --left-mics and --right-mics."
        )
    if device.channels != microphones:
        remedy = "give --mics FRONT,REAR" if microphones == 1 else "leave out --mics"
        raise ValueError(
            f"The saved {_name(device)} has {device.channels} microphone(s): {remedy}."
        )
    return _with_options(device, settings)


def build_binaural(
    ears: list[Any],
    rate: int,
    microphones: tuple[int, int],
    settings: Settings,
) -> tuple[Processor, float]:
    """As `build_device`, for both ears at once. A saved device with two outputs runs as it is."""
    device = ears[0]
    if len(ears) > 1 or getattr(device, "output_channels", 1) == 1:
        left, right = (_one_ear(ear, rate) for ear in (ears[0], ears[-1]))
        limiters = [ear.limiter for ear in (left, right) if ear]
        if len({(x.sample_rate, float(x.reference_level)) for x in limiters}) > 1:
            raise ValueError("The two ears' models differ in sample rate or reference level.")
        lower = min(limiters, key=lambda limiter: float(limiter.level))
        if settings.limit is None and any(x.level != lower.level for x in limiters):
            console.warn(f"The ears' limits differ: both get the lower, {lower.level:g} dB SPL.")
        device = BinauralAid(
            None,
            lower.sample_rate,
            microphones=microphones,
            canceller=settings.feedback_path is not None,
            scene=settings.denoise,
            compensation=Ears(left and left.compensation, right and right.compensation),
        )
        device = eqx.tree_at(lambda aid: aid.limiter, device, lower)
    if device.nearest_outputs != (0,) * microphones[0] + (1,) * microphones[1]:
        counts = " and ".join(str(device.nearest_outputs.count(ear)) for ear in (0, 1))
        raise ValueError(
            f"The saved {_name(device)} has {counts} microphone(s) at the left and the right ear: "
            "give as many in --left-mics and --right-mics."
        )
    return _with_options(device, settings)


def _one_ear(ear: Any, rate: int) -> Compensator | HearingAid | None:
    """What holds the compensation and the limiter for one side of a binaural aid."""
    if isinstance(ear, Audiogram):
        return Compensator(ear, rate)
    if isinstance(ear, Compensator):
        return ear.at_rate(rate)
    if isinstance(ear, HearingAid) and ear.compensation is not None:
        console.warn("Of a saved HearingAid, a binaural aid takes only the gains and the limit.")
    elif ear is not None:
        raise ValueError(f"The saved {_name(ear)} has no gains to build a binaural aid from.")
    return ear


def _with_options(device: Processor, settings: Settings) -> tuple[Processor, float]:
    denoise, programme, feedback_path, limit = settings
    if isinstance(device, HearingAid | BinauralAid):
        device = _adjusted(device, settings)
    elif limit is not None or programme or not denoise:
        raise ValueError(
            "--programme, --limit and --no-denoise apply to a hearing aid, not to a "
            f"{_name(device)}."
        )
    reference = float(getattr(device, "reference_level", REFERENCE_LEVEL))
    if feedback_path is not None:
        device = FeedbackLoop(device, _paths(feedback_path, device), saturation=200.0)
    return device, reference


def _name(model: Any) -> str:
    return type(model).__name__


def _adjusted(aid: Any, settings: Settings) -> Processor:
    denoise, programme, feedback_path, limit = settings
    noise_stages = [name for name in ("scene", "suppressor", "programme") if hasattr(aid, name)]
    changes: dict[str, Any] = {} if denoise else dict.fromkeys(noise_stages)
    changes |= {"canceller": None, "shift": None} if feedback_path is None else {}
    if programme:
        kept = {x: getattr(aid.programme, x) for x in ("depths", "glide") if aid.programme}
        changes["programme"] = Programme(aid.bank, str(programme), **kept)
    if limit is not None:
        changes["limiter"] = dataclasses.replace(aid.limiter, level=limit)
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
        raise ValueError(
            f"{name} holds {taps.shape[1]} paths for {device.channels} microphone(s): "
            f"choose one for all with {name}:N."
        )
    return np.broadcast_to(taps, (len(taps), device.channels))


def check_noise_files(noise: str, saved: Path | None, source: str, target: Path) -> None:
    """Raise if an output would replace an input or the other output."""
    sample, recording = split_channel(noise)[0], split_channel(source)[0]
    if not recording.is_dir():
        check_output(target, sample)
    if saved is not None:
        check_output(saved, sample, recording)
        if saved.resolve() == target.resolve():
            raise ValueError(f"{saved} is both OUT and --save-noise: choose another file.")


def read_noise(name: str) -> HiddenMarkovSource:
    """A saved source, or one learned from every channel of an audio file or from FILE:CHANNEL."""
    path = existing_file(split_channel(name)[0])
    with path.open("rb") as file:
        is_saved = path.suffix.lower() == ".json" or file.read(64).lstrip().startswith(b"{")
    if not is_saved:
        return _learned_noise(AudioFile(name))
    source = load(name)
    if not isinstance(source, HiddenMarkovSource):
        raise ValueError(f"{path} holds a {type(source).__name__}, not a learned noise.")
    return source


def _learned_noise(file: AudioFile) -> HiddenMarkovSource:
    seconds, chunks = _LONGEST_NOISE / file.channels, []
    most = round(seconds * file.sample_rate)
    for chunk in file.chunks():
        chunks.append(chunk)
        if sum(map(len, chunks)) > most:
            console.warn(f"The noise is learned from the first {seconds:g} s of {file.path}.")
            break
    bank = FilterBank(file.sample_rate, hop=0.016, delay=0.032)
    powers = np.vstack([frame_powers(x, bank) for x in np.vstack(chunks)[:most].T])
    try:
        return HiddenMarkovSource.from_powers(powers, bank)
    except ValueError as error:
        raise ValueError(f"{file.path}: {error}") from None
