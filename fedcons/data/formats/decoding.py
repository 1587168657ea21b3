"""Decoding text, whichever way it was saved, a piece at a time."""

import codecs
import io
from collections.abc import Callable, Iterator
from typing import IO

from fedcons.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PIECE = 2**21
#: Gives the bytes from their start.
Opener = Callable[[], IO[bytes]]


def _blocks(opener: Opener) -> Iterator[bytes]:
    with opener() as file:
        while block := file.read(_PIECE):
            yield block


def _is_mostly_utf8(opener: Opener) -> bool:
    """Text in a Western code page hardly ever forms a valid sequence of several bytes."""
    valid = invalid = 0
    for text in codecs.iterdecode(_blocks(opener), "utf-8", "replace"):
        invalid += (lost := text.count("\ufffd"))
        valid += len(text) - len(text.encode("ascii", "ignore")) - lost
    return valid >= invalid > 0


def _scan(opener: Opener, encoding: str, source: str) -> tuple[int, bool]:
    """The most lines that there can be, and True; or the first line that fails, and False."""
    line, most = 1, 1
    try:
        for text in codecs.iterdecode(_blocks(opener), encoding):
            if "\0" in text:
                raise InputError(
                    f"{source} is not text, Parquet, xlsx or .npz; save it as one of those"
                )
            line += (ends := text.count("\n"))
            most += ends + ("\r" in text and text.count("\r") - text.count("\r\n"))
    except UnicodeDecodeError as error:
        return line + error.object.count(b"\n", 0, error.start), False
    return most, True


class Text:
    """Text in Unicode, marked or not, or else in the `fallback` encoding."""

    def __init__(self, opener: Opener, source: str, fallback: str = "cp1252") -> None:
        with opener() as file:
            head = file.read(2000)
        marked = [encoding for mark, encoding in _MARKS.items() if head.startswith(mark)]
        if not marked and head.count(0) > len(head) / 4:
            marked = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
        for encoding in marked[:1] or ["utf-8", fallback]:
            line, fits = _scan(opener, encoding, source)
            if fits:
                self._opener, self._encoding, self.max_lines = opener, encoding, line
                return
            if encoding == "utf-8" and fallback == "cp1252" and _is_mostly_utf8(opener):
                raise InputError(
                    f"{source}, line {line}: a byte is not UTF-8, though the rest of the file is; "
                    "correct it"
                )
        raise InputError(
            f"{source}, line {line}: the text is not {encoding}; set data.encoding, or save the "
            "file as UTF-8"
        )

    def pieces(self, size: int = _PIECE) -> Iterator[str]:
        """Whole lines, each ending in a line feed, whatever it ended in."""
        with io.TextIOWrapper(self._opener(), self._encoding, newline=None) as stream:
            while piece := stream.read(size) + stream.readline():
                if piece := piece.removesuffix("\x1a"):
                    yield piece if piece.endswith("\n") else piece + "\n"

    def lines(self) -> Iterator[str]:
        for piece in self.pieces(2**16):
            yield from io.StringIO(piece, newline="\n")


def decode(data: bytes, source: str) -> str:
    """A short file's whole text."""
    return "".join(Text(lambda: io.BytesIO(data), source).pieces())
