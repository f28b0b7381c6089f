"""The header of a table, and what its titles say of the ear, the kind of test and the unit."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxhear.io.tables.cells import (
    ear_named,
    is_blank,
    parse_column,
    parse_flag,
    parse_frequency,
    parse_level,
    parse_setting,
)
from jaxhear.io.tables.points import Point
from jaxhear.io.tables.text import Row
from jaxhear.io.tables.words import EARS, UNITS, UNKNOWN, is_understood, meanings

_KINDS = frozenset(
    {"air", "other test", "bone", "detection", "aided", "unaided", "masked", "unmasked", "masking"}
)

_NOTHING: frozenset[str] = frozenset()
_OF_SOMETHING_ELSE = {UNKNOWN, "irrelevant", "listener", "average", "note"}
_QUANTITY = re.compile(r"\d ?(db ?\(?)?(spl|sl|hl)|(spl|[a%]\)?)[)\]:=, ]+\d{1,3}(\.\d+)?$", re.I)

_HEADINGS = _KINDS | EARS | UNITS | {"level", "frequency"}


class Section(NamedTuple):
    """All that the titles above a row say.

    Attributes:
        ears: The ear that they name, or both if two of them disagree.
        labels: The kind of test and the unit.
        is_plain: Whether a title says little but its ear, as `Left ear` does.
        doubtful: A title that may name an ear, but is not taken to.
    """

    ears: frozenset[str] = _NOTHING
    labels: frozenset[str] = _NOTHING
    is_plain: bool = False
    doubtful: str = ""

    def under(self, titles: Iterable[Sequence[str]]) -> "Section":
        """The section that follows this one under `titles`, each given as its cells.

        What they say replaces what was said before them, and what they leave out still holds.
        """
        section, ears, units = self, _NOTHING, _NOTHING
        for cells in titles:
            title = " ".join(filter(None, cells))
            if "=" in title and not meanings(title.partition("=")[0]) & {"ear", "condition"}:
                continue  # A legend, such as `X = left`, heads nothing.
            said, named = meanings(title), _ears(cells)
            is_plain = not said & _OF_SOMETHING_ELSE
            if "not measured" in said:
                ears = _NOTHING
            if len(named) == 1 and "not measured" not in said:
                section = section._replace(is_plain=is_plain or bool(ears and section.is_plain))
                section = section._replace(ears=(ears := ears | named))
            elif not ears and (len(named) == 2 or (is_plain and "both" in said)):
                section = section._replace(ears=_NOTHING, labels=section.labels | said & {"both"})
            elif len(said & EARS) == 1:
                section = section._replace(doubtful=title)
            if (kinds := _kinds(title)) is not None:
                section = section._replace(labels=section.labels - _KINDS | kinds)
            if units := units | _units(title):
                section = section._replace(labels=section.labels - UNITS | units)
        return section

    def applied(self, point: Point, ears_in_table: frozenset[str]) -> Point:
        """`point` with these labels, and with a problem if its own ear is not the title's.

        A title such as `Better ear: right` says nothing against a table of both ears.
        """
        own, problem, warning = point.labels & EARS, "", ""
        if not own and len(self.ears) == 2:
            problem = "one title says the left ear and another says the right"
        elif own and self.ears and not own & self.ears:
            if self.is_plain or not self.ears & ears_in_table:
                problem = f"it is of the {min(own)} ear, but its title says the {min(self.ears)}"
        elif not own and not self.ears and self.doubtful:
            warning = f"the title {self.doubtful!r} is not taken to name an ear, as `Left ear` is"
        return point._replace(
            labels=point.labels | self.labels | (_NOTHING if own else self.ears),
            problem=point.problem or problem,
            warning=point.warning or warning,
        )


def _ears(cells: Sequence[str]) -> frozenset[str]:
    """The ears that a title names. Among other matter it needs the word `ear`."""
    title = " ".join(cells)
    said = meanings(title)
    if not said & _OF_SOMETHING_ELSE:
        return said & EARS
    spelt_out = meanings(" ".join(re.findall(r"\w{4,}", title))) & EARS
    if said >= {"irrelevant", "other test"}:  # The side of a tinnitus.
        return _NOTHING
    if "ear" not in said:
        return spelt_out if UNKNOWN not in said else _NOTHING
    parts = [part for cell in cells for part in re.split(r"[,;:=|()]", cell) if part.strip()]
    pairs = [meanings(" ".join(pair)) for pair in itertools.pairwise(["", *parts])]
    alone = [each for each in (*pairs, *map(meanings, parts)) if each - EARS == {"ear"}]
    return EARS & spelt_out.union(*alone)


def _kinds(title: str) -> frozenset[str] | None:
    """The kind of test that a title names: none if it names several, and None if it names none."""
    said = meanings(title)
    if UNKNOWN in said:  # Of `Bone conduction of A. N. Other`, only the first words are sure.
        is_denied = parse_flag(title.split()[-1]) is False
        is_other = said & {"heading", "air", "unaided"} == {"heading"} and not is_denied
        return said & {"bone", "aided"} | {"other test"} if is_other else None
    is_setting = re.search(r"[:=] ?-?\d{1,3}\b", title) and not said & {"bone", "aided"}
    if not said & _KINDS or "irrelevant" in said or is_setting:  # Such as `Gain: 0 dB`.
        return None
    is_mixed = said >= {"air", "other test"} or said >= {"aided", "unaided"}
    return _NOTHING if is_mixed else said & _KINDS


def _units(title: str) -> frozenset[str]:
    """The unit of the levels that a title gives, which `Noise: 30 dB SPL` does not."""
    said = meanings(title)
    is_of_levels = said & {"level", "unit", "dB SPL"} or not said & _OF_SOMETHING_ELSE
    return said & UNITS if is_of_levels and not _QUANTITY.search(title) else _NOTHING


class NoHeader(ValueError):
    """A table holds neither an audiogram nor answers."""


def find_header(rows: list[Row]) -> tuple[list[Row], Row, list[Row], bool]:
    """The first row that heads a table, joined with any row of groups or units beside it.

    Returns:
        The rows above, the header, the rows below, and whether the frequencies are across it.
    """
    for index, (row, following) in enumerate(itertools.pairwise(rows)):
        across = _is_across(row)
        if across or (_is_down(row) and not _is_title(row, following)):
            above, below = rows[:index], rows[index + 1 :]
            if above and (_is_groups(above[-1]) or _is_over_units(above[-1], row)):
                row = _joined(above.pop(), row)
            while below and _is_subheader(below[0], row if across else None):
                row = _joined(row, below.pop(0))
            return above, row, below, across
    pairs = [row for row in rows if len(row.filled) > 1]
    pairs = list(itertools.dropwhile(lambda row: row.cells[0].endswith(":"), pairs))
    if any(parse_frequency(row.cell(0)) for row in pairs) and all(
        parse_level(row.cell(1)) is not None and not any(row.cells[2:]) for row in pairs
    ):
        start = rows.index(pairs[0])
        return rows[:start], Row(0, ["frequency", "level"]), rows[start:], False
    cause = "found no header"
    if rows and (_is_down(rows[-1]) or _is_across(rows[-1])):
        cause = f"it has no rows under the header in line {rows[-1].line}"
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
    return named and not has_number and len(row.filled) > 1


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
    is_shorter = len(row.filled) < len(following.filled)
    return is_shorter and _is_down(following) and not _is_groups(row)


def _is_groups(row: Row) -> bool:
    """Whether a row is like `,Right,,Left,`, whose cells each head several columns."""
    heads = any(meanings(cell) & (_KINDS | EARS) for cell in row.cells[1:])
    return heads and all(map(is_understood, row.filled)) and not row.filled[0].endswith(":")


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
