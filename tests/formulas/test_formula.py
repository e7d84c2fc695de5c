import json
from dataclasses import asdict

import numpy as np
import pytest
from helpers import refused

from dmove import InputError
from dmove.formulas.columns import DesignInfo
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula, ModelFunction

A = np.array([1.0, 2, 4, 8, 9, 12])
B = np.array([3.0, 1, 0, 2, 5, 7])
COVER = np.array([10.0, 2, 2, 41, 41, 41])
SCOPE = Scope({"a": A, "b": B, "cover": COVER, "my layer": A, "dist.road": B})


def columns_of(text, scope=SCOPE, design_info=None):
    formula = Formula(text)
    design_info = design_info or formula.learn_design_info(scope, np.zeros(6), DesignInfo())
    columns = formula.columns(formula.levels([scope], design_info), design_info)
    matrix = formula.matrix(scope, columns, design_info, scope.values["a"].shape)
    return dict(zip((column.name for column in columns), matrix, strict=True))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + I(a**2/1e3) + log(b + 1)", {"a": A, "I(a**2/1e3)": A**2 / 1e3, "log(b + 1)": np.log1p(B)}),
        ("~ a*b - b", {"a": A, "a:b": A * B}),
        ("I(-a^2 + 1)", {"I(-a^2 + 1)": 1 - A**2}),
        ("I((a > 2) & (b < 5))", {"I((a > 2) & (b < 5))": [0, 0, 1, 1, 0, 0]}),
        ("C(cover, base=2)", {"cover[10]": COVER == 10, "cover[41]": COVER == 41}),
        ("C(cover)", {"cover[2]": COVER == 2, "cover[10]": COVER == 10}),
        ("a + a:C(cover)", {"a": A, "a:cover[2]": A * (COVER == 2), "a:cover[10]": A * (COVER == 10)}),
        ("a:C(cover)", {f"a:cover[{k}]": A * (k == COVER) for k in (2, 10, 41)}),
        ("`my layer` + np.sqrt(`my layer`)", {"my layer": A, "np.sqrt(`my layer`)": np.sqrt(A)}),
        ("dist.road + exp(-dist.road)", {"dist.road": B, "exp(-dist.road)": np.exp(-B)}),
        ("scale(a)", {"scale(a)": (A - A.mean()) / A.std(ddof=1)}),
    ],
)
def test_terms_are_named_as_typed_and_have_their_values(text, expected):
    columns = columns_of(text)
    assert list(columns) == list(expected)
    for name, values in expected.items():
        assert columns[name] == pytest.approx(np.array(values, dtype=float))


@pytest.mark.parametrize("text", ["scale(a)", "center(log(a))", "poly(a, 2)", "bs(a, df=4)", "cr(a, df=3)"])
def test_a_transform_keeps_the_state_of_the_whole_study(text):
    design_info = Formula(text).learn_design_info(SCOPE, np.zeros(6), DesignInfo())
    stored = DesignInfo(**json.loads(json.dumps(asdict(design_info))))
    whole = columns_of(text)
    part = columns_of(text, Scope({"a": np.append(A[:2], 99)}), stored)
    assert list(part) == list(whole)
    for name in whole:
        assert part[name][:2] == pytest.approx(whole[name][:2])
        assert np.isfinite(part[name][2])


@pytest.mark.parametrize(
    ("text", "code", "fact"),
    [
        ("used ~ a", "response-in-formula", "'used ~ a'"),
        ("a + (1 | id)", "unreadable-formula", "Random effects"),
        ("a +", "unreadable-formula", "'a +'"),
        ("log(a", "unreadable-formula", "'log(a'"),
        ("lg(a)", "unknown-function", "'log'"),
        ("factor(cover)", "unknown-function", "C(layer)"),
        ("log(C(cover))", "misplaced-function", "C()"),
        ("grad(2 * grad(a))", "misplaced-function", "grad()"),
        ("C(cover, ref=2)", "unreadable-term", "base=41"),
        ("a:2", "bare-number", "I(2 * elev)"),
        ("poly(a, 1000000)", "bad-basis-size", "1 to 30"),
        ("", "empty-formula", "C(cover)"),
    ],
)
def test_bad_formulas_are_explained(text, code, fact):
    with refused(code, fact):
        Formula(text, [ModelFunction("grad", keeps_values=False)])


@pytest.mark.parametrize(
    ("text", "code"), [("poly(b, 3)", "term-not-computable"), ("I(sex + sex)", "text-in-arithmetic")]
)
def test_a_term_that_cannot_be_computed_is_explained(text, code):
    scope = Scope({"a": A, "b": np.ones(6), "sex": np.array(list("mfmfmf"))})
    with refused(code, text):
        columns_of(text, scope)


@pytest.mark.parametrize(
    "template",
    [
        "I(open({0!r}, 'w'))",
        "I(__import__('pathlib').Path({0!r}).touch())",
        "poly(a, open({0!r}, 'w'))",
        "C(a, base=open({0!r}, 'w'))",
        "I([open({0!r}, 'w') for b in a])",
    ],
)
def test_a_formula_cannot_run_code(template, tmp_path):
    with pytest.raises(InputError):
        columns_of(template.format(str(tmp_path / "made")))
    assert not (tmp_path / "made").exists()
