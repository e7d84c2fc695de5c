"""Term records, and the algebra by which two spellings of a term are known to be one."""

import numpy as np
import pytest
from helpers import refused, warning_of

from dmove.common.term_records import TermRole
from dmove.formulas.columns import Coding
from dmove.formulas.expressions import Scope
from dmove.formulas.fixed_terms import fixed_columns
from dmove.formulas.formula import Formula
from dmove.models.fitted.term_records import describe_terms
from dmove.models.fitted.terms import Terms
from dmove.models.record import HabitatDetails, layer_ranges
from dmove.models.selection.functional_response import habitat_as_sum

ROWS = 200
RNG = np.random.default_rng(0)
LAYERS = {
    "elev": RNG.uniform(200, 900, ROWS),
    "road": RNG.uniform(1, 5000, ROWS),
    "cover": RNG.choice([1.0, 2, 3, 4], ROWS),
    "land": RNG.choice([1.0, 2, 3, 4], ROWS),
    "marsh": RNG.choice([0.0, 1], ROWS),
}
TIME_OF_DAY = RNG.choice(["day", "night"], ROWS)
LAYERS["basin"] = 170101010100 + LAYERS["cover"]
LAYERS["elev*road"] = RNG.random(ROWS)
SCOPE = Scope(LAYERS | {"tod": TIME_OF_DAY})
LEGEND = {"open": [1.0], "wood: [old]": [2.0, 3.0], "a:b": [4.0]}
CODINGS = {"land": Coding(names=LEGEND, legend=LEGEND), "marsh": Coding(is_indicator=True)}


def terms_of(text):
    formula = Formula(text, text_variables=["tod"])
    design_info = formula.learn_design_info(SCOPE, np.zeros(ROWS), None, CODINGS)
    columns = formula.columns(formula.levels([SCOPE], design_info), design_info)
    order = {column.name: column.order for column in columns}
    ranges = layer_ranges((name, LAYERS[name]) for name in formula.variables if name in LAYERS)
    return Terms.of(formula, design_info, order, [HabitatDetails(ranges, held={"tod": "day"})])


def records_of(text):
    return describe_terms(terms_of(text), ())


def first_column(text):
    """Return the record and the values of a formula's first column."""
    return records_of(text)[0], terms_of(text).matrix(SCOPE, (ROWS,))[0]


def test_a_record_has_the_structure_of_its_term():
    records = records_of("C(land, base='open') + elev:tod")
    names = ["land[wood: [old]]", "land[a:b]", "elev:tod[day]", "elev:tod[night]"]
    assert [record.name for record in records] == names
    wood = records[0]
    assert (wood.role, wood.parent, wood.is_interaction) == (TermRole.HABITAT, "land", False)
    assert [(factor.label, factor.level) for factor in wood.factors] == [("land", 2)]
    night = records[3]
    assert (night.role, night.parent, night.variables) == (TermRole.HABITAT_MODIFIER, "elev:tod", ("elev", "tod"))
    assert [(factor.label, factor.level) for factor in night.factors] == [("elev", None), ("tod", "night")]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("elev", "I(elev/100)"),
        ("elev", "center(elev)"),
        ("elev", "scale(elev)"),
        ("elev", "scale(elev, center=[500])"),
        ("elev", "poly(elev, 2)"),
        ("elev", "I(5 - 1000 * elev + 0 * road)"),
        ("elev:road", "I(road/1000):elev"),
        ("I(elev^2)", "I((elev/100) * elev)"),
        ("I(scale(elev)**2)", "I(center(elev)**2)"),
        ("log(road)", "log10(road/1000)"),
        ("log1p(road)", "np.log(2 + 2 * road)"),
        ("sqrt(road)", "I((road/1000)**0.5)"),
        ("I(1/road)", "I(1000/road)"),
        ("exp(-road/500)", "exp(1 - 0.002 * road)"),
        ("bs(elev, df=4)", "bs(elev/1000, df=4)"),
        ("cr(elev, df=3)", "cr(elev/1000, df=3)"),
        ("I(cover == 2)", "C(cover, base=1)"),
        ("I(cover == 2)", "I(2 != cover)"),
        ("cover in (2, 3)", "I((cover == 3) + (cover == 2))"),
        ("cover in (2, 3)", "cover not in (3, 2)"),
        ("C(land, base='open')", "land in (2, 3)"),
        ("C(land, base='open')", "I(land == 'wood: [old]')"),
        ("C(tod, base='day')", "C(tod, base='night')"),
        ("marsh", "I(marsh == 1)"),
        ("marsh", "C(marsh, base=1)"),
        ("I(elev > 300)", "I(elev/1000 <= 0.3)"),
        ("I(elev > 500)", "C(elev > 500)"),
        ("I(300 < elev <= 500)", "I((elev > 300) - (elev > 500))"),
    ],
)
def test_two_spellings_of_a_term_are_equivalent(first, second):
    first_record, first_values = first_column(first)
    second_record, second_values = first_column(second)
    assert first_record.is_equivalent_to(second_record)
    assert second_record.is_equivalent_to(first_record)
    assert abs(np.corrcoef(first_values, second_values)[0, 1]) == pytest.approx(1, abs=1e-9)
    if first_record.canonical == second_record.canonical:
        first_core = (first_values - first_record.shift) / first_record.scale
        second_core = (second_values - second_record.shift) / second_record.scale
        assert first_core == pytest.approx(second_core, abs=1e-9)


