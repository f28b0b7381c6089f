"""XML read as a stream, in little memory. No entity is expanded, and no other file is opened."""

import io
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import IO, Any
from xml.etree.ElementTree import Element, SubElement
from xml.sax import ContentHandler, SAXParseException

from defusedxml import EntitiesForbidden, ExternalReferenceForbidden
from defusedxml.expatreader import DefusedExpatParser

MAX_DEPTH = 64
MAX_TAG_BYTES = 1 << 20
MAX_KEPT = 1_000_000
_MAX_TEXT = 1000
_CHUNK_BYTES = 1 << 16

Bytes = IO[bytes] | io.BufferedIOBase
Outline = Mapping[str, Collection[str]]
"""For each element that is kept, the names of those to keep from anywhere inside it."""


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
