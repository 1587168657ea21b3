"""Reading what `torch.save` wrote, from a file that may have been tampered with.

Before torch 2.6, `torch.load(weights_only=True)` is unsafe for two kinds of file (CVE-2025-32434).
It extracts a tar archive, whose links reach other files, and it hands TorchScript to
`torch.jit.load`. Testing for those is not enough, since one file can be a zip to Python and a tar
to torch. So torch is never shown the file, but only a new archive with the parts that tensors need.
"""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

import torch

#: The parts to keep. They leave out constants.pkl, by which torch recognises TorchScript.
_PART = re.compile(r"[^/]+/(?P<name>data\.pkl|data/[0-9]+|byteorder|version)")


def load_tensors(path: Path) -> Any:
    """Return the tensors and plain values in a file, and run no code from it.

    A damaged file can raise any error of zipfile's or of the unpickler's.
    """
    copy = io.BytesIO()
    with zipfile.ZipFile(path) as original, zipfile.ZipFile(copy, "w") as archive:
        members = original.infolist()
        if sum(member.file_size for member in members) > path.stat().st_size:
            raise zipfile.BadZipFile("torch.save does not compress, and this could fill the memory")
        for member in members:
            content = original.read(member)  # this tests the checksum, which torch does not
            part = _PART.fullmatch(member.filename)
            if part is not None:
                archive.writestr(f"archive/{part['name']}", content)
    copy.seek(0)
    return torch.load(copy, weights_only=True)
