"""Every spelling of a date goes with every spelling of a clock, in one column or in several."""

import numpy as np
import pandas as pd
import pytest
from collars import herd, noted, rows, saved, walk, warned
from helpers import refused

import dmove

TRACK = walk(count=40, every="150min")
TIME = TRACK["time"]
PLACES = TRACK.drop(columns="time")
SERIAL = (TIME - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
HOURS = TIME.dt.hour + TIME.dt.minute / 60


def spelled(time_format, time=TIME):
    """Return the track's times as text."""
    return time.dt.strftime(time_format)


def in_turn(*spellings):
    """Return a column whose rows take the spellings in turn."""
    return pd.Series([spellings[row % len(spellings)][row] for row in range(len(TIME))], dtype=object)


DATES = {
    "iso": spelled("%Y-%m-%d"),
    "day first": spelled("%d/%m/%Y"),
    "named month": spelled("%d-%b-%y"),
    "packed": spelled("%Y%m%d"),
    "spaces": spelled("%Y %-m %-d"),
    "midnight": spelled("%m/%d/%Y 12:00:00 AM"),
    "noon in UTC": spelled("%Y-%m-%dT12:00:00.000Z"),
    "the whole time": spelled("%Y-%m-%d %H:%M"),
    "serial": SERIAL.astype(int).astype(str),
    "stamps": TIME.dt.normalize(),
    "mixed": in_turn(spelled("%Y-%m-%d 00:00:00"), spelled("%d.%m.%Y"), SERIAL.astype(int).astype(str)),
}
CLOCKS = {
    "plain": spelled("%H:%M"),
    "twelve hours": spelled("%I:%M:%S %p"),
    "dummy date": spelled("1899-12-31 %H:%M:%S").str.removesuffix(" 00:00:00"),
    "dummy date of Access": spelled("12/30/1899 %H:%M"),
    "the day of typing": spelled("2024-06-01T%H:%M:%SZ"),
    "the whole time": spelled("%Y-%m-%d %H:%M"),
    "fraction": (HOURS / 24).round(6),
    "short fraction with a comma": (HOURS / 24).round(4).astype(str).str.replace(".", ","),
    "serial": SERIAL,
    "decimal hours": HOURS,
    "digits": spelled("%H%M").astype(int),
    "six digits": spelled("%H%M%S").astype(int),
    "French": spelled("%Hh%M"),
    "dots": spelled("%H.%M.%S"),
    "one dot": spelled("%H.%M"),
    "objects": TIME.dt.time,
    "mixed": in_turn(spelled("%H:%M"), spelled("1899-12-30 %H:%M:%S"), (HOURS / 24).astype(str), spelled("%I:%M %p")),
}


def times(frame, **options):
    """Return the times that dmove reads from a frame."""
    return list(dmove.read_tracks(frame, **options).fixes["time"])


@pytest.mark.parametrize("clock", CLOCKS)
def test_any_date_with_any_clock(clock):
    wrong = [name for name, date in DATES.items() if times(PLACES.assign(Date=date, Time=CLOCKS[clock])) != list(TIME)]
    assert wrong == []


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_format_settles_the_date_whatever_the_clock(clock):
    early = TIME - pd.Timedelta(days=7)
    if clock in ("the whole time", "serial"):
        early = TIME
    for date in ("%d/%m/%Y", "%d%m%y"):
        frame = PLACES.assign(Date=spelled(date, early), Time=CLOCKS[clock])
        assert times(frame, time_col="Date+Time", time_format=f"{date} %H:%M") == list(early)


def test_digits_without_leading_zeros():
    digits = spelled("%H%M").astype(int).astype(str)
    stamps = PLACES.assign(stamp=spelled("%Y%m%d ") + digits)
    assert times(stamps, time_col="stamp", time_format="%Y%m%d %H%M") == times(stamps) == list(TIME)
    parts = PLACES.assign(date=DATES["spaces"], time=digits)
    assert times(parts, time_col="date+time", time_format="%Y %m %d %H%M") == list(TIME)
    with refused("time-format-mismatch"):
        times(PLACES.assign(time="2021111 0600"), time_format="%Y%m%d %H%M")


def test_spellings_may_differ_between_rows():
    mixed = in_turn(
        spelled("%d/%m/%Y %H:%M"), spelled("%Y-%m-%dT%H:%M:%S"), SERIAL.astype(str), spelled("%d %b %Y %H:%M")
    )
    assert times(PLACES.assign(time=mixed)) == list(TIME)
    assert times(PLACES.assign(time=mixed), time_format="%d/%m/%Y %H:%M") == list(TIME)
    with refused("time-format-mismatch"):
        times(PLACES.assign(time=mixed), time_format="%m/%d/%Y %H:%M")


def test_an_hour_made_from_the_date_does_not_replace_its_clock():
    assert times(PLACES.assign(date=DATES["the whole time"], hour=TIME.dt.hour)) == list(TIME)


def test_parts_that_contradict_each_other():
    local = TIME - pd.Timedelta(hours=7)
    assert times(PLACES.assign(Date=spelled("%Y-%m-%d", local), Time=CLOCKS["the whole time"])) == list(TIME)
    # The clock is that of the clock's column and the date that of the date's. Each warning offers the other.
    _, text = warned(PLACES.assign(Date=local, Time=CLOCKS["plain"]), "time-columns-disagree")
    assert "--time-col 'Date'" in text
    _, text = warned(PLACES.assign(Date=DATES["iso"], Time=TIME + pd.Timedelta(days=9)), "time-columns-disagree")
    assert "--time-col 'Time'" in text


@pytest.mark.parametrize("order", ["%d/%m/%Y", "%m/%d/%Y"])
def test_other_columns_and_headings_settle_day_and_month(order):
    early = TIME - pd.Timedelta(days=8)
    frame = PLACES.assign(Date=spelled(order, early), Time=CLOCKS["plain"])
    heading = "Date (" + order.replace("%d", "dd").replace("%m", "mm").replace("%Y", "yyyy") + ")"
    for settled in (
        frame.assign(Julianday=early.dt.day_of_year),
        frame.assign(Month=early.dt.month),
        frame.rename(columns={"Date": heading}),
    ):
        assert times(settled) == list(early)
    with refused("ambiguous-dates"):
        times(frame)


@pytest.mark.parametrize("order", ["%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize("time_format", [False, True])
def test_dates_that_a_spreadsheet_half_swapped(tmp_path, order, time_format):
    cells = [t.replace(day=t.month, month=t.day) if t.day <= 12 else t.strftime(f"{order} %H:%M") for t in TIME]
    PLACES.assign(time=cells).to_excel(tmp_path / "t.xlsx", index=False)
    tracks, _ = warned(tmp_path / "t.xlsx", "dates-swapped-back", time_format=f"{order} %H:%M" if time_format else None)
    assert rows(tracks) == TRACK.to_numpy().tolist()


def test_swapped_dates_are_noticed_when_all_are_spelled_alike():
    swapped = [t.replace(day=t.month, month=t.day) if t.day <= 12 else t for t in TIME]
    warned(PLACES.assign(time=swapped), "dates-maybe-swapped")
    for every in ("1D", "9D", "MS"):
        assert not dmove.read_tracks(walk(every=every)).warnings


@pytest.mark.parametrize("names", [["GMT"], ["Date & Time [GMT]"], ["UTC Date", "UTC Time"], ["Date", "GMT"]])
def test_a_column_labelled_as_universal_is_never_shifted(names):
    values = [DATES["the whole time"]] if len(names) == 1 else [DATES["iso"], CLOCKS["plain"]]
    frame = PLACES.assign(**dict(zip(names, values, strict=True)), LMT=TIME - pd.Timedelta(hours=7))
    assert times(frame, timezone="America/Denver") == list(TIME)


def test_a_column_headed_gmt_is_preferred_to_unlabelled_times():
    local = TIME - pd.Timedelta(hours=7)
    assert times(PLACES.assign(Date=local.dt.date, Time=local.dt.time, GMT=TIME)) == list(TIME)


def test_other_arrangements_of_parts():
    frame = PLACES.assign(date=DATES["iso"], time=spelled("%I:%M"))
    assert times(frame.assign(**{"AM/PM": spelled("%p")})) == list(TIME)
    assert times(frame.assign(time=TIME - TIME.dt.normalize())) == list(TIME)
    assert times(frame.assign(time=CLOCKS["plain"]), time_col="time+date") == list(TIME)
    _, text = warned(PLACES.assign(time=spelled("1899-12-31 %H:%M")), "read-without-times")
    assert "1899-12-31" in text
    assert "--time-col DATE+TIME" in text


def test_times_are_found_by_their_contents(caplog):
    caplog.set_level("INFO", "dmove")
    assert times(PLACES.assign(Zeitpunkt=TIME, capture="2021-01-15")) == list(TIME)
    assert "'Zeitpunkt'" in noted(caplog, "time-column-inferred")
    assert times(PLACES.assign(Datum=DATES["day first"], Uhrzeit=CLOCKS["plain"])) == list(TIME)
    assert times(PLACES.assign(Datum=DATES["serial"], Uhrzeit=CLOCKS["plain"])) == list(TIME)
    assert times(PLACES.assign(fecha=DATES["iso"], time=CLOCKS["plain"])) == list(TIME)
    assert times(PLACES.assign(epoch=(TIME - pd.Timestamp(0)).dt.total_seconds())) == list(TIME)
    tracks, text = warned(PLACES.assign(one=TIME, other=TIME + pd.Timedelta(hours=1)), "several-time-columns")
    assert "'one' or 'other'" in text
    assert tracks.fixes["time"].isna().all()


def test_a_row_of_units_is_read_as_units(tmp_path):
    early = TIME - pd.Timedelta(days=8)
    frame = PLACES.assign(
        x=PLACES["x"] / 1000, y=PLACES["y"] / 1000, date=spelled("%m/%d/%Y", early), time=CLOCKS["plain"]
    )
    header, *lines = frame.to_csv(index=False).splitlines()
    (tmp_path / "t.csv").write_text("\n".join([header, ",[km],[km],mm/dd/yyyy,UTC", "--,---,---,---,---", *lines]))
    tracks = dmove.read_tracks(tmp_path / "t.csv", timezone="Europe/Oslo")
    assert list(tracks.fixes["time"]) == list(early)
    assert tracks.fixes[["x", "y"]].to_numpy() == pytest.approx(PLACES[["x", "y"]].to_numpy(), abs=1e-6)


def test_from_and_until(tmp_path):
    path = saved(herd(), tmp_path / "t.csv")
    tracks = dmove.read_tracks(path, from_="2021-03-10 04:00", until=["2021-03-11", "B=2021-03-10T13:00+01:00"])
    assert tracks.fixes.groupby("animal")["time"].max().astype(str).tolist() == [
        "2021-03-11 22:00:00",
        "2021-03-10 12:00:00",
        "2021-03-11 22:00:00",
    ]
    assert tracks.dropped["B"] == {"before --from": 2, "after --until": 53}
    local = dmove.read_tracks(path, until={"A": "2021-03-10"}, timezone="UTC-07:00")
    assert local.dropped == {"A": {"after --until": 48}}
    with refused("unknown-animal", "'D'"):
        dmove.read_tracks(path, until="D=2021-03-10")
    for bad in ("10/03/2021", "2021-13-45"):
        with refused("unreadable-time-option", bad, "2021-05-01"):
            dmove.read_tracks(path, until=bad)


def test_thinning_allows_for_late_fixes():
    track = walk(count=200, every="1h")
    track["time"] += pd.to_timedelta(np.random.default_rng(0).integers(90, size=200), unit="s")
    assert times(track, thin="4h") == list(track["time"][::4])
    dense = walk(count=200, every="5min")
    assert times(dense, thin="4h") == list(dense["time"][::48])
