"""XML, zip archives, and the Excel workbooks that are made of both, each read within limits.

XML is read as a stream, in little memory. No entity is expanded, and no other file is opened.
"""

import contextlib
import datetime as dt
import io
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import Element, SubElement
from xml.sax import ContentHandler, SAXParseException

from defusedxml import EntitiesForbidden, ExternalReferenceForbidden
from defusedxml.expatreader import DefusedExpatParser

from jaxhear.io.tables.text import MAX_COLUMNS, Row, first_characters, plain_text

MAX_DEPTH = 64
MAX_TAG_BYTES = 1 << 20
MAX_KEPT = 1_000_000
_MAX_TEXT = 1000
_CHUNK_BYTES = 1 << 16

Bytes = IO[bytes] | io.BufferedIOBase
Outline = Mapping[str, Collection[str]]
"""For each element that is kept, the names of those to keep from anywhere inside it."""

MAX_RATIO = 200
MAX_WORKBOOK_BYTES = 32 << 20
MAX_WORKBOOK_PARTS = 1000
MAX_CELLS = 2_000_000


def chunks_of(stream: Bytes) -> Iterator[bytes]:
    """The rest of `stream`, a little at a time."""
    return iter(lambda: stream.read(_CHUNK_BYTES), b"")


def read_xml(chunks: Iterator[bytes], outline_for: Callable[[str], Outline]) -> Element:
    """The tree of just the wanted elements, without their namespaces.

    Args:
        chunks: The document.
        outline_for: Given the name of the root, says what to keep, or raises.

    Returns:
        The root. Each kept element hangs from the nearest kept one around it.
    """
    pruner, parser = _Pruner(outline_for), _Parser()
    parser.setContentHandler(pruner)
    stalled = 0
    try:
        chunk = next(chunks, b"")
        parser.feed(chunk if b"\0" in chunk[:4] else chunk.lstrip())
        for chunk in chunks:
            pruner.advanced = False
            parser.feed(chunk)
            stalled = 0 if pruner.advanced else stalled + len(chunk)
            if stalled > MAX_TAG_BYTES:
                raise ValueError(f"a tag, comment or DTD is longer than {MAX_TAG_BYTES >> 20} MB")
        parser.close()
    except SAXParseException as error:
        where = f"line {error.getLineNumber()}: {error.getMessage()}"
        raise ValueError(f"its XML is damaged or cut short at {where}") from None
    except EntitiesForbidden as error:
        raise ValueError(f"it declares the entity {error.name!r}, and none is expanded") from None
    except ExternalReferenceForbidden as error:
        raise ValueError(f"it refers to {error.sysid!r}, and no other file is opened") from None
    except LookupError as error:
        raise ValueError(f"its XML has an {error}") from None
    return pruner.kept[0][1]


class _Parser(DefusedExpatParser):
    def reset(self) -> None:
        super().reset()
        self._parser.specified_attributes = True  # A DTD's defaults would repeat like entities.


class _Pruner(ContentHandler):
    def __init__(self, outline_for: Callable[[str], Outline]) -> None:
        super().__init__()
        self.outline_for = outline_for
        self.outline: Outline = {}
        self.kept: list[tuple[int, Element]] = []  # Those that are open, with their depths.
        self.depth = self.count = 0
        self.advanced = False

    def startElement(self, name: str, attrs: Any) -> None:
        self.depth += 1
        self.advanced = True
        if self.depth > MAX_DEPTH:
            raise ValueError(f"its XML is nested more than {MAX_DEPTH} deep")
        name = name.rpartition(":")[2]
        if not self.kept:
            self.outline = self.outline_for(name)
            self.kept.append((1, Element(name)))
        elif name in self.outline.get(self.kept[-1][1].tag, ()):
            self.count += 1
            if self.count > MAX_KEPT:
                raise ValueError(f"it has more than {MAX_KEPT} elements to read")
            attributes = {key: value[:_MAX_TEXT] for key, value in attrs.items()}
            self.kept.append((self.depth, SubElement(self.kept[-1][1], name, attributes)))

    def endElement(self, name: str) -> None:
        if self.kept[-1][0] == self.depth > 1:
            self.kept.pop()
        self.depth -= 1

    def characters(self, content: str) -> None:
        self.advanced = True
        depth, element = self.kept[-1]
        if depth == self.depth and element.tag not in self.outline:
            element.text = ((element.text or "") + content).lstrip()[:_MAX_TEXT]


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """A zip archive that is no bomb: none of its files unpacks to more than it declares."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
            limit = max(MAX_RATIO * path.stat().st_size, 1 << 20)
            if sum(part.file_size for part in parts) > limit:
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
    sheets: dict[str, list[Row]] = {}
    cells = 0
    with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it drops.
        for name, row in _visible_rows(_checked_copy(archive)):
            cells += max(len(row.cells), 1)
            if cells > MAX_CELLS:
                raise ValueError(f"it has more than the limit of {MAX_CELLS} cells")
            if any(row.cells[MAX_COLUMNS:]):
                raise ValueError(f"it has more than the limit of {MAX_COLUMNS} columns")
            if any(row.cells):
                sheets.setdefault(name, []).append(row)
    if not sheets:
        raise ValueError("it holds no data")
    return {name: _same_width(rows) for name, rows in sheets.items()}


def _visible_rows(workbook: io.BytesIO) -> Iterator[tuple[str, Row]]:
    import openpyxl  # Slow to import, and seldom needed.

    try:
        book = openpyxl.load_workbook(workbook, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
                for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    yield sheet.title, Row(line, ["" if x is None else _as_text(x) for x in values])
    except Exception as error:  # openpyxl may raise anything at all on a damaged part.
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
