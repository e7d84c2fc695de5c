"""The time, table and formula parsing that dmove does itself, on generated input."""

import csv
import io
from datetime import datetime, timedelta, timezone

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from dmove import InputError
from dmove.formulas import splitting
from dmove.tables.delimited import parse_text
from dmove.tables.table import SourceTable, as_numbers, as_text
from dmove.tracks.times.reading import read_times

quick = settings(derandomize=True, max_examples=100, deadline=None, database=None)
moments = st.datetimes(datetime(1980, 1, 1), datetime(2060, 1, 1)).map(lambda time: time.replace(microsecond=0))
DATES = ["%Y-%m-%d", "%Y.%m.%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%a %d %b %Y"]
LAYOUTS = ["{} %H:%M:%S", "{} %H:%M:%S.000", "{} %I:%M:%S %p", "%H:%M:%S {}", "{} %H:%M:%S UTC"]


def times_of(texts):
    """Return the times that a column of these texts is read as."""
    table = SourceTable("t", pd.DataFrame({"t": texts}, dtype=object), "")
    return list(read_times(table, ["t"], None, None)["time"])


@quick
@given(st.lists(moments, min_size=1, max_size=5), st.sampled_from(DATES), st.sampled_from(LAYOUTS))
def test_times_are_read_rightly_or_refused_as_ambiguous(times, date, layout):
    ambiguous = (
        date[:5] in ("%d/%m", "%m/%d", "%d.%m")
        and all(t.day <= 12 for t in times)
        and any(t.day != t.month for t in times)
    )
    try:
        outcome = times_of([time.strftime(layout.format(date)) for time in times])
    except InputError as error:
        outcome = error.notice.code
    assert outcome == ("ambiguous-dates" if ambiguous else times)


@quick
@given(moments, st.integers(-47, 55))
def test_offsets_serials_and_unix_times(time, quarters):
    aware = time.replace(tzinfo=timezone(timedelta(0))).astimezone(timezone(timedelta(minutes=15 * quarters)))
    serial = (time - datetime(1899, 12, 30)) / timedelta(days=1)
    for text in (aware.isoformat(), aware.strftime("%Y-%m-%d %H:%M:%S %z"), repr(serial), str(int(aware.timestamp()))):
        assert times_of([text]) == [time]


@quick
@given(st.lists(st.text("0123456789:-/. TZ+apmMar", max_size=22), min_size=1, max_size=3))
def test_any_text_gives_times_or_a_clear_error(texts):
    try:
        assert len(times_of(texts)) == len(texts)
    except InputError as error:
        assert "row" in str(error)


@quick
@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=4),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")]),
)
def test_numbers_with_any_marks(hundredths, marks):
    values = [count / 100 for count in hundredths]
    respelling = {ord(","): marks[0], ord("."): marks[1]}
    texts = [f"{value:,.2f}".translate(respelling) for value in values]
    numbers, unreadable = as_numbers(pd.Series([*texts, "NA"], dtype=object))
    assert list(numbers[:-1]) == values
    assert unreadable.empty


cells = st.text("abÅß漢 ,;\t|\"'=0.", min_size=1, max_size=6).map(str.strip).filter(bool)


@quick
@given(
    st.lists(st.tuples(cells, cells, cells), min_size=1, max_size=4),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["", "A title", "Made: today, here; by\tme"]),
)
def test_tables_come_back_whole(rows, separator, ending, encoding, title):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending).writerows([("id", "x", "y"), *rows])
    parsed = parse_text((title + ending + text.getvalue()).encode(encoding), "t", lambda fields: "x" in fields)
    assert [tuple(row) for row in parsed.apply(as_text).to_numpy()] == rows
    assert list(parsed.index) == list(range(3, 3 + len(rows)))


PIECES = [
    "a",
    "b_2",
    "_c",
    "log(a + 1)",
    "I(a**2)",
    "I(1e3*a)",
    "I(1000.0 * a)",
    "C(b, base=-4)",
    "C(a > 0.5)",
    "f(g(a), 2)",
]
ODD_PIECES = [
    "1",
    "0",
    "(a + b)",
    "(a)",
    "a.b",
    "f (a)",
    "f(a)(b)",
    "(f)(a)",
    "a*b",
    "-a",
    "a b",
    "f(",
    "True",
    "f()",
    "",
]


@settings(quick, max_examples=300)
@given(st.lists(st.sampled_from(PIECES * 3 + ODD_PIECES), min_size=1, max_size=4), st.sampled_from(["+", " + "]))
def test_plain_sums_are_split_as_formulaic_splits_them(pieces, plus):
    source = plus.join(pieces)
    ours = splitting._plain_sum(source)
    if ours is not None:
        assert ours == splitting._expanded(source, source)
    else:
        has_odd_piece = not set(pieces) <= set(PIECES)
        distinct_terms = {piece.replace("1000.0 * ", "1e3*") for piece in pieces}
        assert has_odd_piece or len(distinct_terms) < len(pieces)
