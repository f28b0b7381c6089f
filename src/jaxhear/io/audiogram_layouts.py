"""Every layout of an audiogram file, reduced to a list of points."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxhear.io.audiogram_cells import (
    ear_named,
    meanings,
    parse_column,
    parse_frequency,
    parse_level,
)
from jaxhear.io.table import Row


class Point(NamedTuple):
    """One threshold as it was written, and where."""

    listener: str | None
    ear: str | None
    frequency: str
    level: str
    place: str


def points_in_list(text: str) -> Iterator[Point]:
    """From `500:30,1000:40`."""
    for item in filter(str.strip, text.replace(";", ",").split(",")):
        frequency, colon, level = item.partition(":")
        if not colon:
            raise ValueError(f"{item!r} is not FREQUENCY:LEVEL, as in 500:30,1000:42.5")
        yield Point(None, None, frequency, level, repr(item.strip()))


def points_in_json(text: str) -> Iterator[Point]:
    """From Clarity's listeners, or from what `jaxhear audiogram` and `jaxhear fit` print."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON: {error}") from None
    single = isinstance(document, dict) and document.keys() & {"audiogram_cfs", "levels", "left"}
    entries = [document] if single else document
    named = entries.items() if isinstance(entries, dict) else ((None, entry) for entry in entries)
    for key, entry in named:
        try:
            listener = key or entry.get("name")
            for ear, frequencies, levels in _ears_in(entry):
                place = " ".join(map(str, filter(None, [listener, ear]))) or "levels"
                if len(frequencies) != len(levels) or not isinstance(levels, list):
                    raise ValueError(
                        f"{place}: {len(levels)} levels, {len(frequencies)} frequencies"
                    )
                for pair in zip(frequencies, levels, strict=True):
                    yield Point(listener and str(listener), ear, str(pair[0]), str(pair[1]), place)
        except (KeyError, TypeError, AttributeError):
            raise ValueError(
                "it is JSON, but not with `audiogram_cfs`, `audiogram_levels_l` and "
                "`audiogram_levels_r`, nor with `frequencies` and `levels`"
            ) from None


def _ears_in(entry: Any) -> list[tuple[str | None, Any, Any]]:
    if "audiogram_cfs" in entry:
        levels = {ear: entry[f"audiogram_levels_{ear[0]}"] for ear in ("left", "right")}
        return [(ear, entry["audiogram_cfs"], values) for ear, values in levels.items()]
    parts: list[tuple[Any, Any]] = [(ear, entry[ear]) for ear in ("left", "right") if ear in entry]
    return [(ear, part["frequencies"], part["levels"]) for ear, part in parts or [(None, entry)]]


def points_in_table(rows: list[Row]) -> Iterator[Point]:
    """From a table with frequencies across its top or down a column, under any title."""
    for index, row in enumerate(rows[:-1]):
        body = rows[index + 1 :]
        if _is_across(row):
            return _across(row, _data(row, body))
        titled = _is_across(body[0]) or (_is_down(body[0]) and not _is_units(body[0]))
        if _is_down(row) and not titled:
            return _down(row, _data(row, body))
    pairs = [row for row in rows if sum(map(bool, row.cells)) > 1]
    if pairs and all(
        parse_level(row.cell(1)) is not None and not any(row.cells[2:]) for row in pairs
    ):
        return _down(Row(0, ["frequency", "level"]), pairs)
    raise ValueError(
        "found no header. Use `frequency,left,right`, `ear,frequency,threshold`, or frequencies "
        "across the top"
    )


def _is_across(row: Row) -> bool:
    """Whether a row holds frequencies that could not be one frequency and its levels."""
    columns = {cell: column[0] for cell in row.cells if (column := parse_column(cell))}
    levels = [parse_level(cell) for cell in columns]
    not_levels = [x for x in levels if x is None or (isinstance(x, float) and x > 140)]
    convincing = len(not_levels) >= 2 or {1000, 2000, 4000} <= set(columns.values())
    return convincing and min(columns.values()) >= 60


def _is_down(row: Row) -> bool:
    has_number = any(isinstance(parse_level(cell), float) for cell in row.cells)
    named = any("frequency" in meanings(cell) or ear_named(cell) for cell in row.cells)
    return named and not has_number and sum(map(bool, row.cells)) > 1


