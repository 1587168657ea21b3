"""A file, as the formats see it: unpacked, within limits, and perhaps as text."""

import gzip
import io
import os
import re
import zipfile
from functools import cached_property
from typing import IO, cast

from fedcons.data.table import Reading
from fedcons.errors import InputError

from fedcons.data.formats.decoding import Text

#: A file may unpack to so many bytes, plus so many times its own size.
_FREE, _GROWTH = 32 * 2**20, 200
_CONVERT, _UNPACK = "save it as CSV or Parquet", "packed, but not just by gzip; unpack it"
#: What is not read, known by its first bytes.
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or protected Excel file; save it as xlsx or CSV",
    rb"RD[XA]\d\n|X\n\x00\x00\x00": f"an R data file; {_CONVERT}",
    rb"ARROW1|FEA1": f"a Feather file; {_CONVERT}",
    rb"\x89HDF": f"an HDF5 file; {_CONVERT}",
    rb"MATLAB \d": f"a MATLAB file; {_CONVERT}",
    rb"SQLite format 3": "a SQLite database; export the table as CSV",
    rb"\x93NUMPY": "a single NumPy array; save X and y with numpy.savez",
    rb"\x80[\x02-\x05]": f"a pickle, which could run any code; {_CONVERT}",
    rb"%PDF-": "a PDF, not a table",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|\x1f\x8b": _UNPACK,
}


class Content:
    def __init__(self, path: str | os.PathLike[str], reading: Reading) -> None:
        self.source, self.reading, self._held = str(path), reading, b""
        with open(path, "rb") as file:
            self._piped = not file.seekable()
            if self._piped:
                self._held = file.read()
        with self._stored() as file:
            self._packed = file.read(2) == b"\x1f\x8b"
            #: Its bytes as it is stored, and after gzip.
            self.stored = self.size = file.seek(0, os.SEEK_END)
            if self._packed:
                file.seek(0)
                self.size, unpacked = 0, gzip.GzipFile(fileobj=file)
                while block := unpacked.read(2**20):
                    self.size += len(block)
                    self.require_within_limit(self.size, file.tell())
        with self.open() as file:
            self.head = file.read(64)

    @property
    def is_ordinary_file(self) -> bool:
        """Whether another reader can open its path, and find the same bytes."""
        return not (self._packed or self._piped)

    def _stored(self) -> IO[bytes]:
        return io.BytesIO(self._held) if self._piped else open(self.source, "rb")

    def open(self) -> IO[bytes]:
        if not self._packed:
            return self._stored()
        return cast(IO[bytes], gzip.open(io.BytesIO(self._held) if self._piped else self.source))

    def open_seekable(self) -> IO[bytes]:
        if not self._packed:
            return self._stored()
        with self.open() as file:
            return io.BytesIO(file.read())

    def unpacking_limit(self, stored: int | None = None) -> int:
        """The bytes that it may unpack to."""
        return _FREE + _GROWTH * (stored or self.stored)

    def require_within_limit(self, unpacked: int, stored: int | None = None) -> None:
        if unpacked > self.unpacking_limit(stored):
            raise InputError(
                f"{self.source} unpacks to more than the limit of {_GROWTH} times its size plus "
                f"{_FREE >> 20} MiB; if it is sound, save it without compression"
            )

    @cached_property
    def zip_members(self) -> list[str]:
        """The names inside, if it is a zip archive."""
        if not self.head.startswith(b"PK\3\4"):
            return []
        with self.open_seekable() as file, zipfile.ZipFile(file) as archive:
            self.require_within_limit(sum(member.file_size for member in archive.infolist()))
            return archive.namelist()

    @cached_property
    def text(self) -> Text:
        """What is known not to be a table in text is refused by name."""
        if self.zip_members:
            raise InputError(f"{self.source} is an archive, but not xlsx or .npz; unpack it")
        for start, what in _FOREIGN.items():
            if re.match(start, self.head):
                raise InputError(f"{self.source} is {what}")
        text = Text(self.open, self.source, self.reading.encoding)
        if next(text.pieces(2000), "").lstrip()[:2] in ("[{", '{"', "<?", "<!", "{\n", "[\n"):
            raise InputError(f"{self.source} is JSON, XML or HTML, not a table; save it as CSV")
        return text
