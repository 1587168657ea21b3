"""What holds for each entry of FORMATS. A new format adds its writer here."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from fedcons import InputError
from fedcons.data.cells import require_numbers
from fedcons.data.read import FORMATS, read_file
from fedcons.data.table import Reading, Table

X = np.random.default_rng(0).normal(size=(30, 2)).round(3)
FRAME = pd.DataFrame(X, columns=["a", "b"]).assign(y=np.arange(30) % 2)
WRITERS = {
    "parquet": FRAME.to_parquet,
    "statistical": lambda file: FRAME.to_stata(file, write_index=False),
    "xlsx": lambda file: FRAME.to_excel(file, index=False),
    "npz": lambda file: np.savez(file, X=X, y=FRAME.y),
    "libsvm": lambda file: dump_svmlight_file(X, FRAME.y, file),
    "delimited": lambda file: FRAME.to_csv(file, index=False),
}


@pytest.fixture(params=[form.__name__.rpartition(".")[2] for form in FORMATS])
def path(request, tmp_path):
    with (tmp_path / "site").open("wb") as file:
        WRITERS[request.param](file)
    return tmp_path / "site"


@pytest.mark.slow_after_first
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_it_is_known_by_its_content(path, pack):
    path.write_bytes(pack(path.read_bytes()))
    rows = read_file(path, Reading())
    if isinstance(rows, Table):
        found = np.transpose([require_numbers(rows, name, "") for name in "ab"])
    else:
        found = sparse.csr_array(rows.features).toarray()
    np.testing.assert_allclose(found, X, rtol=1e-15)


def test_a_damaged_file_is_refused_by_name(path):
    data = path.read_bytes()
    path.write_bytes(data[: len(data) // 2] + b"\0")
    with pytest.raises(InputError, match="site"):
        read_file(path, Reading())
