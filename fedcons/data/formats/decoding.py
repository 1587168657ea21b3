"""Decoding text, whichever way it was saved, a piece at a time."""

import codecs
import io
from collections.abc import Callable, Iterator
from typing import IO

from fedcons.errors import InputError

#: UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
#: About this many bytes or characters of a file are held at once.
_PIECE_SIZE = 2**21
#: Ctrl-Z, with which some DOS and Windows programs end a file.
_DOS_END_OF_FILE = "\x1a"
#: Opens the same bytes from their start each time that it is called.
Opener = Callable[[], IO[bytes]]


class Text:
    """A file's text, which can be read any number of times without being held in memory.

    The encoding is the kind of Unicode that the first bytes show, or else UTF-8, or else
    `fallback`. The constructor decodes the whole file once and refuses it if none of those fits, so
    later reading meets no bad byte.
    """

    def __init__(self, opener: Opener, source: str, fallback: str = "cp1252") -> None:
        self._opener = opener
        evident = _evident_encoding(opener)
        candidates = [evident] if evident else ["utf-8", fallback]
        for encoding in candidates:
            try:
                #: The text has no more lines than this.
                self.max_lines = _count_lines(opener, encoding, source)
            except _Undecodable as failure:
                bad_line = failure.line
            else:
                self._encoding = encoding
                return
            # cp1252 decodes nearly any bytes, and would garble a UTF-8 file for one bad byte.
            if encoding == "utf-8" and fallback == "cp1252" and _is_mostly_utf8(opener):
                raise InputError(
                    f"{source}, line {bad_line}: a byte is not UTF-8, though the rest of the file "
                    "is; correct it"
                )
        raise InputError(
            f"{source}, line {bad_line}: the text is not {encoding}; set data.encoding, or save "
            "the file as UTF-8"
        )

    def pieces(self, size: int = _PIECE_SIZE) -> Iterator[str]:
        """Yield whole lines, about `size` characters at a time, each ending in a line feed."""
        with io.TextIOWrapper(self._opener(), self._encoding, newline=None) as stream:
            while piece := stream.read(size) + stream.readline():
                piece = piece.removesuffix(_DOS_END_OF_FILE)
                if piece:
                    yield piece if piece.endswith("\n") else piece + "\n"

    def lines(self) -> Iterator[str]:
        for piece in self.pieces(2**16):
            yield from io.StringIO(piece, newline="\n")


def decode(data: bytes, source: str) -> str:
    """Return the whole text of a short file, such as a recipe."""
    return "".join(Text(lambda: io.BytesIO(data), source).pieces())


def _evident_encoding(opener: Opener) -> str | None:
    """Return the kind of Unicode that the first bytes give away, if they do."""
    with opener() as file:
        head = file.read(2000)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 4:
        # In UTF-16, the high byte of each ASCII character is zero.
        high_byte_is_second = head[1::2].count(0) > head[::2].count(0)
        return "utf-16-le" if high_byte_is_second else "utf-16-be"
    return None


def _blocks(opener: Opener) -> Iterator[bytes]:
    with opener() as file:
        while block := file.read(_PIECE_SIZE):
            yield block


class _Undecodable(Exception):
    """The bytes are not in the encoding that was tried. `line` has the first that is not."""

    def __init__(self, line: int) -> None:
        super().__init__(line)
        self.line = line


def _count_lines(opener: Opener, encoding: str, source: str) -> int:
    """Decode the whole file, and return a number of lines that it cannot exceed."""
    line_feeds = 0
    lone_returns = 0
    try:
        for text in codecs.iterdecode(_blocks(opener), encoding):
            if "\0" in text:
                raise InputError(
                    f"{source} is not text, Parquet, xlsx or .npz; save it as one of those"
                )
            line_feeds += text.count("\n")
            if "\r" in text:
                lone_returns += text.count("\r") - text.count("\r\n")
    except UnicodeDecodeError as error:
        line_feeds += error.object.count(b"\n", 0, error.start)
        raise _Undecodable(line_feeds + 1) from None
    return line_feeds + lone_returns + 1


def _is_mostly_utf8(opener: Opener) -> bool:
    """Whether the file has bytes that are not UTF-8, but as many characters beyond ASCII that are.

    Text in a Western code page hardly ever forms a valid sequence of several bytes.
    """
    valid = 0
    invalid = 0
    for text in codecs.iterdecode(_blocks(opener), "utf-8", "replace"):
        replaced = text.count("\ufffd")
        beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
        invalid += replaced
        valid += beyond_ascii - replaced
    return valid >= invalid > 0
