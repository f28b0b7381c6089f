"""The work of `jaxhear score`: which files go with which listeners, their scores, and the table."""

import csv
import functools
import hashlib
import math
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.cli import console
from jaxhear.cli.jobs import audio_files
from jaxhear.core.batching import batch, pad_clips
from jaxhear.dsp.levels import REFERENCE_LEVEL, db_to_power, power_to_db, sound_level
from jaxhear.ear import haspi, hasqi, loudness
from jaxhear.io.audio import read_audio, split_channel
from jaxhear.io.audiograms import listeners_in, read_hearing
from jaxhear.io.files import atomic, existing_file
from jaxhear.models.hlc import Audiogram, Ears

SCORES = ("haspi", "hasqi", "loudness", "level")
_COLUMNS = ("file", "listener", *SCORES, "stamp")
_ROWS_PER_DEVICE = 4
_SHORTEST_SECONDS = 0.5

# An ear is scored on these frequencies, so that all have one shape. They hold those of audiometry.
_FREQUENCIES = np.array([125, 250, 375, 500, 750, 1e3, 1500, 2e3, 3e3, 4e3, 6e3, 8e3, 12500, 16e3])


class Trial(NamedTuple):
    """One row's worth of work.

    Attributes:
        file: The name of the aided file in the table.
        listener: Who hears it, or "" for the only listener.
        clean, aided: The files, each with any chosen channel. There may be no clean one.
    """

    file: str
    listener: str
    clean: str | None
    aided: str


class Sounds(NamedTuple):
    """A trial's samples at the usual calibration, and thresholds, with a column for each ear."""

    clean: Float[np.ndarray | Array, "*rows samples ears"]
    aided: Float[np.ndarray | Array, "*rows samples ears"]
    thresholds: Float[np.ndarray | Array, "*rows frequencies ears"]


class Listeners:
    """The people that the options name. Each is read when first needed."""

    def __init__(self, source: str, chosen: str | None, columns: dict, ear: str) -> None:
        self.source, self.columns, self.ear = source, columns, ear
        self.names = [chosen] if chosen else listeners_in(source, columns) or [""]
        self.thresholds = functools.cache(self._thresholds)
        if len(self.names) == 1:
            self.thresholds(self.names[0])  # A mistake is then reported once, not for each file.

    def _thresholds(self, name: str) -> dict[str, np.ndarray]:
        """Under "left" and "right", or under "both" if the source names no ear."""
        hearing, notes = read_hearing(self.source, name or None, self.columns)
        ears = hearing.measured() if isinstance(hearing, Ears) else {self.ear: hearing}
        ears = {side: each for side, each in ears.items() if self.ear in (side, "both")}
        who = f"{self.source} {name}".strip()
        if not ears:
            raise ValueError(f"{who} has no measured threshold for the {self.ear} ear.")
        if len(ears) == 1 and self.ear not in ears:
            notes.append(f"only the {next(iter(ears))} ear was measured, so only it is scored")
        for note in notes:
            console.warn(f"{who}: {note}.")
        return {side: np.asarray(each.at(_FREQUENCIES)) for side, each in ears.items()}


def pair_up(clean: str, aided: str, listeners: list[str], out: Path | None) -> list[Trial]:
    """Each aided file with the clean one of its name, whatever the suffix, for each listener.

    The files in a subfolder that is named after a listener are that listener's alone.
    """
    (sources, clean_channel), (outputs, aided_channel) = map(_folder_and_channel, (clean, aided))
    if not outputs.is_dir():
        if sources.is_dir():
            raise ValueError(f"{sources} is a folder, so {outputs} must be one too.")
        existing_file(sources), existing_file(outputs)
        return [Trial(outputs.name, name, clean, aided) for name in listeners]
    cleans = audio_files(sources, out) if sources.is_dir() else [existing_file(sources)]
    stems = defaultdict(list)
    for name in cleans:
        stems[name.with_suffix("")].append(name)

    def source_of(*names: Path) -> str | None:
        if not sources.is_dir():
            return clean
        for name in names:  # `process` keeps the old suffix where two files would share a name.
            alike = stems.get(name.with_suffix(""), [])
            for found in (name, name.with_suffix(""), *(alike if len(alike) == 1 else [])):
                if found in stems.get(found.with_suffix(""), []):
                    return f"{sources / found}{clean_channel}"
        return None

    trials = []
    for name in audio_files(outputs, out):
        owner, *rest = name.parts
        is_owned = bool(rest) and owner in listeners
        files = source_of(name, Path(*rest or name.parts)), f"{outputs / name}{aided_channel}"
        trials += [
            Trial(name.as_posix(), who, *files) for who in ([owner] if is_owned else listeners)
        ]
    return trials


