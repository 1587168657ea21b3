"""Opening a site's file. Its first bytes decide the format, never its name."""

from pathlib import Path

from fedcons.data.formats import delimited, libsvm, npz, parquet, statistical, xlsx
from fedcons.data.formats.content import Content
from fedcons.data.table import Reading, Rows
from fedcons.errors import InputError

#: Each has `recognises(content)` and `read(content)`. The first to recognise a file reads it.
FORMATS = parquet, statistical, xlsx, npz, libsvm, delimited


def read_file(path: str | Path, reading: Reading) -> Rows:
    """Read a file of any format. Whatever goes wrong is raised as an `InputError`."""
    source = str(path)
    try:
        content = Content(path, reading)
        reader = next(module for module in FORMATS if module.recognises(content))
        return reader.read(content)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot open {source}: {error.strerror}; check the path") from None
    except MemoryError:
        raise InputError(f"{source} does not fit in this host's memory") from None
    except Exception as error:  # each library has its own ways to say that a file is broken
        fault = f"{source} is damaged or cannot be read"
        detail = str(error)[:200]  # it may quote the file, so other sites do not hear it
        raise InputError(f"{fault}: {detail}; export it again", public=fault) from None
