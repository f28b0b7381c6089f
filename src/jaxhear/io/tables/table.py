"""A table of thresholds or of answers, long or wide, reduced to points as the user asks."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from jaxhear.io.tables.columns import FLAGS, Column, Role, describe_columns, having
from jaxhear.io.tables.headers import Section, find_header
from jaxhear.io.tables.points import Point, Warn, is_listener, option
from jaxhear.io.tables.text import Row, plain_text
from jaxhear.io.tables.words import (
    EARS,
    NOT_A_THRESHOLD,
    UNITS,
    UNKNOWN,
    is_label,
    is_understood,
    meanings,
)

Columns = Mapping[str, str | Iterable[str]]
"""Under each name that the reader knows, such as "heard", the header or headers that it means."""

_MEASURES = {"level", "heard", "no response", "correct", "category", "gain", "choice", *EARS}

MAX_ROWS = 20_000

_NOTHING: frozenset[str] = frozenset()
_NO_EAR = NOT_A_THRESHOLD | {"both"}
_SAID_OF_A_SOUND = EARS | UNITS | {"bone", "aided"}
_NO_COLUMN = Column(-1, "", _NOTHING, None, set())


class ColumnMap:
    """Gives the columns that the user named the headers that the reader knows.

    Attributes:
        unused: The headers that no table has had so far.
        titles: The new headers.
    """

    def __init__(self, columns: Columns | None = None) -> None:
        self._names: dict[str, str] = {}
        self.unused: dict[str, str] = {}
        self.titles: set[str] = set()
        for name, headers in (columns or {}).items():
            for header in [headers] if isinstance(headers, str) else headers:
                if not (is_understood(name) or parse_column(name) or parse_setting(name)):
                    raise ValueError(
                        f"{name!r} is not a kind of column. The kind comes first, as in "
                        f"{option('heard', 'key_resp.corr')}. Others are frequency, level, "
                        "threshold, ear, listener, date, correct, category, gain, choice and note."
                    )
                if self._names.setdefault(_key(header), name) != name:
                    raise ValueError(f"The column {header!r} is given two meanings.")
                self.unused[_key(header)] = header

    def renamed(self, row: Row) -> Row:
        """`row` as a header. A column that had the name which another is given becomes a note."""
        new = {cell: self._title(cell) for cell in row.cells if _key(cell) in self._names}
        for cell, title in new.items():
            self.unused.pop(_key(cell), None)
            self.titles.add(title)
        taken = {_gist(title) for title in new.values() if not any(map(str.isdigit, title))}
        taken |= {gist - EARS for gist in taken if gist - EARS}
        cells = [new.get(c, "note" if _gist(c) in taken else c) for c in row.cells]
        return row._replace(cells=cells)

    def in_rows(self, rows: list[Row]) -> list[Row]:
        """`rows` with the first that has most of the user's headers renamed, and its repeats."""
        if not self._names:
            return rows
        header = max(rows, key=lambda row: len(self._names.keys() & map(_key, row.cells)))
        return [self.renamed(row) if row.cells == header.cells else row for row in rows]

    def check_used(self) -> None:
        """Raise if the user named a column that no table had."""
        if self.unused:
            raise ValueError(f"No table has a column {next(iter(self.unused.values()))!r} to map.")

    def _title(self, header: str) -> str:
        """The name, with the ear and the unit that the old header gave and the name does not."""
        name = self._names[_key(header)]
        said = meanings(name)
        kept = [meanings(header) & kind for kind in (EARS, UNITS) if not said & kind]
        return " ".join([name, *sorted(set().union(*kept))]) if said & _MEASURES else name


def _key(header: str) -> str:
    return plain_text(header).strip().casefold()


def _gist(header: str) -> frozenset[str]:
    return meanings(header) - UNITS - {"filler"}


class Request(NamedTuple):
    """What the user asks of a file, and how to warn them.

    Attributes:
        listener: Whose rows are wanted. Of anyone else's, one is read to learn the name.
        columns: What they say that its columns are.
        warn: Takes a clause, without the name of the file.
    """

    listener: str | None
    columns: ColumnMap
    warn: Warn


def points_in_table(
    rows: Iterable[Row], titles: Sequence[Sequence[str]], request: Request
) -> Iterator[Point]:
    """From a table with frequencies across its top or down a column, under any more `titles`."""
    filled = (row for row in rows if not all(map(is_blank, row.cells)))
    first = list(itertools.islice(filled, MAX_ROWS))
    table = _Table(first, titles, request.columns)
    if rest := _within_limit(filled, table, request.listener):
        table = _Table(first + rest, titles, request.columns)
    names = set()
    for row, section in table.body:
        name = table.listener(row)
        if name not in names or _is_wanted(name, request.listener):
            names.add(name)
            yield from table.points(row, section)


def _is_wanted(name: str | None, wanted: str | None) -> bool:
    return name is None or wanted is None or is_listener(name, wanted)


def _within_limit(rows: Iterator[Row], start: "_Table", wanted: str | None) -> list[Row]:
    """The rows after the `start` of a table, read no further than the limit."""
    counts, rest = Counter(start.listener(row) for row, _ in start.body), []
    for row in rows:
        counts[name := start.listener(row)] += 1
        if counts[name] == MAX_ROWS + 1 and _is_wanted(name, wanted):
            raise ValueError(f"it has more than {MAX_ROWS} rows of one listener")
        rest.append(row)
    return rest


