"""Zip archives, and the Excel workbooks that are made of them, within limits."""

import contextlib
import datetime as dt
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from jaxhear.io.tables.text import MAX_COLUMNS, Row, first_characters, plain_text
from jaxhear.io.tables.xml_stream import chunks_of, read_xml

MAX_RATIO = 200
MAX_WORKBOOK_BYTES = 32 << 20
MAX_WORKBOOK_PARTS = 1000
MAX_CELLS = 2_000_000


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """A zip archive that is no bomb: none of its files unpacks to more than it declares."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
            if sum(part.file_size for part in parts) > max(
                MAX_RATIO * path.stat().st_size, 1 << 20
            ):
                raise ValueError(f"it unpacks to more than the limit of {MAX_RATIO} times its size")
            for part in parts:
                if part.flag_bits & 1:
                    raise ValueError("it is protected by a password")
                if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError("it is compressed by a method other than Deflate")
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError) as error:
        raise ValueError(f"it is a damaged workbook or archive ({error})") from None


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether an archive is an xlsx file."""
    return any(name.startswith("xl/") for name in archive.namelist())


def read_sheets(archive: zipfile.ZipFile) -> dict[str, list[Row]]:
    """The rows that hold something in each visible sheet, with formulas as their saved values."""
    import openpyxl  # Slow to import, and seldom needed.

    checked = _checked_copy(archive)
    sheets: dict[str, list[Row]] = {}
    cells = 0
    with _as_damage():
        book = openpyxl.load_workbook(checked, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                cells += max(len(values), 1)
                if cells > MAX_CELLS:
                    raise _TooLarge(f"it has more than the limit of {MAX_CELLS} cells")
                if not values:
                    continue
                row = Row(line, ["" if value is None else _as_text(value) for value in values])
                if any(row.cells[MAX_COLUMNS:]):
                    raise _TooLarge(f"it has more than the limit of {MAX_COLUMNS} columns")
                if any(row.cells):
                    sheets.setdefault(sheet.title, []).append(row)
    if not sheets:
        raise ValueError("it holds no data")
    return {name: _same_width(rows) for name, rows in sheets.items()}


class _TooLarge(ValueError):
    pass


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    """openpyxl warns of styles that it drops, and may raise anything at all on a damaged part."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except _TooLarge:
        raise
    except Exception as error:
        raise ValueError(f"it is a damaged workbook ({type(error).__name__})") from None


def _checked_copy(archive: zipfile.ZipFile) -> io.BytesIO:
    """The workbook unpacked into memory, once each of its parts has passed the limits on XML."""
    parts = {part.filename: part for part in archive.infolist()}.values()
    if len(parts) > MAX_WORKBOOK_PARTS:
        raise ValueError(f"it has more than the limit of {MAX_WORKBOOK_PARTS} parts")
    if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MAX_WORKBOOK_BYTES >> 20} MB")
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as unpacked:
        for part in parts:
            with archive.open(part) as stream:
                content = stream.read(part.file_size)
            if part.filename.endswith((".vml", ".svg")):  # Drawings, which are never read.
                continue
            if first_characters(content[:4096]).startswith("<") or part.filename.endswith(".xml"):
                read_xml(chunks_of(io.BytesIO(content)), lambda root: {root: ()})
            unpacked.writestr(part.filename, content)
    return copy


def _as_text(value: object) -> str:
    if isinstance(value, dt.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    return " ".join(plain_text(str(value)).split())


def _same_width(rows: list[Row]) -> list[Row]:
    """The rows cut to the columns that are in use, as a table may begin anywhere in a sheet."""
    used = sorted({index for row in rows for index, cell in enumerate(row.cells) if cell})
    if len(used) * len(rows) > MAX_CELLS:
        raise ValueError(f"it has more than the limit of {MAX_CELLS} cells")
    return [Row(row.line, [row.cell(index) for index in used]) for row in rows]
