"""A file, as the formats see it: unpacked, within limits, and perhaps as text."""

import gzip
import io
import os
import re
import zipfile
from functools import cached_property
from typing import IO, cast

from fedcons.data.formats.decoding import Text
from fedcons.data.table import Reading
from fedcons.errors import InputError

#: A file may unpack to `_FREE_BYTES` plus `_MAX_GROWTH` times its own size.
_FREE_BYTES = 32 * 2**20
_MAX_GROWTH = 200

_GZIP_SIGNATURE = b"\x1f\x8b"
_ZIP_SIGNATURE = b"PK\3\4"
#: The first two characters of JSON, XML and HTML.
_MARKUP_STARTS = ("[{", '{"', "<?", "<!", "{\n", "[\n")

_CONVERT = "save it as CSV or Parquet"
#: The kinds of file that are not read: a pattern for the first bytes, and what to tell the user.
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old or protected Excel file; save it as xlsx or CSV",
    rb"RD[XA]\d\n|X\n\x00\x00\x00": f"an R data file; {_CONVERT}",
    rb"ARROW1|FEA1": f"a Feather file; {_CONVERT}",
    rb"\x89HDF": f"an HDF5 file; {_CONVERT}",
    rb"MATLAB \d": f"a MATLAB file; {_CONVERT}",
    rb"SQLite format 3": "a SQLite database; export the table as CSV",
    rb"\x93NUMPY": "a single NumPy array; save X and y with numpy.savez",
    rb"\x80[\x02-\x05]": f"a pickle, which could run any code; {_CONVERT}",
    rb"%PDF-": "a PDF, not a table",
    # bzip2, xz, Zstandard, 7-Zip, RAR, and gzip inside gzip.
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|\x1f\x8b": (
        "packed, but not just by gzip; unpack it"
    ),
}


class Content:
    """The bytes of one file, which `read_file` offers to each format in turn.

    A format need not know whether the file is gzipped or comes through a pipe, and may open it as
    often as it likes. A small file must not be able to fill the memory, so a format that unpacks
    it further first calls `require_within_limit`.
    """

    def __init__(self, path: str | os.PathLike[str], reading: Reading) -> None:
        self.source = str(path)
        self.reading = reading
        with open(path, "rb") as file:
            # A pipe can be read only once, so its bytes are kept.
            self._piped_bytes = None if file.seekable() else file.read()
        with self._open_stored() as file:
            self._is_gzipped = file.read(2) == _GZIP_SIGNATURE
            self._stored_size = file.seek(0, os.SEEK_END)
            #: The number of bytes, after any gzip is undone.
            self.size = self._measure_gzip(file) if self._is_gzipped else self._stored_size
        with self.open() as file:
            #: The first bytes, by which a format is recognised.
            self.head = file.read(64)

    def _open_stored(self) -> IO[bytes]:
        """Open the bytes as they are stored, which may be gzipped."""
        if self._piped_bytes is not None:
            return io.BytesIO(self._piped_bytes)
        return open(self.source, "rb")

    def _measure_gzip(self, file: IO[bytes]) -> int:
        """Return the unpacked size, or refuse the file as soon as the part read is too large."""
        file.seek(0)
        unpacked = gzip.GzipFile(fileobj=file)
        size = 0
        while block := unpacked.read(2**20):
            size += len(block)
            self.require_within_limit(size, stored_size=file.tell())
        return size

    @property
    def is_ordinary_file(self) -> bool:
        """Whether another reader can open its path, and find the same bytes."""
        return not self._is_gzipped and self._piped_bytes is None

    def open(self) -> IO[bytes]:
        """Open the unpacked bytes, to be read from start to end."""
        if not self._is_gzipped:
            return self._open_stored()
        stored = self.source if self._piped_bytes is None else io.BytesIO(self._piped_bytes)
        return cast(IO[bytes], gzip.open(stored))

    def open_seekable(self) -> IO[bytes]:
        """Open the unpacked bytes for reading in any order. A gzipped file is held in memory."""
        if not self._is_gzipped:
            return self._open_stored()
        with self.open() as file:
            return io.BytesIO(file.read())

    def unpacking_limit(self, stored_size: int | None = None) -> int:
        """Return the bytes that the file, or its first `stored_size` bytes, may unpack to."""
        return _FREE_BYTES + _MAX_GROWTH * (stored_size or self._stored_size)

    def require_within_limit(self, unpacked_size: int, stored_size: int | None = None) -> None:
        """Refuse the file if `unpacked_size` bytes are more than its `unpacking_limit`."""
        if unpacked_size > self.unpacking_limit(stored_size):
            raise InputError(
                f"{self.source} unpacks to more than the limit of {_MAX_GROWTH} times its size "
                f"plus {_FREE_BYTES >> 20} MiB; if it is sound, save it without compression"
            )

    @cached_property
    def zip_members(self) -> list[str]:
        """The names of the files inside, or none if this is not a zip archive."""
        if not self.head.startswith(_ZIP_SIGNATURE):
            return []
        with self.open_seekable() as file, zipfile.ZipFile(file) as archive:
            self.require_within_limit(sum(member.file_size for member in archive.infolist()))
            return archive.namelist()

    @cached_property
    def text(self) -> Text:
        """The file as text. One of a kind that is no text table is refused for what it is."""
        if self.zip_members:
            raise InputError(f"{self.source} is an archive, but not xlsx or .npz; unpack it")
        for signature, description in _UNSUPPORTED.items():
            if re.match(signature, self.head):
                raise InputError(f"{self.source} is {description}")
        text = Text(self.open, self.source, self.reading.encoding)
        beginning = next(text.pieces(2000), "").lstrip()
        if beginning.startswith(_MARKUP_STARTS):
            raise InputError(f"{self.source} is JSON, XML or HTML, not a table; save it as CSV")
        return text
