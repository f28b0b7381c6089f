"""Audiogram tables, long or wide, reduced to points."""

from collections.abc import Iterator, Sequence

from jaxhear.io.audiogram_cells import (
    EARS,
    ear_named,
    is_blank,
    parse_flag,
    parse_frequency,
    parse_level,
)
from jaxhear.io.audiogram_columns import FLAGS, Column, Role, describe_columns, having
from jaxhear.io.audiogram_headers import Sections, find_header
from jaxhear.io.audiogram_points import NOT_A_THRESHOLD, Point
from jaxhear.io.audiogram_words import UNKNOWN, is_label, meanings
from jaxhear.io.table import Row

_NOTHING: frozenset[str] = frozenset()
_NO_EAR = NOT_A_THRESHOLD | {"both"}


def points_in_table(rows: list[Row], titles: Sequence[str] = ()) -> Iterator[Point]:
    """From a table with frequencies across its top or down a column, under any `titles`."""
    above, header, below, across = find_header(
        [row for row in rows if not all(map(is_blank, row.cells))]
    )
    sections = Sections([*titles, *(" ".join(row.cells) for row in above)])
    body = []
    for row in below:
        if any(row.cells[len(header.cells) :]):
            raise ValueError(
                f"line {row.line} has more cells than the header. Quote any decimal comma, or "
                "separate the columns with semicolons"
            )
        filled = list(filter(None, row.cells))
        if row.cells[1:] == header.cells[1:] and any(row.cells[1:]):
            sections.enter(row.cells[0])
        elif len(filled) == 1 and not parse_frequency(filled[0]):
            sections.enter(filled[0])
        elif across or meanings(row.cell(0)) != {"average"}:
            body.append((row, sections.labels))
    columns = describe_columns(header, [row for row, _ in body], across)
    corner = Sections([header.cells[0]] if across and columns[0].role is Role.LABEL else [])
    layout = _Layout(columns, [row for row, _ in body])
    for row, section in body:
        yield from layout.points(row, section, corner.labels)


class _Layout:
    """The columns of a table, sorted by role once so that each row is quick to read."""

    def __init__(self, columns: list[Column], body: list[Row]) -> None:
        self.levels = having(Role.LEVEL, columns)
        self.frequency = next(iter(having(Role.FREQUENCY, columns)), None)
        self.unknown = having(Role.UNKNOWN, columns)
        self.when = having(Role.DATE, columns) + having(Role.VISIT, columns)
        self.when += having(Role.TIME, columns)[:1]
        self.who = _naming_columns(having(Role.LISTENER, columns), body, bool(self.frequency))
        roles = {Role.LABEL, Role.FLAG, Role.NOTE, Role.MASKER}
        if any(column.said & {"masked", "masking"} for column in having(Role.FLAG, columns)):
            roles.remove(Role.MASKER)
        self.qualifiers = [column for column in columns if column.role in roles]
        self.described = [(c, [q for q in self.qualifiers if q.describes(c)]) for c in self.levels]
        self.counted = [c for c in self.levels if not c.said & NOT_A_THRESHOLD]
        self.people_across = len(self.counted) > 1 and all(
            UNKNOWN in column.said and not column.said & EARS for column in self.counted
        )

    def points(self, row: Row, *headings: frozenset[str]) -> Iterator[Point]:
        listener = " ".join(row.cell(column.index) for column in self.who) if self.who else None
        date = " ".join(row.cell(column.index) for column in self.when).strip()
        unknown = tuple((column.title, row.cell(column.index)) for column in self.unknown)
        said = {column.index: self._said_by(column, row) for column in self.qualifiers}
        for levels, qualifiers in self.described:
            labels, problem = levels.said, ""
            for column in qualifiers:
                more, trouble = said[column.index]
                labels, problem = labels | more, problem or trouble
            for heading in filter(None, headings):
                labels |= heading - EARS if labels & EARS else heading
            yield Point(
                row.cell(self.frequency.index) if self.frequency else f"{levels.frequency}Hz",
                row.cell(levels.index),
                f"line {row.line}",
                labels,
                levels.title if self.people_across else listener,
                date,
                problem=problem,
                unknown=unknown,
            )

    def _said_by(self, column: Column, row: Row) -> tuple[frozenset[str], str]:
        """The labels that one cell gives to its row, or else what is wrong with it."""
        cell = row.cell(column.index)
        if column.role is Role.NOTE:
            return self._said_by_note(cell, row)
        if column.role is Role.MASKER:
            level = parse_level(cell)
            masked = (isinstance(level, float) and level > 0) or ear_named(cell)
            return frozenset({"masked"} if masked else ()), ""
        is_other = is_label(cell) and meanings(cell) & _NO_EAR
        if "ear" in column.said and not (ear_named(cell) or is_other):
            return _NOTHING, f"the ear {cell!r} is neither left nor right"
        if is_blank(cell):
            return _NOTHING, f"{column.title!r} is empty" if _must_be_filled(column) else ""
        if column.role is Role.FLAG and (answer := parse_flag(cell)) is not None:
            yes, no = next(FLAGS[meaning] for meaning in FLAGS if meaning in column.said)
            return frozenset({yes if answer else no}), ""
        trouble = f"{cell!r} in the column {column.title!r} is not understood"
        said = meanings(cell) - (EARS if "heard" in column.said else _NOTHING)  # R for response.
        if is_label(cell):
            return said, ""
        return said if "heading" in said else said - _NO_EAR, trouble

    def _said_by_note(self, note: str, row: Row) -> tuple[frozenset[str], str]:
        said = meanings(note) - EARS if is_label(note) else meanings(note) & {"no response"}
        if len(self.counted) == 1 or not said & {"no response", "not measured"}:
            return said - {"masking"}, ""
        if all(isinstance(parse_level(row.cell(c.index)), float) for c in self.counted):
            return (
                _NOTHING,
                f"the note {note!r} may apply to any level: write NR in the level's cell",
            )
        return _NOTHING, ""


def _must_be_filled(column: Column) -> bool:
    """Whether a column marks ordinary thresholds too, so that an empty cell is not the default."""
    answers_yes = "heard" in column.said and any(map(parse_flag, column.values))
    return answers_yes or any("air" in meanings(value) for value in column.values)


def _naming_columns(columns: list[Column], body: list[Row], down: bool) -> list[Column]:
    """The first column of names, or all of them if it does not tell the people apart."""
    if down and len(body) > 1:  # An ID that is new in every row numbers the rows.
        columns = [column for column in columns if len(column.values) < len(body)] or columns
    people = {tuple(row.cell(column.index) for column in columns) for row in body}
    return columns if len({person[:1] for person in people}) < len(people) else columns[:1]
