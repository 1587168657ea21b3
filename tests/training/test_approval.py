"""What counting cannot vouch for waits for every site's site.approve."""

import re
from pathlib import Path

import pytest

from fedcons.data.formula.parsing import parse
from fedcons.data.formula.vouching import unvouched_parts
from tests.data.disclosure.test_recipes import audit, linear, write_clinics
from tests.network.tls.studies import approval, at_all_sites, own_words

pytestmark = pytest.mark.usefixtures("shared_agents")

#: Each total has six rows' values, as its digits in base 256.
PACKED = " + ".join(f"center(bp * 256**(mrn % 6) * (mrn // 6 == {k}))" for k in range(334, 340))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ .",
        "y ~ . - id + a:b + (a + b + c)**2 + `odd name`",
        "y ~ C(a) * C(b, Treatment('x')) + C(c, contr.sum) + C(age >= 65)",
        "y ~ center(a):b + scale(log(a)) + I(center(a)**2) + standardize(a / 10)",
        "y ~ I((age - 60) / 10) + I(-a) + np.log(a + 1) + sqrt(a) + I(a**0.5) + power(a, 3)",
        "y ~ poly(a, 3, raw=True)",
        "y ~ I(50 <= a < 65) + I(a == 'x') + I(a in [1, 2]) + I(a.isin(['x'])) + I(log(a) > 1)",
        "y ~ I(not a > 3) + I((a < 2) | (a > 8)) + I(a > 3):b",
        "log(y) ~ 1",
        "I(y > 30) ~ a",
    ],
)
def test_a_plain_formula_needs_none(formula):
    assert unvouched_parts(parse(formula)) == []


@pytest.mark.parametrize(
    "part",
    [
        *("I(a * b)", "I(a - b)", "I(a > b)", "log(a / b)", "I((a > 1) & (b > 1))", "I(a * a)"),
        *("I(a % 6)", "I(a // 6)", "floor(a)", "sin(a)", "tanh(a)", "where(a > 1, a, 0)"),
        *("exp(a)", "I(2 ** a)", "I(a ** 9)", "I(a ** (-1))", "I(1 / a)", "square(square(a))"),
        *("poly(a, 9, raw=True)", "bs(a, knots=[2], lower_bound=0, upper_bound=9)"),
        *(
            "C(a % 2 == 1)",
            "abs(a - 5)",
            "clip(a, 1, 2)",
            "center(a > 1)",
            "I(a > 3):sqrt(a)",
            "I(a > 3):sqrt(A)",
        ),
    ],
)
def test_anything_else_is_named(part):
    assert unvouched_parts(parse(f"y ~ c + {part}")) == [part]


def test_the_left_side_is_judged_too():
    assert unvouched_parts(parse("I(256 ** (y % 6)) ~ a")) == ["I(256 ** (y % 6))"]


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ({"model": {"formula": f"outcome ~ I({PACKED})"}}, "I(center(bp * 256"),
        (linear("age ~ I(bp * rare)"), "'I(bp * rare)'"),
        ({"model": {"formula": "outcome ~ age", "kind": "svm"}}, "model.loss=hinge"),
        ({"model": {"formula": "outcome ~ age", "class_weight": {"0": 1e-9}}}, "class_weight"),
    ],
)
def test_the_study_is_refused_before_a_file_is_read(command, sections, said):
    write_clinics(**sections)
    for run in at_all_sites(status=2):
        assert said in run.err and "site.approve" in run.err
    assert set(audit().what) <= {"settings", "control", "refusal"}
    assert not Path("out-north/model.json").exists()


def test_check_names_the_parts_and_gives_the_fingerprint_that_approves_them(command):
    write_clinics(model={"formula": "outcome ~ log(age) + I(bp / age) + sin(bp)"})
    words = "check", "study.yaml", *own_words("north")
    shown = command(*words, status=2)
    parts = shown.out.split("need site.approve\n")[1].split("\n\n")[0]
    assert parts == "  'I(bp / age)' in model.formula\n  'sin(bp)' in model.formula"

    approve = "site.approve=" + re.search(r"the study's fingerprint is (\S+)", shown.out)[1]
    command(*words, approve)
    runs = at_all_sites(only={"north": [approve], "south": [approve]}, status=2)
    assert all("east: " in run.err and "site.approve" in run.err for run in runs)
    assert at_all_sites(approve, out="approved")[0].result["masked"]


def test_the_squared_hinge_needs_none_and_is_always_blurred(command):
    write_clinics(model={"formula": "outcome ~ age", "kind": "svm", "loss": "squared_hinge"})
    assert "blurred" in at_all_sites()[0].out


def test_an_approval_holds_for_one_study_only(command):
    write_clinics(model={"formula": "outcome ~ age"})
    runs = at_all_sites(approval(), "model.formula=outcome ~ bp", status=2)
    assert all("not this study's fingerprint" in run.err for run in runs)
