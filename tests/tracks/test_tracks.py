"""Tracks as users have them: an ordinary file gives the same fixes as a clean one."""

import gzip
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
from collars import warned
from helpers import refused, run, table, warning_of

import dmove
from dmove.tables import files as table_files
from dmove.tables.table import MAX_LINES_BEFORE_HEADER
from dmove.tracks import reading

CLEAN = (
    "id,time,lon,lat\nÅse,2020-03-14 06:30:00,10.25,60.5\nÅse,2020-03-15 18:00:00,10.5,60.75\n007,2020-03-14 "
    "07:00:00,-9.125,61.5\n"
)
FRAME = pd.DataFrame([line.split(",") for line in CLEAN.splitlines()[1:]], columns=["id", "time", "lon", "lat"]).astype(
    {"time": "datetime64[s]", "lon": float, "lat": float}
)
EXPECTED = [
    ["007", pd.Timestamp("2020-03-14 07:00"), -9.125, 61.5],
    ["Åse", pd.Timestamp("2020-03-14 06:30"), 10.25, 60.5],
    ["Åse", pd.Timestamp("2020-03-15 18:00"), 10.5, 60.75],
]


def fixes(source, **options):
    """Return each fix's animal, time, x and y as a list."""
    return dmove.read_tracks(source, **options).fixes[["animal", "time", "x", "y"]].to_numpy().tolist()


@pytest.fixture
def write(tmp_path):
    """Return a function that writes text or bytes to a file, and returns its path."""

    def to_file(content, name="tracks.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return to_file


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=,\nCollar report, made today\n\n"
        + CLEAN.replace("id,time,lon,lat", "ID,Time,LON,Lat")
        + ",,,\n# the end\n",
        CLEAN.replace("\n007", "\nid,time,lon,lat\n007"),
        CLEAN.replace("id,time,lon,lat", "individual.local.identifier,timestamp,location.long,location_lat"),
        CLEAN.replace("id,time,lon,lat", "Animal ID,DateTimeUTC,Longitude [°],Latitude (deg)"),
        CLEAN.replace("id,time", "id,UTC_Date,UTC_Time").replace(" ", ","),
        CLEAN.replace("2020-03-14", "14.03.2020").replace("2020-03-15", "15.03.2020"),
        CLEAN.replace("2020-03-14", "3/14/20").replace("2020-03-15 18:00:00", "3/15/20 6:00 PM"),
        CLEAN.replace("2020-03-14 06:30:00", "06:30 14-Mar-2020").replace(
            "2020-03-14 07:00:00", "2020-03-14T09:00+02:00"
        ),
        CLEAN.replace("time", "Time (UTC+1)")
        .replace(" 06:", " 07:")
        .replace(" 18:", " 19:")
        .replace(" 07:00", " 08:00"),
        CLEAN.replace("-9.125", "9.125W").replace("60.75", "60° 45' N"),
        "\n".join([CLEAN.splitlines()[0], *CLEAN.splitlines()[:0:-1]]),
    ],
)
def test_text_as_people_save_it(write, content):
    assert fixes(write(content)) == EXPECTED


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "CollarID,AnimalID,UTC_Date,UTC_Time,LMT_Date,LMT_Time,Longitude,Latitude",
            "7,N/A,14.03.2020,06:05:00,14.03.2020,07:05:00,-9.5,-4",
        ),
        ("CollarSerialNumber,Year,Julianday,Hour,Minute,FixTime,Longitude,Latitude", "7,20,74,6,5,120,-9.5,-4"),
        ("CollarSerialNumber,Hour,Minute,FixTime,Date,Longitude,Latitude", "7,06,05,45,03/14/2020,-9.5,-4"),
        ("Platform ID No.,Year,Month,Day,Hour,Min,Sec,Lon,Lat", "7,2020,3,14,6,5,0,-9.5,-4"),
        ("id,Date,Time,Lon,E/W,Lat,N/S", "7,2020-03-14,605,9.5,W,4,S"),
    ],
)
def test_times_and_signs_in_parts(write, header, row):
    assert fixes(write(f"{header}\n{row}\n")) == [["7", pd.Timestamp("2020-03-14 06:05"), -9.5, -4]]