def _folder_and_channel(name: str) -> tuple[Path, str]:
    path, channel = split_channel(name)
    return path, "" if channel is None else f":{channel}"


class Table:
    """The rows so far, by file and listener. The CSV is replaced whole after each addition."""

    def __init__(self, path: Path | None, overwrite: bool) -> None:
        self.path, self.added = path, 0
        self.rows: dict[tuple[str, str], dict[str, Any]] = {}
        if path is None or overwrite or not path.exists():
            return
        with path.open(encoding="utf-8", newline="") as stream:
            try:
                header, *lines = list(csv.reader(stream)) or [list(_COLUMNS)]
                if tuple(header) != _COLUMNS:
                    raise ValueError
                for line in filter(None, lines):
                    row: dict[str, Any] = dict(zip(_COLUMNS, line, strict=True))
                    row |= {key: float(row[key]) if row[key] else None for key in SCORES}
                    self.rows[row["file"], row["listener"]] = row
            except (ValueError, csv.Error):
                raise ValueError(
                    f"{path} is not a table of scores: choose another name, or give --overwrite."
                ) from None

    def of(self, trials: list[Trial]) -> list[dict[str, Any]]:
        return [self.rows[trial[:2]] for trial in trials if trial[:2] in self.rows]

    def add(self, rows: list[dict[str, Any]]) -> None:
        self.rows |= {(row["file"], row["listener"]): row for row in rows}
        self.added += len(rows)
        if self.path is not None:
            with atomic(self.path) as partial, partial.open("w", -1, "utf-8", newline="") as stream:
                self.write(stream)

    def write(self, stream: TextIO) -> None:
        writer = csv.DictWriter(stream, _COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(row for _, row in sorted(self.rows.items()))


class Scorer(NamedTuple):
    """Scores trials.

    Attributes:
        listeners: Who may hear them.
        input_level, output_level: The dB SPL of an RMS of 1 in the clean and the aided files.
    """

    listeners: Listeners
    input_level: float
    output_level: float

    def one(self, trial: Trial) -> dict[str, float | None]:
        """The scores of one trial."""
        sounds, rate = self._read(trial)
        return _named(trial, _scores(sounds, rate))

    def fill(self, table: Table, trials: list[Trial]) -> int:
        """Score what `table` lacks, in batches of one shape, and return how many trials failed."""
        width, failures = min(_ROWS_PER_DEVICE * jax.device_count(), len(trials)), 0
        waiting: dict[tuple, list[tuple[Trial, str, Sounds]]] = defaultdict(list)

        def finish(shape: tuple) -> None:
            chosen, stamps, sounds = zip(*waiting.pop(shape), strict=True)
            filled = sounds + sounds[-1:] * (width - len(sounds))  # Another size would compile.
            found = _batch_scores(Sounds(*map(np.stack, zip(*filled, strict=True))), shape[0])
            table.add([
                {"file": trial.file, "listener": trial.listener, **_named(trial, x), "stamp": stamp}
                for trial, x, stamp in zip(chosen, found, stamps, strict=False)
            ])  # fmt: skip
            advance(len(chosen))

        with console.progress(f"{len(trials)} rows", len(trials)) as advance:
            for trial in trials:
                try:
                    stamp = self._stamp(trial)
                    if table.rows.get(trial[:2], {}).get("stamp") == stamp:
                        advance(1)
                        continue
                    sounds, rate = self._read(trial)
                except (ValueError, OSError) as error:
                    console.error(str(error))
                    table.rows.pop(trial[:2], None)  # It was made from something else.
                    failures += 1
                    advance(1)
                    continue
                sounds = sounds._replace(clean=_padded(sounds.clean), aided=_padded(sounds.aided))
                waiting[shape := (rate, sounds.aided.shape)].append((trial, stamp, sounds))
                if len(waiting[shape]) == width:
                    finish(shape)
            for shape in list(waiting):
                finish(shape)
        table.add([])
        return failures

    def _stamp(self, trial: Trial) -> str:
        """A checksum of all that a row is made from."""
        if trial.clean is None:
            raise ValueError(f"No clean file, or more than one, has the name of {trial.aided}.")
        ears = {side: x.tolist() for side, x in self.listeners.thresholds(trial.listener).items()}
        digest = hashlib.sha256(repr((ears, self.input_level, self.output_level)).encode())
        for path, channel in map(split_channel, (trial.clean, trial.aided)):
            digest.update(existing_file(path).read_bytes() + repr(channel).encode())
        return f"x{digest.hexdigest()[:16]}"  # The letter keeps a spreadsheet from seeing a number.

    def _read(self, trial: Trial) -> tuple[Sounds, int]:
        aided, rate = read_audio(trial.aided)
        clean, _ = read_audio(str(trial.clean), rate)
        for name, samples in ((trial.clean, clean), (trial.aided, aided)):
            if samples.shape[1] > 2:
                raise ValueError(f"{name} has more channels than two ears: choose one by FILE:N.")
        size = min(len(clean), len(aided))
        if not clean[:size].any():
            raise ValueError(f"{trial.clean} is silent, so there is nothing to compare with.")
        if size < _SHORTEST_SECONDS * rate:
            warnings.warn(f"{trial.aided}: HASPI is too high for so short a sound.", stacklevel=2)
        if abs(len(clean) - len(aided)) > _SHORTEST_SECONDS * rate:
            cut = f"only the first {size / rate:.1f} s are scored"
            warnings.warn(f"{trial.clean} and {trial.aided} differ in length: {cut}.", stacklevel=2)

        ears = self.listeners.thresholds(trial.listener)
        if "both" in ears:
            is_stereo = max(clean.shape[1], aided.shape[1]) == 2
            ears = dict.fromkeys(("left", "right")[: 1 + is_stereo], ears["both"])
        channels = [0 if side == "left" else -1 for side in ears]
        clean, aided = (
            samples[:size, channels] * np.float32(10 ** ((level - REFERENCE_LEVEL) / 20))
            for samples, level in ((clean, self.input_level), (aided, self.output_level))
        )
        return Sounds(clean, aided, np.stack(list(ears.values()), axis=1)), rate


def _padded(samples: np.ndarray | Array) -> np.ndarray:
    """One of a few lengths, with missing samples at the end."""
    (padded,), (real,) = pad_clips([samples])
    return np.where(real[:, None], padded, np.float32(np.nan))


@eqx.filter_jit
def _scores(sounds: Sounds, rate: int) -> Float[Array, " 4"]:
    """The indices of the better ear, and the mean loudness and power of the ears."""

    def of_ear(sounds: Sounds) -> tuple[Array, ...]:
        heard = sounds.aided, rate, Audiogram(_FREQUENCIES, sounds.thresholds)
        indices = haspi(sounds.clean, *heard), hasqi(sounds.clean, *heard)
        return *indices, loudness(*heard), db_to_power(sound_level(sounds.aided))

    perception, quality, sones, power = jax.lax.map(of_ear, Sounds(*(x.T for x in sounds)))
    return jnp.stack([perception.max(), quality.max(), sones.mean(), power_to_db(power.mean())])


_batch_scores = batch(_scores, in_axes=(0, None), tile=1)


def _named(trial: Trial, scores: Float[Array, " 4"]) -> dict[str, float | None]:
    values = console.decimals(scores)
    if values[0] == 0:
        console.warn(f"{trial.clean} is too soft for a normal ear to hear: check --input-level.")
    return {key: x if math.isfinite(x) else None for key, x in zip(SCORES, values, strict=True)}
