"""Whatever the bytes, each parser gives a result or an InputError. FEDCONS_FUZZ sets the count."""

import contextlib
import json
import os

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fedcons
from fedcons import InputError
from fedcons.data.formats import delimited, libsvm
from fedcons.data.formats.content import Content
from fedcons.data.prepare import prepare
from fedcons.data.roles import Roles
from fedcons.data.table import Reading
from fedcons.models.losses import KINDS
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.recipe.overrides import DEFAULTS
from fedcons.recipe.reading import load_job
from fedcons.recipe.schema import dotted
from tests.commands import ROOT

# The deadline is a thousand times the usual cost. It catches runaway work, and measures nothing.
fuzz = settings(max_examples=int(os.environ.get("FEDCONS_FUZZ", 150)), deadline=20_000)
CELLS = st.sampled_from(
    [
        *[
            "",
            " ",
            "NA",
            ".",
            "?",
            "-",
            "0",
            "1",
            "2",
            "007",
            "1.5",
            "1,3",
            "1,234",
            "1.234,5",
            "5%",
        ],
        *["1e400", "-inf", "nan", "(3)", "€1", "−2", "٣", "1e", "²", "1 000", "5 mg", "5kg", "1st"],
        *[
            "yes",
            "No",
            "true",
            "a",
            "A",
            "2026-01-02",
            "12:30",
            '"',
            '"a,b"',
            '""',
            "\r",
            "\x1a",
            "#",
        ],
    ]
) | st.text(max_size=5)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | CELLS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(CELLS, inner, max_size=3),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


def read_and_prepare(path, data, kind="logistic", reading=Reading()):  # noqa: B008
    """`read_file` is passed over, since it turns every other error into an InputError."""
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        content = Content(path, reading)
        rows = (libsvm if libsvm.recognises(content) else delimited).read(content)
        shard = prepare(Network(None), rows, Roles(KINDS[kind])).shard
        assert np.isfinite(shard.features.sum() + shard.y.sum())


@fuzz
@given(
    st.lists(st.lists(CELLS, max_size=4), max_size=6),
    st.sampled_from(",;\t| "),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.sampled_from([1, 60]),
)
def test_text_tables(path, rows, separator, encoding, repeats):
    text = "\n".join(map(separator.join, rows * repeats))
    read_and_prepare(path, text.encode(encoding, "replace"))


@pytest.mark.slow
@fuzz
@given(st.lists(CELLS, min_size=1, max_size=4), st.sampled_from([None, ".", ","]), st.booleans())
def test_cells(path, cells, decimal, as_target):
    lines = [
        f'{n % 2};"{cell}"' if as_target else f'"{cell}";{n % 2}'
        for n, cell in enumerate(cells * 4)
    ]
    data = "\n".join(["x;y", *lines]).encode(errors="replace")
    for kind in ("logistic", "linear"):
        read_and_prepare(path, data, kind, Reading(decimal=decimal))


@fuzz
@given(
    st.lists(
        st.sampled_from(["\n", "\n0 ", " ", ":", " 3:", " 0:", " 9999999:", "qid:1", "-", "9" * 20])
        | CELLS
    )
)
def test_libsvm(path, parts):
    read_and_prepare(path, ("1 1:2\n" + "".join(parts)).encode(errors="replace"))


@fuzz
@given(st.binary(max_size=40).filter(lambda data: data[:2] not in (b"\x1f\x8b", b"PK")))
@example(b"\xff\xfe\x00")
def test_bytes(path, data):
    read_and_prepare(path, data)


KEYS = st.sampled_from([*DEFAULTS, *(key for key, _ in dotted(DEFAULTS))])
YAML = st.lists(
    st.sampled_from([*"[]{},:&*!?|>-'\n", " ", "${a}", "null", "!!set ", ".inf"]) | CELLS,
    max_size=6,
).map("".join)


@fuzz
@given(st.lists(st.tuples(KEYS, YAML | JSON.map(json.dumps)), max_size=2), st.booleans())
def test_recipes(path, pairs, in_file):
    lines = ["data.dataset: iris", *(f"{key}: {value}" for key, value in pairs * in_file)]
    path.write_bytes("\n".join(lines).encode(errors="replace"))
    with contextlib.suppress(InputError):
        assert load_job([str(path), *(f"{key}={value}" for key, value in pairs * (not in_file))])


@fuzz
@given(st.data())
def test_model_files(path, data):
    node = stored = json.loads((ROOT / "tests/stored/v1/ppcm/model.json").read_text())
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and data.draw(st.booleans())):
            break
        node = node[key]
    node[key] = data.draw(JSON)
    path.write_text(json.dumps(stored))
    with contextlib.suppress(InputError), np.errstate(over="ignore"):
        model = fedcons.load(path)
        assert len(model.predict(ROOT / "tests/stored/v1/rows.csv"))
        assert np.isfinite([model.intercept, *model.coefficients.values()]).all()


class Garbling:
    """Links whose one peer answers with the given bytes."""

    rank, size, greetings = 0, 2, 0

    def __init__(self, length, data):
        self._data = np.float64(length).tobytes() + data

    def exchange_greetings(self, greeting):
        return [greeting] * 2

    def connect(self, peers, timeout):
        pass

    def post(self, what, outbox, inbox):
        size = inbox.values.nbytes
        part, self._data = self._data[:size].ljust(size), self._data[size:]
        inbox.values[:] = np.frombuffer(part)
        return lambda: None


@fuzz
@given(
    st.none() | st.floats() | st.integers(0, 400),
    st.binary(max_size=400) | JSON.map(lambda value: json.dumps(value).encode()),
)
@example(None, b"[" * 5000)
def test_messages(length, data):
    for call in ("gather", "union", "together"):
        network = Network(Garbling(len(data) if length is None else length, data))
        with contextlib.suppress(InputError):
            if call == "together":
                with network.together():
                    pass
            else:
                assert isinstance(getattr(network, call)(Purpose.LEVELS, [["a"]]), list)