def _is_units(row: Row) -> bool:
    return all(re.fullmatch(r"[-(\[ ]*(k?hz|db.*)?[)\]]?", cell.lower()) for cell in row.cells)


def _data(header: Row, body: list[Row]) -> list[Row]:
    """The rows under `header`, less repeats of it and notes that have a row to themselves."""
    for row in [header, *body]:
        if any("sound pressure" in meanings(cell) for cell in row.cells):
            raise ValueError(f"line {row.line} is in dB SPL, but an audiogram is in dB HL")
        if any(row.cells[len(header.cells) :]):
            raise ValueError(
                f"line {row.line} has more cells than the header. Quote any decimal comma, or "
                "separate the columns with semicolons"
            )
    return [
        row
        for row in body
        if row.cells != header.cells
        and (sum(map(bool, row.cells)) > 1 or any(map(parse_frequency, row.cells)))
    ]


def _across(header: Row, body: list[Row]) -> Iterator[Point]:
    columns = {i: column for i, cell in enumerate(header.cells) if (column := parse_column(cell))}
    labels = [i for i in range(len(header.cells)) if i not in columns]
    ear_column = _ear_column(header, body, labels)
    labels = [i for i in labels if i != ear_column and any(row.cell(i) for row in body)]
    for i in labels:
        if min(columns) < i < max(columns) and not header.cells[i].upper().startswith("AU"):
            raise ValueError(f"line {header.line}: {header.cells[i]!r} is not a frequency")
    listener_column = next(iter(_meaning(header, labels, "listener") or labels), None)
    for row in body:
        listener, row_ear = _labels(row, listener_column, ear_column)
        for i, (frequency, ear) in columns.items():
            yield Point(listener, ear or row_ear, f"{frequency}Hz", row.cell(i), f"line {row.line}")


def _down(header: Row, body: list[Row]) -> Iterator[Point]:
    rest = [i for i, cell in enumerate(header.cells) if "other test" not in meanings(cell)]
    ear_column = _ear_column(header, body, rest)
    rest = [i for i in rest if i != ear_column]
    by_ear = [i for i in rest if ear_named(header.cells[i])]
    rest = [i for i in rest if i not in by_ear]
    frequency_column = next(iter(_meaning(header, rest, "frequency") or rest), None)
    if frequency_column is None:
        raise ValueError(f"line {header.line} names no column of frequencies")
    listener_column = next(iter(_meaning(header, rest, "listener")), None)
    rest = [i for i in rest if i not in (frequency_column, listener_column) and header.cells[i]]
    numeric = [i for i in rest if any(isinstance(parse_level(r.cell(i)), float) for r in body)]
    columns = by_ear or _meaning(header, rest, "level") or numeric
    under_units = bool(body) and not any(map(str.isdigit, "".join(body[0].cells)))
    for row in body[under_units:]:
        listener, row_ear = _labels(row, listener_column, ear_column)
        for i in columns:
            owner = listener if by_ear or len(columns) == 1 else header.cells[i]
            ear = ear_named(header.cells[i]) if by_ear else row_ear
            yield Point(owner, ear, row.cell(frequency_column), row.cell(i), f"line {row.line}")


def _meaning(header: Row, columns: list[int], meaning: str) -> list[int]:
    return [i for i in columns if meaning in meanings(header.cells[i])]


def _ear_column(header: Row, body: list[Row], columns: list[int]) -> int | None:
    def names_ears(i: int) -> bool:
        cells = [row.cell(i) for row in body]
        named = all(ear_named(cell) and not any(map(str.isdigit, cell)) for cell in cells)
        return named or meanings(header.cells[i]) == {"ear"}

    return next(filter(names_ears, columns), None)


def _labels(row: Row, listener: int | None, ear: int | None) -> tuple[str | None, str | None]:
    side = None if ear is None else ear_named(row.cell(ear))
    if ear is not None and side is None:
        raise ValueError(f"line {row.line}: the ear {row.cell(ear)!r} is neither left nor right")
    return None if listener is None else row.cell(listener), side