@pytest.mark.parametrize(
    ("header", "row", "code", "remedy"),
    [
        ("id,Date,Local Time,x,y", "7,2020-03-14,06:05,500,600", "local-times-as-utc", "--timezone"),
        ("id,Time (PST),x,y", "7,2020-03-14 06:05,500,600", "local-times-as-utc", "--timezone"),
        ("id,time,Timezone,x,y", "7,2020-03-14 06:05,MST,500,600", "local-times-as-utc", "--timezone"),
        ("id,Date,Time taken,x,y", "7,2020-03-14,06:05,500,600", "read-with-dates-only", "'Date+Time taken'"),
        (
            "AnimalID,CollarID,x,y",
            "Ada,1,500,600\nN/A,2,500,600\nN/A,3,500,600",
            "placeholder-id",
            "--id-col 'CollarID'",
        ),
    ],
)
def test_what_may_be_misread_gets_a_warning(write, header, row, code, remedy):
    _, text = warned(write(f"{header}\n{row}\n"), code)
    assert remedy in text


def test_a_legacy_code_page_is_read_with_a_warning(write):
    with warning_of("guessed-encoding"):
        assert fixes(write(CLEAN.encode("cp1252"))) == EXPECTED


@pytest.mark.parametrize(
    "name", ["t.xlsx", "t.parquet", "geo.parquet", "t.gpkg", "t.shp", "t.geojson", "shp.zip", "t.zip"]
)
def test_other_kinds_of_file(tmp_path, name):
    points = geopandas.GeoDataFrame(
        FRAME[["id", "time"]], geometry=geopandas.points_from_xy(FRAME["lon"], FRAME["lat"]), crs=4326
    )
    path = tmp_path / name
    if name == "t.xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="about")
            FRAME.to_excel(book, sheet_name="fixes", startrow=2, startcol=1, index=False)
    elif name.endswith(".parquet"):
        (FRAME if name == "t.parquet" else points).to_parquet(path)
    elif name == "t.zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("README.txt", "Fixes, and more")
            archive.writestr("animals.csv", "id,sex\n007,f\n")
            for animal, rows in FRAME.groupby("id"):
                archive.writestr(f"collars/{animal}.csv", rows.drop(columns="id").to_csv(index=False))
    else:
        if "shp" in name:
            points = points.astype({"time": str})
        points.to_file(tmp_path / name.replace("shp.zip", "a.shp.zip"))
        path = next(tmp_path.glob(f"*{name}"))
    assert fixes(path) == EXPECTED


@pytest.mark.parametrize(
    ("name", "count", "animals", "earliest"),
    [
        ("lotek_webservice_excel_dates.csv", 14, 4, "2018-10-01T07:00"),
        ("lotek_from_collar.csv", 12, 1, "2017-12-19T08:01:00Z"),
        ("telonics_iridium_report.csv", 5, 1, "2018-07-18T18:01:18Z"),
        ("vectronic_api.csv", 36, 1, "2016-07-12T09:49:23Z"),
        ("vectronic_gsm_semicolon.csv", 2307, 1, "2005-01-13T17:46:24Z"),
        ("wildlife_computers_locations_2005.csv", 1226, 1, "2005-09-20T02:43:27Z"),
        ("wildlife_computers_locations_fastgps.csv", 3827, 1, "2016-09-21T03:18:01.82Z"),
        ("movebank_gps_buffalo.csv", 5847, 2, "2005"),
        ("movebank_cr_line_endings.csv", 30, 2, "2004"),
    ],
)
def test_real_exports_need_no_options(shared, name, count, animals, earliest):
    # This collar's first 90 fixes are on one spot, over more than four days.
    warns = ["track-begins-still"] if name == "vectronic_gsm_semicolon.csv" else []
    printed = table(run("tracks", shared / "data/exports" / name, "--format", "csv", warns=warns).stdout)
    assert len(printed) == count
    assert printed["animal"].nunique() == animals
    assert printed["time"].min().startswith(earliest)


