"""What the user says that the columns of a table are."""

import shlex
from collections.abc import Iterable, Mapping

from jaxhear.io.tables.cells import parse_column, parse_setting
from jaxhear.io.tables.text import Row, plain_text
from jaxhear.io.tables.words import EARS, UNITS, is_understood, meanings

Columns = Mapping[str, str | Iterable[str]]
"""Under each name that the reader knows, such as "heard", the header or headers that it means."""

_MEASURES = {"level", "heard", "no response", "correct", "category", "gain", "choice", *EARS}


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


def option(name: str, header: str, *, python: bool = True) -> str:
    """How to say that the column `header` holds `name`, for a message."""
    flag = f"--map {shlex.quote(f'{name}={header}')}"
    return f"{flag} (in Python, columns={ {name: header} })" if python else flag


def _key(header: str) -> str:
    return plain_text(header).strip().casefold()


def _gist(header: str) -> frozenset[str]:
    return meanings(header) - UNITS - {"filler"}
