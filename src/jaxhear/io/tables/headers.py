"""Finding the header of a table."""

import itertools
from typing import NamedTuple

from jaxhear.io.tables.cells import (
    ear_named,
    is_blank,
    parse_column,
    parse_frequency,
    parse_level,
    parse_setting,
)
from jaxhear.io.tables.text import Row
from jaxhear.io.tables.titles import KINDS
from jaxhear.io.tables.words import EARS, UNITS, UNKNOWN, is_understood, meanings

_HEADINGS = KINDS | EARS | UNITS | {"level", "frequency"}


class NoHeader(ValueError):
    """A table holds neither an audiogram nor answers."""


class Parts(NamedTuple):
    """A table cut at its header, and whether the frequencies are across that."""

    above: list[Row]
    header: Row
    below: list[Row]
    across: bool


def find_header(rows: list[Row]) -> Parts:
    """The first row that heads a table, joined with any row of groups or units beside it."""
    for index, (row, following) in enumerate(itertools.pairwise(rows)):
        across = _is_across(row)
        if across or (_is_down(row) and not _is_title(row, following)):
            above, below = rows[:index], rows[index + 1 :]
            if above and (_is_groups(above[-1]) or _is_over_units(above[-1], row)):
                row = _joined(above.pop(), row)
            while below and _is_subheader(below[0], row if across else None):
                row = _joined(row, below.pop(0))
            return Parts(above, row, below, across)
    pairs = [row for row in rows if sum(map(bool, row.cells)) > 1]
    pairs = list(itertools.dropwhile(lambda row: row.cells[0].endswith(":"), pairs))
    if any(parse_frequency(row.cell(0)) for row in pairs) and all(
        parse_level(row.cell(1)) is not None and not any(row.cells[2:]) for row in pairs
    ):
        start = rows.index(pairs[0])
        return Parts(rows[:start], Row(0, ["frequency", "level"]), rows[start:], across=False)
    is_empty = rows and (_is_down(rows[-1]) or _is_across(rows[-1]))
    cause = (
        f"it has no rows under the header in line {rows[-1].line}"
        if is_empty
        else "found no header"
    )
    raise NoHeader(
        f"{cause}. An audiogram has `frequency,left,right`, `ear,frequency,threshold`, or "
        "frequencies across the top. A table of answers has a column `heard`, `correct`, "
        "`category`, `gain` or `choice`"
    )


def _is_across(row: Row) -> bool:
    """Whether a row holds frequencies that could not be one frequency and its levels."""
    columns = {
        cell: column[0]
        for cell in row.cells
        if (column := parse_column(cell)) and (UNKNOWN not in column[1] or column[1] & EARS)
        if not column[1] & {"date", "listener", "irrelevant", "no response"} and column[0] >= 60
    }
    levels = [parse_level(cell) for cell in columns]
    not_levels = [x for x in levels if x is None or (isinstance(x, float) and x > 140)]
    convincing = len(not_levels) >= 2 or {1000, 2000, 4000} <= set(columns.values())
    is_low = any(20 < (parse_frequency(cell) or 0) < 60 for cell in row.cells)
    return convincing and not is_low


def _is_down(row: Row) -> bool:
    has_number = any(isinstance(parse_level(cell), float) for cell in row.cells)
    named = any(_names_frequency(cell) or ear_named(cell) for cell in row.cells)
    return named and not has_number and sum(map(bool, row.cells)) > 1


def _names_frequency(cell: str) -> bool:
    return "frequency" in meanings(cell) or parse_setting(cell) is not None


def _is_title(row: Row, following: Row) -> bool:
    """Whether a row that names an ear or the frequency only stands above the real header."""
    names_frequency = any(map(_names_frequency, row.cells))
    if _is_across(following):  # Or a row of data with a year or a long ID beside its frequency.
        numbers = [i for i, cell in enumerate(following.cells) if i and parse_column(cell)]
        return not (names_frequency and all(map(row.cell, numbers)))
    if not names_frequency and (":" in row.cells[0] or _is_prose(row, following)):
        return True
    return _is_down(following) and not _is_subheader(following)


def _is_prose(row: Row, following: Row) -> bool:
    """Whether a row is like `Smith, left side`, with fewer cells than the header under it."""
    is_shorter = sum(map(bool, row.cells)) < sum(map(bool, following.cells))
    return is_shorter and _is_down(following) and not _is_groups(row)


def _is_groups(row: Row) -> bool:
    """Whether a row is like `,Right,,Left,`, whose cells each head several columns."""
    cells = [cell for cell in row.cells if cell]
    heads = any(meanings(cell) & (KINDS | EARS) for cell in row.cells[1:])
    return heads and all(map(is_understood, cells)) and not cells[0].endswith(":")


def _is_over_units(row: Row, units: Row) -> bool:
    """Whether `row` names its columns, and has the frequency where the next row has `Hz`."""
    pairs = zip(row.cells, units.cells, strict=False)
    aligned = any("frequency" in meanings(a) & meanings(b) for a, b in pairs)
    return aligned and _is_down(row)


def _is_subheader(row: Row, frequencies: Row | None = None) -> bool:
    """Whether a row is like `,AC,BC,AC,BC` or `Hz,dB HL,dB HL`, and so goes on with a header."""
    cells = {i: cell for i, cell in enumerate(row.cells) if not is_blank(cell.strip("()[]"))}
    if not all(is_understood(cell) and parse_level(cell) is None for cell in cells.values()):
        return False
    if frequencies is not None:
        return any(parse_column(frequencies.cell(i)) for i in cells)
    said = frozenset().union(*map(meanings, cells.values()))
    is_header = "frequency" in said and said & {"ear", "threshold", *EARS}
    return len(cells) > 1 and bool(said & _HEADINGS) and not is_header


def _joined(upper: Row, lower: Row) -> Row:
    """One header from two rows. A cell of the upper spans the empty ones that follow it."""
    cells, group = [], ""
    for above, below in itertools.zip_longest(upper.cells, lower.cells, fillvalue=""):
        group = above or group
        below = "" if meanings(below) == {"condition", "unit"} and above else below
        cells.append(f"{group} {below}".strip() if below else above)
    return Row(lower.line, cells)