def test_every_dropped_row_is_counted_and_shown(write):
    rows = [
        "A,t1,2020-01-01 00:00,1,2,",
        "A,t1,2020-01-01 00:00,1,2,",
        "A,t1,2020-01-01 00:00,1,3,",
        "A,t1,2020-01-01 06:00,0,0,",
    ]
    rows += ["A,t1,nonsense,NA,,", "A,t1,2020-01-01 09:00,5,5,true", ",t2,2020-01-01 00:00,1,2,"]
    path = write(
        "\n".join(["individual-local-identifier,tag-local-identifier,timestamp,lon,lat,manually-marked-outlier", *rows])
    )
    assert dmove.read_tracks(path).dropped == {
        "": {"no animal id": 1},
        "A": {"marked as an outlier": 1, "no position": 2, "exact repeat": 1},
    }
    shown = run("tracks", path, warns=["impossible-speed"]).stdout  # Two fixes at one time are a degree apart.
    for expected in (
        "individual-local-identifier",
        "EPSG:4326",
        "Time zone: UTC",
        "2 no position",
        "2 fixes of 1 animal",
    ):
        assert expected in shown


def test_movebanks_rule_for_outliers():
    marks = pd.DataFrame(
        {"algorithm_marked_outlier": ["true", "true", "", ""], "manually-marked-valid": ["true", "", "", ""]}
    )
    marks = marks.assign(id="A", x=[1e5, 2e5, 3e5, 4e5], y=1e6)
    assert list(dmove.read_tracks(marks).fixes["x"]) == [1e5, 3e5, 4e5]
    assert list(dmove.read_tracks(marks.assign(visible=[True, True, True, False])).fixes["x"]) == [1e5, 2e5, 3e5]


def test_rows_without_a_time_of_day_are_never_repeats(write):
    assert len(fixes(write("id,date,x,y\n" + "A,2020-01-20,500,600\n" * 2 + "A,,500,600\n" * 2))) == 4


def test_ids_stay_as_typed(write):
    ids = ["007", "7", "1e5", "F/01", "NA", "a", "A"]
    path = write("animal,x,y\n" + "".join(f"{animal},500,600\n" for animal in ids))
    assert [row[0] for row in fixes(path)] == sorted(ids)


def test_a_file_with_no_id_is_one_animal_named_after_it(write, tmp_path):
    for name in ("ada.csv.gz", "bo.v2.csv"):
        write("x_,y_,t_\n500,600,2020-01-01 00:00:00\n", name)
    assert [row[0] for row in fixes(tmp_path / "*.csv*")] == ["ada", "bo.v2"]
    with refused("files-share-name", "bo.v2.csv"):
        fixes([tmp_path / "bo.v2.csv", write("x,y\n700,800\n", "other/bo.v2.csv")])


def test_an_unknown_id_column_does_not_merge_animals_silently(write):
    path = write("wolf,x,y\n" + "".join(f"{name},{500 + n},600\n" for name in "ab" for n in range(9)))
    assert "--id-col 'wolf'" in warned(path, "id-column-guessed")[1]


def test_times_destroyed_by_a_spreadsheet_are_refused_where_needed(write):
    path = write("id,timestamp,x,y\nA,00:53.0,500,600\nA,01:12.0,510,600\n")
    run("tracks", path, warns=["read-without-times"])
    thinned = run("tracks", path, "--thin", "1h", error="times-needed", warns=["read-without-times"])
    assert "row 2 (and 1 more): timestamp is '00:53.0'" in thinned.said["times-needed"]