def test_different_terms_are_not_equivalent():
    texts = [
        "elev + road + elev:road + center(elev):road + I(elev**2) + I((elev - 500)**2) + I(elev + road)",
        "log(road) + log(road + 1) + exp(-road/500) + exp(-road/400) + minimum(road, 100) + bs(elev, df=4)",
        "C(cover, base=1) + cover in (2, 3) + I(elev > 500) + I(elev > 501) + I(elev > 500 | road > 500)",
    ]
    records = records_of(" + ".join(texts))
    for record in records:
        assert [other.name for other in records if record.is_equivalent_to(other)] == [record.name]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("exp(-((elev - 800)/20)**2)", "exp(-((elev - 700)/20)**2)"),  # Multiplied out, their coefficients underflow.
        ("I((elev/900)**200)", "I((road/5000)**200)"),
        ("I(basin == 170101010101)", "I(basin == 170101010102)"),
        ("`elev*road`", "elev:road"),
        ("bs(elev, 3)", "bs(elev, 4, None, 3, True)"),
    ],
)
def test_terms_that_are_easily_confused_are_not_equivalent(first, second):
    assert not records_of(first)[0].is_equivalent_to(records_of(second)[0])


@pytest.mark.parametrize(
    "text",
    [
        "I((((sin(elev)**30)**30)**30)**30)",
        "I((sin(elev) + sin(road) + cover + land + marsh)**30)",
        "I(" + "tanh((" * 4 + "elev" + " + cover + land)**6)" * 4 + ")",
    ],
)
def test_a_term_that_is_too_large_to_multiply_out_has_a_short_record(text):
    (record,) = records_of(text)
    assert len(record.canonical) < 100


def test_an_odd_name_is_still_known_as_a_variable():
    plain, cut = records_of("I(`elev*road`/10) + I(`elev*road` > 0.5)")
    assert plain.is_affine_in("elev*road")
    assert cut.cuts == {"elev*road": [0.5]}


def test_a_record_has_the_cuts_that_its_formula_states():
    (banded,) = records_of("I(elev/1000 > 0.3 & elev < 500):road")
    assert banded.cuts == {"elev": [300, np.nextafter(500, 0)]}
    assert records_of("I(elev > 500):elev")[0].cuts == {}


@pytest.mark.parametrize(
    ("formula", "habitat"),
    [
        ("I(road/1000)", "road"),
        ("scale(road) + elev", "2 * road - elev + 3"),
        ("poly(elev, 3)", "elev**2"),
        ("log(road)", "log10(road/1000)"),
        ("C(cover, base=1)", "cover == 2"),
        ("C(cover, base=1)", "cover == 1"),
        ("C(cover, base=2)", "cover in (1, 2)"),
        ("C(cover, base=1)", "cover > 2"),
        ("C(cover, base=1)", "log(cover)"),
        ("C(land, base='a:b')", "land == 'wood: [old]' or land in (4,)"),
        ("C(land, base=2)", "land in (2, 3)"),
        ("I(cover == 2) + I(cover == 3)", "cover not in (2, 3)"),
        ("cover in (1, 2)", "cover > 2"),
        ("marsh", "marsh == 0"),
        ("I(marsh == 1)", "marsh"),
        ("C(elev > 500)", "elev <= 500"),
        ("elev * C(cover, base=1)", "elev * (cover == 1)"),
        ("bs(elev, df=4)", "elev"),
        ("bs(elev/1000, df=5)", "(elev/100)**2"),
        ("cr(log(road), df=3)", "log(road)"),
        ("log(elev) + log(road)", "log(elev * road)"),
        ("C(floor(elev/100))", "elev >= 300"),
    ],
)
def test_a_habitat_is_written_as_a_sum_of_terms(formula, habitat):
    terms = terms_of(formula)
    constant, weights = habitat_as_sum(terms, terms.columns, habitat)
    by_column = np.array([weights.get(column.name, 0) for column in terms.columns])
    _, expected = first_column(f"I({habitat})")
    assert constant + by_column @ terms.matrix(SCOPE, (ROWS,)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("formula", "habitat"),
    [
        ("elev", "log(elev)"),
        ("elev", "elev > 500"),
        ("elev", "scale(elev)"),
        ("elev:road", "elev"),
        ("cr(elev, df=4)", "elev**2"),
        ("I(elev/1000 >= 0.5)", "elev/1000 > 0.5"),
        ("I(elev + road)", "elev"),
        ("C(land)", "land == 2"),
        ("C(cover)", "cover == 9"),
        ("I(cover == 2)", "cover == 3"),
    ],
)
def test_a_habitat_that_is_no_such_sum_is_refused(formula, habitat):
    terms = terms_of(formula)
    with refused("habitat-not-derivable", habitat):
        habitat_as_sum(terms, terms.columns, habitat)


def test_a_spline_that_is_flat_beyond_its_knots_does_not_give_its_variable():
    with warning_of("fixes-beyond-knots"):
        terms = terms_of("bs(elev, df=4, upper_bound=800)")
    with refused("habitat-not-derivable"):
        habitat_as_sum(terms, terms.columns, "elev")


def test_fixed_names_a_column_or_a_term():
    records = records_of("elev + C(land, base=1) + C(land):C(tod, base='day') + bs(road, df=3) + I(elev**2)")

    def fixed(*named):
        return fixed_columns(named, records)

    assert fixed("C(land, base=1)") == ["land[wood: [old]]", "land[a:b]"]
    assert fixed("land[a:b]", "I(elev ** 2)") == ["land[a:b]", "I(elev**2)"]
    assert fixed("land[a:b]:tod") == ["land[a:b]:tod[night]"]
    assert fixed("tod:land") == [f"land[{name}]:tod[night]" for name in LEGEND]
    assert fixed("bs(road,df=3)") == [f"bs(road, df=3)[{number}]" for number in (1, 2, 3)]
    with refused("unknown-term", "'road'"):
        fixed("road")
