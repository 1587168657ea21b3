"""Long files, small files that would cost a lot, and files of other kinds."""

import gzip
import io
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from fedcons import InputError
from fedcons.data.cells import read_levels, read_numbers
from fedcons.data.formats import delimited
from fedcons.data.read import read_file
from fedcons.data.table import MAX_INDEX, Reading


@pytest.mark.slow_if(lambda options: options != {})
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"quoting": 2}])
def test_a_long_file_reads_as_a_short_one_does(tmp_path, monkeypatch, options):
    rng, rows = np.random.default_rng(0), 70_000
    frame = pd.DataFrame(rng.normal(size=(rows, 5)).round(4), columns=list("abcde"))
    frame = frame.assign(code=rng.integers(100, 200, rows).astype(str), y="+1")
    frame.loc[::7, "a"], frame.loc[rows - 2, "code"] = np.nan, "0123"
    frame.to_csv(path := tmp_path / "t", index=False, **options)
    with path.open("a") as file:
        file.write("\n\n" + options.get("sep", ",").join(["1", "oops", "NA", "4", "5", "6", "0"]))
    tables = []
    for limit in (2**40, 0):
        monkeypatch.setattr(delimited, "_LONG_FILE", limit)
        tables.append(read_file(path, Reading(may_be_levels=(-1,))))
    short, long = tables
    assert [name for name, cells in long.columns.items() if cells.type == pa.float64()] == list(
        "acde"
    )
    assert (long.lines == short.lines).all()
    assert long.lines[-1] == rows + 4
    for name in frame:
        np.testing.assert_equal(*(vars(read_numbers(table, name)) for table in tables))
    assert read_levels(long, "y").spellings == ["+1", "0"]


def packed(write):
    write(file := io.BytesIO())
    return file.getvalue()


def repeated_text(file):
    cells = pa.DictionaryArray.from_arrays(np.zeros(10**4, "int32"), ["x" * 10**5])
    pyarrow.parquet.write_table(pa.table({"x": cells}), file, store_schema=False)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(b"0,0\n" * 2**18) * 4000,
        lambda: packed(lambda file: np.savez_compressed(file, X=np.zeros((10**7, 1)))),
        lambda: packed(
            lambda file: pyarrow.parquet.write_table(pa.table({"x": pa.nulls(10**7)}), file)
        ),
        lambda: packed(repeated_text),
    ],
)
def test_a_file_that_unpacks_a_thousandfold_is_refused(tmp_path, make):
    (tmp_path / "t").write_bytes(make())
    with pytest.raises(InputError, match="limit of 200 times its size"):
        read_file(tmp_path / "t", Reading())


@pytest.mark.parametrize("pair", [f"{MAX_INDEX + 1}:1", "1:nan", "1:inf", "1:1e999"])
@pytest.mark.parametrize("line", [1, 2])
def test_what_libsvm_refuses(tmp_path, pair, line):
    (tmp_path / "t").write_text(f"0 {MAX_INDEX}:1\n")
    assert read_file(tmp_path / "t", Reading()).features[[0], [MAX_INDEX]] == 1
    (tmp_path / "t").write_text("0 1:1\n" * (line - 1) + f"1 {pair}\n")
    with pytest.raises(InputError, match=f"line {line}: a LIBSVM row"):
        read_file(tmp_path / "t", Reading())


FRAME = pd.DataFrame({"x": [1.5, 2], "y": [0, 1]})


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (FRAME.to_feather, "a Feather file"),
        (lambda file: pickle.dump(FRAME, file), "a pickle"),
        (lambda file: FRAME.to_csv(file, compression="xz"), "unpack it"),
        (lambda file: np.save(file, FRAME.x), "a single NumPy array"),
        (lambda file: np.savez(file, X=FRAME.to_numpy(object)), "Python objects"),
        (lambda file: np.savez(file, X=FRAME, y=FRAME.x + 1j), "y must hold real numbers"),
    ],
)
def test_a_file_of_another_kind_is_refused_for_what_it_is(tmp_path, write, name):
    (tmp_path / "t").write_bytes(packed(write))
    with pytest.raises(InputError, match=name):
        read_file(tmp_path / "t", Reading())


@pytest.mark.parametrize(
    "x", [np.asfortranarray, lambda x: x.astype(">f4"), lambda x: x.astype("u1")]
)
@pytest.mark.parametrize("y", [[b"a", b"b"], ["a", "b"], [["a"], ["b"]]])
def test_other_spellings_of_an_npz(tmp_path, x, y):
    np.savez_compressed(tmp_path / "t.npz", X=x(np.array([[1, 2], [3, 4]])), y=y, other=0)
    rows = read_file(tmp_path / "t.npz", Reading())
    assert rows.features.tolist() == [[1, 2], [3, 4]]
    assert read_levels(rows.extras, "y").spellings == ["a", "b"]


@pytest.mark.parametrize(
    "options",
    [{"compression": c} for c in ("zstd", "gzip", None)]
    + [{"version": "1.0", "use_dictionary": False}, {"data_page_version": "2.0"}],
)
def test_other_spellings_of_parquet(tmp_path, options):
    table = pa.table({" a.b ": [1.5, None], "a": ["x", None], "Y": [0, 1]})
    pyarrow.parquet.write_table(table, tmp_path / "t", **options)
    rows = read_file(tmp_path / "t", Reading())
    np.testing.assert_array_equal(read_numbers(rows, "a.b").values, [1.5, np.nan])
    assert read_levels(rows, "a").codes.tolist() == [0, -1]