class _Table:
    """The rows of a table under their titles, and its columns sorted by role."""

    def __init__(
        self, rows: list[Row], titles: Sequence[Sequence[str]], mapping: ColumnMap
    ) -> None:
        above, header, below, across = find_header(mapping.in_rows(rows))
        if mapping.unused:  # It may be a header that was joined from two rows.
            header = mapping.renamed(header)
        parts = list(_under_titles(header, below, across))
        body = [row for _, row in parts]
        columns = describe_columns(header, body, across, mapping.titles)
        corner = [header.cells[:1]] if across and columns[0].role is Role.LABEL else []
        pending, section = [*titles, *(row.cells for row in above), *corner], Section()
        self.body: list[tuple[Row, Section]] = []
        for more, row in parts:
            if pending or more:
                section, pending = section.under(pending + more), []
            self.body.append((row, section))

        self.frequency = next(iter(having(Role.FREQUENCY, columns)), None)
        self.unknown = having(Role.UNKNOWN, columns)
        self.when = having(Role.DATE, columns) + having(Role.VISIT, columns)
        self.when += having(Role.TIME, columns)[:1]
        self.who = _naming_columns(having(Role.LISTENER, columns), body, not across)
        self.settings = {
            setting: column.index
            for column in having(Role.SETTING, columns)
            if (setting := parse_setting(column.title))
        }
        roles = {Role.LABEL, Role.FLAG, Role.NOTE, Role.MASKER}
        if any(column.said & {"masked", "masking"} for column in having(Role.FLAG, columns)):
            roles.remove(Role.MASKER)
        self.qualifiers = [column for column in columns if column.role in roles]
        levels, answers = having(Role.LEVEL, columns), having(Role.ANSWER, columns)
        replies: list[Column | None] = [*answers] or [None]
        self.measures = [
            (level, answer, [each for each in self.qualifiers if each.describes(level)])
            for level in levels or [_NO_COLUMN]
            for answer in replies
            if len(answers) < 2 or not answer or answer.describes(level)
        ]
        self.counted = [column for column in levels if not column.said & NOT_A_THRESHOLD]
        self.people_across = len(self.counted) > 1 and all(
            UNKNOWN in column.said and not column.said & EARS for column in self.counted
        )
        texts = [column.title for column in levels + answers]
        texts += [value for column in having(Role.LABEL, columns) for value in column.values]
        self.ears = EARS.intersection(map(ear_named, texts))

    def listener(self, row: Row) -> str | None:
        return " ".join(row.cell(column.index) for column in self.who) if self.who else None

    def points(self, row: Row, section: Section) -> Iterator[Point]:
        date = " ".join(row.cell(column.index) for column in self.when).strip()
        unknown = tuple((column.title, row.cell(column.index)) for column in self.unknown)
        said = {column.index: self._said_by(column, row) for column in self.qualifiers}
        for levels, answers, qualifiers in self.measures:
            labels, problem = levels.said, ""
            for column in qualifiers:
                more, trouble = said[column.index]
                labels, problem = labels | more, problem or trouble
            frequency = f"{levels.frequency}Hz" if levels.frequency else ""
            point = Point(
                row.cell(self.frequency.index) if self.frequency else frequency,
                "" if levels is _NO_COLUMN else row.cell(levels.index),
                f"line {row.line}",
                labels,
                levels.title if self.people_across else self.listener(row),
                date,
                problem=problem,
                unknown=unknown,
            )
            point = self._answered(point, answers, row) if answers else point
            yield section.applied(point, self.ears)

    def _answered(self, point: Point, answers: Column, row: Row) -> Point:
        kind = str(answers.kind)
        is_guess = UNKNOWN in answers.said or not answers.said & {"answer", kind} - {"heard"}
        return point._replace(
            labels=point.labels | answers.said & _SAID_OF_A_SOUND,
            kind=kind,
            answer=row.cell(answers.index),
            is_negated="no response" in answers.said,
            gains={setting: row.cell(index) for setting, index in self.settings.items()},
            warning=f"the column {answers.title!r} is taken as answers, `{kind}`" * is_guess,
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
            bone = column.said & {"bone"} if answer else _NOTHING
            return bone | {yes if answer else no}, ""
        said = meanings(cell) - (EARS if "heard" in column.said else _NOTHING)  # R for response.
        if is_label(cell):
            return said, ""
        return said if "heading" in said else said - _NO_EAR, (
            f"{cell!r} in the column {column.title!r} is not understood. If it does not change "
            f"the meaning, give {option('note', column.title)}"
        )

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


def _under_titles(
    header: Row, rows: list[Row], across: bool
) -> Iterator[tuple[list[Sequence[str]], Row]]:
    """Each row of data, after the titles that stand between it and the one before."""
    titles: list[Sequence[str]] = []
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise ValueError(
                f"line {row.line} has more cells than the header. Quote any decimal comma, or "
                "separate the columns with semicolons"
            )
        if row.cells[1:] == header.cells[1:] and any(row.cells[1:]):
            titles.append(row.cells[:1])
        elif len(row.filled) == 1 and not parse_frequency(row.filled[0]):
            titles.append(row.filled)
        elif across or meanings(row.cell(0)) != {"average"}:
            yield titles, row
            titles = []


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
