"""A table of answers that grows as a test goes on, in the form that `jaxhear infer` reads."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path

from jaxhear.io.files import atomic
from jaxhear.io.tables.sources import MAX_BYTES
from jaxhear.io.tables.text import parse_table, read_text
from jaxhear.listener import SPEECH_LEVELS
from jaxhear.models.hlc import BAND_CENTRES

__all__ = ["CHOICE_COLUMNS", "GAIN_COLUMNS", "TONE_COLUMNS", "Record", "read_log", "write_log"]

Record = dict[str, str]
"""The cells of one row, by column."""

GAIN_COLUMNS = tuple(
    f"{setting}_{level:g}_{hz:g}"
    for setting in "ab"
    for level in SPEECH_LEVELS
    for hz in BAND_CENTRES
)
TONE_COLUMNS = ("ear", "frequency", "level", "heard", "calibrated", "time", "note")
CHOICE_COLUMNS = ("ear", *GAIN_COLUMNS, "choice", "calibrated", "time", "note")


def read_log(path: Path, columns: Sequence[str]) -> list[Record]:
    """The rows of a table that has just these `columns`, or none if there is no file yet."""
    if not path.exists():
        return []
    header, *rows = parse_table(read_text(path, MAX_BYTES), path).rows
    if [name.lower() for name in header.cells if name] != list(columns):
        raise ValueError(
            f"{path} was not written by `jaxhear listen`, or its columns have been changed. "
            "Choose another folder with --out."
        )
    for row in rows:
        if any(row.cells[len(columns) :]):
            raise ValueError(f"{path}, line {row.line} has more cells than the header.")
    return [{name: row.cell(index) for index, name in enumerate(columns)} for row in rows]


def write_log(path: Path, columns: Sequence[str], records: Sequence[Record]) -> None:
    """Replace the table, whole or not at all, and wait until it is on the disk."""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)
        file.flush()
        os.fsync(file.fileno())
