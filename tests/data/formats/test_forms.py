"""Tables as people save them, read back to the same values."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedcons import InputError
from fedcons.data.cells import read_levels, require_numbers
from fedcons.data.read import read_file
from fedcons.data.table import Reading
from tests.commands import heart_frame

pytestmark = pytest.mark.usefixtures("shared_agents")

FORMS = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t| "),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "missing": st.sampled_from(["", "NA", "?", "n/a", "NULL", "NaN"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        **dict.fromkeys(
            ["comma", "grouped", "title", "gaps", "index", "padded", "packed"], st.booleans()
        ),
    }
)


def spell(value, form):
    if pd.isna(value):
        return form.get("missing") or ("NA" if form["separator"] == " " else "")
    if isinstance(value, float):
        value = f"{value:,.2f}" if form.get("grouped") else f"{value:.2f}"
        value = value.translate(str.maketrans(".,", ",.")) if form.get("comma") else value
    return f" {value} " if form.get("padded") and form["separator"] != " " else value


def save(frame, path, **form):
    separator, end, text = form["separator"], form.get("end", "\n"), io.StringIO()
    quoting = form.get("quoting", csv.QUOTE_MINIMAL)
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    text.write(f"Export{end}{end}" * form.get("title", False))
    index = form.get("index", False) and separator != " "
    writer.writerow([""] * index + [spell(name, form) for name in frame])
    for number, row in enumerate(frame.itertuples(index=False)):
        writer.writerow([number] * index + [spell(value, form) for value in row])
        text.write(end * (form.get("gaps", False) and number % 7 == 3))
    data = text.getvalue().encode(form.get("encoding", "utf-8"))
    path.write_bytes(gzip.compress(data) if form.get("packed") else data)


@pytest.mark.slow
@settings(max_examples=300)
@given(FORMS, st.integers(0, 10**6), st.sampled_from([3, 12, 150]), st.integers(1, 4))
def test_random_tables_in_random_forms(tmp_path_factory, form, seed, rows, width):
    rng = np.random.default_rng(seed)
    numbers = (rng.normal(size=(rows, width)) * 10.0 ** rng.integers(0, 7, width)).round(2)
    numbers[1:][rng.random((rows - 1, width)) < 0.1] = np.nan
    frame = pd.DataFrame(numbers, columns=[f"größe {i}" for i in range(width)])
    words = ["café", "a, b", 'say "x"', "p;q", "two words", "None"]
    frame["kind"], frame["count"] = rng.choice(words, rows), rng.integers(0, 99, rows)
    save(frame, path := tmp_path_factory.getbasetemp() / "table", **form)

    table = read_file(path, Reading())
    assert list(table.columns) == list(frame)
    for name in frame.drop(columns="kind"):
        np.testing.assert_array_equal(require_numbers(table, name, ""), frame[name])
    levels = read_levels(table, "kind")
    assert [levels.spellings[code] for code in levels.codes] == list(frame["kind"])


@pytest.mark.parametrize("binary", [False, True])
def test_each_hospital_in_its_own_form_gives_the_clean_model(
    train, command, hospitals, tmp_path, binary
):
    sites = [heart_frame([path]).add_prefix("Maß ").round(2) for path in hospitals]
    for site, frame in enumerate(sites):
        frame["Maß 1"] = frame["Maß 1"].map({0: "female", 1: "male"})
        frame["Maß 13"] = np.where(frame["Maß 13"] > 0, "yes", "no")
        frame.to_csv(f"clean{site}", index=False)
    shouted = sites[2].rename(columns=str.lower).replace({"male": "MALE", "yes": "Yes", "no": "NO"})
    save(sites[0], tmp_path / "odd0", separator=";", comma=True, encoding="cp1252", title=True)
    save(sites[1], tmp_path / "odd1", separator="\t", encoding="utf-16", end="\r\n", index=True)
    save(
        shouted.iloc[:, ::-1],
        tmp_path / "odd2",
        separator="|",
        padded=True,
        missing="N/A",
        gaps=True,
    )
    save(
        sites[3].replace({"yes": "TRUE", "no": "FALSE"}),
        tmp_path / "odd3",
        separator=",",
        packed=True,
    )
    if binary:
        sites[0].to_parquet("odd0")
        with open("odd1", "wb") as file:
            sites[1].to_excel(file, startrow=2)
    clean, odd = (train(f"data.files={name}*") for name in ("clean", "odd"))
    assert odd.model.coefficients == pytest.approx(clean.model.coefficients, rel=1e-10)
    for site in range(4):
        printed = [
            command("predict", clean.folder, f"{name}{site}").out for name in ("clean", "odd")
        ]
        assert printed[0] == printed[1]


def test_one_stray_byte_does_not_turn_utf8_into_a_code_page(tmp_path):
    (tmp_path / "t").write_bytes("town,y\nKöln,1\nZürich,0\n".encode() + b"M\xfcnster,1\n")
    with pytest.raises(InputError, match="line 4: a byte is not UTF-8"):
        read_file(tmp_path / "t", Reading())


def test_a_sheet_of_notes_may_come_first(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["Exported in May"]}).to_excel(book, sheet_name="Notes", index=False)
        pd.DataFrame({"a": [1.5, 2], "y": [0, 1]}).to_excel(book, sheet_name="Rows", index=False)
    table = read_file(tmp_path / "t.xlsx", Reading())
    assert list(require_numbers(table, "a", "")) == [1.5, 2]
    assert "the sheet 'Rows'" in table.notes[0].message