def test_day_and_month_are_never_guessed(write):
    path = write("id,time,x,y\nA,01/02/2020 06:00,500,600\nA,02/02/2020 06:00,510,600\n")
    message = run("tracks", path, error="ambiguous-dates").said["ambiguous-dates"]
    assert "--time-format '%d/%m/%Y %H:%M' or '%m/%d/%Y %H:%M'" in message
    assert fixes(path, time_format="%d/%m/%Y %H:%M")[0][1] == pd.Timestamp("2020-02-01 06:00")


def test_local_times_across_a_clock_change(write):
    text = "id,local time,x,y\nA,2020-10-25 01:30,500,600\nA,2020-10-25 03:30,510,600\n"
    times = [row[1] for row in fixes(write(text), timezone="Europe/Oslo")]
    assert times == [pd.Timestamp("2020-10-24 23:30"), pd.Timestamp("2020-10-25 02:30")]
    with refused("time-at-clock-change", "(rows 4)"):
        fixes(write(text + "A,2020-10-25 02:30,520,600\n"), timezone="Europe/Oslo")
    with warning_of("local-times-as-utc"):
        fixes(write(text))


def test_thinning_and_the_speed_filter():
    track = pd.DataFrame(
        {"id": "A", "time": pd.date_range("2020", periods=12, freq="h"), "lon": 10 + np.arange(12) / 100, "lat": 60.0}
    )
    assert [row[1].hour for row in fixes(track, thin="4.5h")] == [0, 5, 10]
    track.loc[[0, 5, 6], "lat"] = 52.0
    filtered = dmove.read_tracks(track, max_speed="2km/h")
    assert list(filtered.fixes["row"]) == [1, 2, 3, 4, 7, 8, 9, 10, 11]
    assert filtered.dropped == {"A": {"too fast": 3}}


def test_a_file_cut_short_loses_its_last_row_with_a_warning(write):
    with warning_of("last-row-incomplete") as messages:
        assert len(fixes(write("id,x,y,dop\nA,500100,6000100,2\nA,500200,600"))) == 1
    assert "row 3" in messages["last-row-incomplete"]


def test_a_header_in_the_last_line_that_is_searched(write):
    title = "A title\n" * (MAX_LINES_BEFORE_HEADER - 1)
    assert fixes(write(title + CLEAN.rstrip())) == EXPECTED


@pytest.mark.parametrize(
    ("content", "code", "fact"),
    [
        ("", "empty-file", "tracks.csv"),
        ('""\n""\n', "not-a-table", "tracks.csv"),
        pytest.param("\n" * MAX_LINES_BEFORE_HEADER + CLEAN, "not-a-table", "300 lines", id="late header"),
        ("id,x,y\n", "no-fixes-left", "tracks.csv"),
        ("id,across,up\nA,1,2\n", "no-coordinate-columns", "--x-col and --y-col"),
        ("id,x,y\nA,500,600\nA,5o0,600\n", "not-a-number", "row 3: x is '5o0'"),
        ("id,x,y\nA,500,600\nA,500,5,600,5\n", "too-many-fields", "row 3"),
        ("id,lon,lat\nA,45,-110\n", "impossible-degrees", "--x-col 'lat' --y-col 'lon'"),
        ("id,Easting,Northing,UTM Zone\nA,700000,6e6,32V\nA,300000,6e6,33V\n", "several-utm-zones", "32, 33"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged-file", "tracks.csv"),
        (b"II*\x00\x08\x01\x02\x03", "not-a-table", "tracks.csv"),
    ],
)
def test_bad_files_are_explained(write, content, code, fact):
    assert fact in run("tracks", write(content), error=code).said[code]


def test_limits_are_refused_at_once(write, monkeypatch):
    monkeypatch.setattr(table_files, "MAX_TABLE_BYTES", 1000)
    for content in (CLEAN * 20, gzip.compress(CLEAN.encode() * 20)):
        run("tracks", write(content), error="table-too-large")
    monkeypatch.setattr(reading, "MAX_ANIMALS", 1)
    message = run("tracks", write(CLEAN), error="too-many-animals").said["too-many-animals"]
    assert "2 animals; the limit is 1" in message
