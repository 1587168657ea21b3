import re
from dataclasses import asdict
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcons import InputError
from fedcons.recipe.reading import load_job, recipe_text
from fedcons.recipe.schema import Recipe, dotted

TEXT = "agents: 2\ndata:\n  files: [a.csv, b.csv]\n  target: größe\n  positive: [no, 1]\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_any_editor_saves_it(tmp_path, encoding):
    (tmp_path / "r.yaml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    recipe = load_job([str(tmp_path / "r.yaml"), "data.test=t.csv", "model.l2=1e-3"]).recipe
    assert recipe.data.files == [str(tmp_path / "a.csv"), str(tmp_path / "b.csv")]
    assert (recipe.data.target, recipe.data.positive) == ("größe", ["no", "1"])
    assert (recipe.data.test, recipe.model.l2) == ("t.csv", 0.001)


@pytest.mark.parametrize(
    "name", ["${x}", "${oc.env:HOME}", "[red]", "<b>", "=1+1", "???", "no", "007", ">50K"]
)
def test_users_text_stays_text(name):
    data = load_job(["data.file=f", f"data.target={name}", f"data.positive=[{name},b]"]).recipe.data
    assert (data.target, data.positive) == (name, [name, "b"])


@given(
    st.lists(st.text(st.characters(codec="utf-8", max_codepoint=0xFFFF)), min_size=1, max_size=3)
)
def test_a_saved_recipe_reads_back(tmp_path_factory, names):
    recipe = Recipe()
    recipe.data.dataset, recipe.data.drop, recipe.data.positive = "iris", names, names
    path = tmp_path_factory.getbasetemp() / "saved.yaml"
    path.write_text(recipe_text(recipe), "utf-8")
    assert load_job([str(path)]).recipe == recipe


def test_a_new_source_or_optimizer_replaces_the_old():
    recipe = load_job(["breast_cancer", "data.files=[a,b]", "optimizer=wagm"]).recipe
    assert (recipe.data.dataset, recipe.data.split) == (None, "iid")
    assert recipe.optimizer == {"name": "wagm"}


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("model.knd=svm", "did you mean 'model.kind'"),
        ("l2=1", "did you mean 'model.l2'"),
        ("model.kind=logistc", "did you mean 'logistic'"),
        ("model=linear", "model is a section"),
        ("agents=two", "agents has the wrong type"),
        ("agents=0", "agents must be"),
        ("agents=100000", "at most 1024"),
        ("model.l2=nan", "model.l2 must be"),
        ("model.bounds=[1,0]", "low at most high"),
        ("model.bounds=3", "model.bounds"),
        ("data.test=2", "data.test must be"),
        ("data.encoding=klingon", "unknown data.encoding"),
        ("topology=[[0,1]", "correct the YAML"),
        ("stray", "expected key=value"),
    ],
)
def test_a_bad_word_is_named(word, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_job(["breast_cancer", word])


@pytest.mark.parametrize("value", ["[[]]", "{a: 1}", "null", "-1", "x", "true", "[null]", "1e400"])
def test_any_value_in_any_key_loads_or_is_refused(value):
    refused = 0
    for key, _ in dotted(asdict(Recipe())):
        try:
            load_job(["breast_cancer", f"{key}={value}"])
        except InputError:
            refused += 1
    assert refused >= 10


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("topology: " + "[" * 100_000, "limit"),
        (BOMB, "limit"),
        ("topology: &a [*a]", "limit"),
        ("#" * 2**21, "limit"),
        (f"data.drop: [&a {'x' * 100_000}, {'*a, ' * 20}]", "characters"),
        (f"topology: [&b [{{? {'x' * 100_000} : 1}}], {'*b, ' * 20}]", "characters"),
        ("optimizer.lr: !!binary aGk=", "line 1: a recipe cannot have the tag !!binary"),
        ("topology: !!set {a}", "tag !!set"),
        ("topology: !!omap [a: 1]", "tag !!omap"),
        ("out: !!timestamp 2020-01-01", "tag !!timestamp"),
        ("topology: !!map [a]", "tag !!map"),
        ("seed: !!int 0x" + "f" * 9000, "too long"),
        ('out: "\\UFFFFFFFF"', "YAML"),
        ('out: "a\\0"', "cannot be a path"),
        ('data.files: ["\\ud800"]', "cannot be a path"),
        ("agents: 2\nagents: 3", "line 2: a key is repeated"),
        ("agents: !!python/object/apply:os.getpid []", "line 1"),
        ("data:\n\tdataset: iris", "line 2 has a tab"),
        ("agents:\u00a02\nseed: 1", "line 1 has a tab or a no-break space"),
        ("a,b\n1,2\n", "is not a recipe"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    Path(tmp_path, "r.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_job([str(tmp_path / "r.yaml")])


def test_plain_tags_and_aliases_are_read(tmp_path):
    (tmp_path / "r.yaml").write_text(
        "data: !!map {dataset: iris, target: !!str 1, drop: !!seq [a], reference: &r {a: b}}\n"
        "compare.sweep: *r\ndata.reference.c: d\nseed: !!int 0x10\n"
    )
    recipe = load_job([str(tmp_path / "r.yaml")]).recipe
    assert (recipe.data.target, recipe.data.drop, recipe.seed) == ("1", ["a"], 16)
    assert (recipe.data.reference, recipe.compare.sweep) == ({"a": "b", "c": "d"}, {"a": "b"})


def test_a_quoted_fraction_is_held_out_unless_it_names_a_file(tmp_path):
    path = tmp_path / "r.yaml"
    path.write_text('data: {dataset: iris, test: "0.25"}')
    assert load_job([str(path)]).recipe.data.test == 0.25
    (tmp_path / "0.25").touch()
    assert load_job([str(path)]).recipe.data.test == str(tmp_path / "0.25")
