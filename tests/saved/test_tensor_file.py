"""A checkpoint runs no code. The tar and the TorchScript would get past torch before 2.6."""

import io
import pickle
import tarfile
import zipfile
from pathlib import Path

import pytest
import torch

from fedcons.saved.tensor_file import load_tensors

VALUE = {"step": 3, "x": torch.arange(6.0).reshape(2, 3).T, "none": torch.zeros(0)}


class Marker:
    """Unpickling it makes an empty file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def saved(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def repack(content, path, compression):
    with (
        zipfile.ZipFile(io.BytesIO(content)) as original,
        zipfile.ZipFile(path, "w", compression) as packed,
    ):
        for name in original.namelist():
            packed.writestr(name, original.read(name))


def old_tar(marker):
    """A file in torch's first format. Extracting it sets the marker's time to 0, through a link."""
    buffer, member = io.BytesIO(), tarfile.TarInfo("storages")
    member.type, member.linkname = tarfile.LNKTYPE, str(marker)
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        archive.addfile(member)
    return buffer.getvalue()


def test_a_file_that_is_both_a_tar_and_a_zip_is_read_as_the_zip(tmp_path):
    path, marker = tmp_path / "both.pt", tmp_path / "marker"
    marker.touch()
    path.write_bytes(old_tar(marker) + saved(VALUE))
    assert tarfile.is_tarfile(path) and zipfile.is_zipfile(path)
    torch.testing.assert_close(load_tensors(path), VALUE)
    assert marker.stat().st_mtime > 0


def test_a_pickled_call_is_not_made(tmp_path):
    path, marker = tmp_path / "call.pt", tmp_path / "marker"
    path.write_bytes(saved(Marker(marker)))
    with pytest.raises(pickle.UnpicklingError):
        load_tensors(path)
    assert not marker.exists()


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_is_not_loaded(tmp_path):
    path = tmp_path / "script.pt"
    script = torch.jit.trace(torch.nn.Linear(1, 1), torch.ones(1))
    # torch compresses a script's code. Undo that, or the size limit would refuse the file first.
    repack(script.save_to_buffer(), path, zipfile.ZIP_STORED)
    assert isinstance(torch.jit.load(path), torch.jit.ScriptModule)
    with pytest.raises(pickle.UnpicklingError):
        load_tensors(path)


def test_a_small_file_does_not_unpack_to_a_large_one(tmp_path):
    repack(saved(torch.zeros(10**6)), tmp_path / "packed.pt", zipfile.ZIP_DEFLATED)
    with pytest.raises(zipfile.BadZipFile, match="compress"):
        load_tensors(tmp_path / "packed.pt")
