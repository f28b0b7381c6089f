"""Delimited text as people and spreadsheets save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import chardet

from jaxhear.io.files import PathLike, existing_file

MAX_BYTES = 128 << 20
MAX_COLUMNS = 4096

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'"} | dict.fromkeys("\ufeff\u200b\x1a")
)
_QUANTITY = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?(?: ?[^\W\d]+)*")
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: (?:k?Hz|dB|HL|[(\[][^)\]]*[)\]])(?!\S))*', re.IGNORECASE)


class Row(NamedTuple):
    """The trimmed cells of one row, and the line of the file on which it ends."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """The cell in `column`, which is empty beyond the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]


def read_text(path: PathLike, limit: int = MAX_BYTES) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or cp1252, with plain spaces, signs and line ends."""
    content = existing_file(path, limit=limit).read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive: save the sheet as CSV.")
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content))
    try:
        text = plain_text(content.decode(found["encoding"] or "utf-8"))
    except UnicodeDecodeError:
        text = None
    if text is None or re.search(r"[\x00-\x08]", text):
        raise ValueError(f"{path} is not text in UTF-8, UTF-16 or cp1252.")
    return re.sub(r"\r+\n|\r", "\n", text)


def plain_text(text: str) -> str:
    """`text` with plain spaces, digits and signs in place of their typographic forms."""
    return unicodedata.normalize("NFKC", text).translate(_PLAIN)


def first_characters(content: bytes) -> str:
    """The ASCII among the opening bytes of a file in any encoding, which tells its format."""
    return content.replace(b"\0", b"").decode("ascii", "ignore").lstrip()


def parse_table(
    text: str, name: PathLike, *, one_column: bool = False
) -> tuple[Iterator[Row], str | None]:
    """Split `text` at tabs, semicolons, bars, commas or spaces. Lines that open with # are notes.

    With `one_column`, lines such as `20,7` under a header of one cell have a decimal comma.

    Returns:
        The rows that hold something, titles included, and the separator if there is one. The rows
        are split as they are read, so that a table which is too long is soon refused.
    """
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text)
    text = re.sub(
        r"(?m)^(#(?![,;\t]|N/A|[A-Z/0]+[!?])|```).*$",
        "",
        text[declared.end() - 1 :] if declared else text,
    )
    separator = declared[1] if declared else _separator(text, one_column)
    if separator == " ":
        lines = enumerate(text.split("\n"), 1)
        rows = (Row(number, _split_at_spaces(line)) for number, line in lines)
        return _filled(rows, name), separator
    return _filled(_split(text, separator or "\t", name), name), separator


def _filled(rows: Iterator[Row], name: PathLike) -> Iterator[Row]:
    is_empty = True
    for row in rows:
        if any(row.cells):
            if len(row.cells) > MAX_COLUMNS:
                raise ValueError(f"{name} has more than {MAX_COLUMNS} columns.")
            is_empty = False
            yield row
    if is_empty:
        raise ValueError(f"{name} holds no data.")


def _separator(text: str, one_column: bool) -> str | None:
    lines = [line for line in text[:100_000].split("\n")[:200] if line.strip()]
    unquoted = [re.sub(r'"[^"]*"', "_", line).strip(" ") for line in lines]
    for separator in "\t;|":
        if sum(separator in line for line in unquoted) > len(lines) / 2:
            return separator
    with_comma = [line for line in unquoted if "," in line]
    if one_column and _is_one_headed_column(unquoted):
        return None

    widths = [line.count(",") for line in with_comma]
    headers = [line.count(",") for line in with_comma if not re.search(r"\d", line)]
    if len(with_comma) > len(lines) / 2 and max(widths, key=widths.count) in headers:
        return ","

    def quantities(cells: list[str]) -> int:
        return sum(bool(_QUANTITY.fullmatch(cell.strip(' "'))) for cell in cells)

    by_comma = sum(quantities(line.split(",")) for line in lines) if with_comma else -1
    spaced = [cells for line in lines if len(cells := _split_at_spaces(line)) > 1]
    if len(spaced) > len(lines) / 2 and sum(map(quantities, spaced)) > by_comma:
        return " "
    return "," if with_comma else next((s for s in "\t;|" if s in "".join(unquoted)), None)


def _is_one_headed_column(lines: list[str]) -> bool:
    numbers = [re.fullmatch(r"[-+]?[\d.]+(,\d+)?([eE][-+]?\d+)?", line) for line in lines]
    header = next((index for index, number in enumerate(numbers) if number), 0) - 1
    pairs = zip(numbers[header:], lines[header:], strict=True)
    return header >= 0 and all(number or not re.search("[,;\t]", line) for number, line in pairs)


def _split(text: str, separator: str, name: PathLike) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    first_line, row = 1, Row(0, [])
    try:
        for cells in reader:
            first_line, row = row.line + 1, Row(reader.line_num, [cell.strip() for cell in cells])
            yield row
    except csv.Error as error:
        raise ValueError(f"{name}, line {reader.line_num}: {error}.") from None
    if any("\n" in cell for cell in row.cells) and text.count('"') % 2:
        raise ValueError(f"{name}, line {first_line}: a quotation mark is never closed.")


def _split_at_spaces(line: str) -> list[str]:
    return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
