"""The folder of one person's answers, as `jaxhear infer` reads them. A test remembers no more."""

import csv
import datetime
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxhear.cli.listening.playback import EARS, Playback
from jaxhear.cli.listening.questions import Beeps, ToneHistory
from jaxhear.io.audiograms import read_evidence
from jaxhear.io.files import atomic
from jaxhear.io.tables.sources import MAX_BYTES
from jaxhear.io.tables.text import parse_table, read_text
from jaxhear.listener import SPEECH_LEVELS, Observations
from jaxhear.models.hlc import BAND_CENTRES

_NOTE = re.compile(r"(full scale [\d.]+ dB SPL)(?: then played (\d+) Hz at (-?\d+) dB HL)?")
_CELLS = {"ear": "left|right", "frequency": r"\d+", "level": r"-?\d+", "heard": "[01]"}

Record = dict[str, str]
"""The cells of one row, by column."""

_GAIN_COLUMNS = tuple(
    f"{setting}_{level:g}_{hz:g}"
    for setting in "ab"
    for level in SPEECH_LEVELS
    for hz in BAND_CENTRES
)
_TONE_COLUMNS = ("ear", "frequency", "level", "heard", "calibrated", "time", "note")
_CHOICE_COLUMNS = ("ear", *_GAIN_COLUMNS, "choice", "calibrated", "time", "note")


class Folder:
    """The tables of tones and choices, as they stood when this was made.

    The `note` of each row gives the calibration. That of an ear's last tone also gives any tone
    that has been played since and not answered, because the next rise is measured from it.

    Attributes:
        tones, choices: The rows.
        model: Where the model belongs.
    """

    def __init__(self, path: Path, playback: Playback) -> None:
        self._tones, self._choices = path / "tones.csv", path / "choices.csv"
        self._scale = f"full scale {playback.full_scale:g} dB SPL"
        self._calibrated = str(int(playback.calibration is not None))
        self.model = path / "model.json"
        self.tones = self._read(self._tones, _TONE_COLUMNS)
        self.choices = self._read(self._choices, _CHOICE_COLUMNS)

    def evidence(self) -> dict[str | None, list[Observations]]:
        """Each ear's observations, exactly as `jaxhear infer` reads them."""
        tables = (self._tones, self.tones), (self._choices, self.choices)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*its levels are relative")  # The page says so.
            return read_evidence([path for path, rows in tables if rows])

    def answers(self, ear: str) -> list[list[str]]:
        """The cells that one ear's evidence depends on."""
        rows = _of_ear(self.tones + self.choices, ear)
        return [[cell for name, cell in row.items() if name != "note"] for row in rows]

    def history(self, ear: str) -> ToneHistory:
        """The tones that one ear has been played."""
        rows = _of_ear(self.tones, ear)
        answers = [(_tone(row["frequency"], row["level"]), row["heard"] == "1") for row in rows]
        note = _NOTE.fullmatch(rows[-1]["note"]) if rows else None
        return ToneHistory(answers, _tone(note[2], note[3]) if note and note[2] else None)

    @property
    def comparisons(self) -> int:
        """How many have been answered. Each has a row for each ear."""
        return max(len(_of_ear(self.choices, ear)) for ear in EARS)

    def note_played(self, ear: str, tone: Beeps) -> None:
        """Record that `tone` awaits its answer. An ear's first is always the same, so need not."""
        if rows := _of_ear(self.tones, ear):
            played = f"then played {tone.frequency:g} Hz at {tone.level:g} dB HL"
            rows[-1]["note"] = f"{self._scale} {played}"
            _write_log(self._tones, _TONE_COLUMNS, self.tones)

    def add_tone(self, ear: str, tone: Beeps, heard: bool) -> None:
        """Save the answer to a tone."""
        for row in _of_ear(self.tones, ear):
            row["note"] = self._scale
        cells = {"frequency": f"{tone.frequency:g}", "level": f"{tone.level:g}"}
        self.tones.append(self._row(ear, cells | {"heard": str(int(heard))}))
        _write_log(self._tones, _TONE_COLUMNS, self.tones)

    def add_choice(
        self, gains: dict[str, Float[np.ndarray, "2 levels bands"]], choice: str
    ) -> None:
        """Save the choice of "A" or "B", with the gains that each ear heard."""
        for ear, table in gains.items():
            cells = {name: f"{x:z.2f}" for name, x in zip(_GAIN_COLUMNS, table.flat, strict=True)}
            self.choices.append(self._row(ear, cells | {"choice": choice}))
        _write_log(self._choices, _CHOICE_COLUMNS, self.choices)

    def _row(self, ear: str, cells: Record) -> Record:
        time = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        circumstances = {"calibrated": self._calibrated, "time": time, "note": self._scale}
        return {"ear": ear} | cells | circumstances

    def _read(self, path: Path, columns: tuple[str, ...]) -> list[Record]:
        """The rows of a table that has just these `columns`, or none if there is no file yet."""
        if not path.exists():
            return []
        (header, *lines), _ = parse_table(read_text(path, MAX_BYTES), path)
        if [name.lower() for name in header.filled] != list(columns):
            raise ValueError(
                f"{path} was not written by `jaxhear listen`, or its columns have been changed. "
                "Choose another folder with --out."
            )
        if long := [row.line for row in lines if any(row.cells[len(columns) :])]:
            raise ValueError(f"{path}, line {long[0]} has more cells than the header.")
        rows = [{name: row.cell(index) for index, name in enumerate(columns)} for row in lines]
        for number, row in enumerate(rows, 1):
            note = _NOTE.fullmatch(row["note"])
            if not (note and all(re.fullmatch(_CELLS.get(x, ".+"), row[x]) for x in columns)):
                raise ValueError(
                    f"{path}: answer {number} is not as `jaxhear listen` wrote it. Mend or delete "
                    "that row, or choose another folder with --out."
                )
            if (note[1], row["calibrated"]) != (self._scale, self._calibrated):
                stated = row["calibrated"] == "1"
                before = f"--calibration {note[1].split()[2]}" if stated else "no --calibration"
                raise ValueError(
                    f"{path} was begun with {before}, and levels on two scales cannot be mixed. "
                    "Resume it in the same way, or choose another folder with --out."
                )
        return rows


def _of_ear(rows: list[Record], ear: str) -> list[Record]:
    return [row for row in rows if row["ear"] == ear]


def _tone(frequency: str, level: str) -> Beeps:
    return Beeps(float(frequency), float(level))


def _write_log(path: Path, columns: Sequence[str], records: Sequence[Record]) -> None:
    """Replace the table, whole or not at all, and wait until it is on the disk."""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)
