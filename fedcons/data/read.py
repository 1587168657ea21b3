"""Opening a site's file. Its first bytes decide the format, never its name."""

import gzip
import io
import zipfile
from pathlib import Path

from fedcons.data.binary import read_npz, read_parquet, read_xlsx
from fedcons.data.delimited import read_delimited
from fedcons.data.libsvm import is_libsvm, read_libsvm
from fedcons.data.table import Reading, Rows
from fedcons.data.text import to_utf8
from fedcons.errors import InputError


def _read(file: io.BufferedIOBase, source: str, reading: Reading) -> Rows:
    magic = file.read(4)
    file.seek(0)
    if magic == b"PAR1":
        return read_parquet(file, source)
    if magic == b"PK\3\4":
        names = zipfile.ZipFile(file).namelist()
        file.seek(0)
        if "xl/workbook.xml" in names:
            return read_xlsx(file, source, reading)
        if not all(name.endswith(".npy") for name in names):
            raise InputError(f"{source} is an archive, but not xlsx or .npz; unpack it")
        return read_npz(file, source)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{source} is an old or protected Excel file; save it as xlsx or CSV")
    data = to_utf8(file.read(), source, reading.encoding)
    if data.lstrip()[:2] in (b"[{", b'{"', b"<?", b"<!", b"{\n", b"[\n"):
        raise InputError(f"{source} is JSON, XML or HTML, not a table; save it as CSV")
    return read_libsvm(data, source) if is_libsvm(data) else read_delimited(data, source, reading)


def read_file(path: str | Path, reading: Reading) -> Rows:
    source = str(path)
    try:
        with open(path, "rb") as opened:
            file: io.BufferedIOBase = opened if opened.seekable() else io.BytesIO(opened.read())
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            return _read(
                io.BytesIO(gzip.decompress(file.read())) if packed else file, source, reading
            )
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot open {source}: {error.strerror}; check the path") from None
    except MemoryError:
        raise InputError(f"{source} does not fit in this host's memory") from None
    except Exception as error:  # each library has its own ways to say that a file is broken
        fault = f"{source} is damaged or cannot be read"
        raise InputError(f"{fault}: {str(error)[:200]}; export it again", fault) from None
