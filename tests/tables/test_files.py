"""GPX and KML, and tables too large to hold."""

import bz2
import gzip
import lzma
import tracemalloc
import zipfile

import pytest
from collars import herd, in_degrees, rows
from helpers import refused, run

import dmove
from dmove.tables import files

HERD = in_degrees(herd("AB", count=5))


def per_animal(outer, *inner):
    """Return `outer` for each animal, filled with its id and with each `inner` template for all its fixes."""
    text = ""
    for animal, fixes in HERD.groupby("id"):
        body = ""
        for template in inner:
            body += "".join(template.format(f=fix) for fix in fixes.itertuples())
        text += outer.format(animal, body)
    return text


WHEN = "{f.time:%Y-%m-%dT%H:%M:%SZ}"
POINT = "<Point><coordinates>{f.lon},{f.lat},0</coordinates></Point>"
GPX = '<gpx xmlns="http://www.topografix.com/GPX/1/1"><wpt lat="1" lon="2"><name>camp</name></wpt>{}</gpx>'
KML = '<kml xmlns="http://www.opengis.net/kml/2.2" xmlns:gx="http://www.google.com/kml/ext/2.2">{}</kml>'
FILES = {
    "tracks.gpx": GPX.format(
        per_animal(
            "<trk><name>{}</name><trkseg>{}</trkseg></trk>",
            '<trkpt lat="{f.lat}" lon="{f.lon}"><time>' + WHEN + "</time></trkpt>",
        )
    ),
    "folders.kml": KML.format(
        per_animal(
            "<Folder><name>{}</name>{}</Folder>",
            "<Placemark><name>{f.Index}</name><TimeStamp><when>" + WHEN + f"</when></TimeStamp>{POINT}</Placemark>",
        )
    ),
    "tracks.kml": KML.format(
        per_animal(
            "<Placemark><name>{}</name><gx:Track>{}</gx:Track></Placemark>",
            f"<when>{WHEN}</when>",
            "<gx:coord>{f.lon} {f.lat} 0</gx:coord>",
        )
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_gpx_and_kml(tmp_path, name):
    (tmp_path / name).write_text(FILES[name])
    with zipfile.ZipFile(tmp_path / "packed.kmz", "w") as archive:
        archive.writestr(name, FILES[name])
    for path in (tmp_path / name, tmp_path / "packed.kmz"):
        assert rows(dmove.read_tracks(path, timezone="Europe/Oslo")) == HERD.to_numpy().tolist()
    (tmp_path / name).write_text(FILES[name][:-30])
    run("tracks", tmp_path / name, error="damaged-file")


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_table_past_the_limit_is_refused_without_being_held(tmp_path, monkeypatch, module):
    monkeypatch.setattr(files, "MAX_UNMEASURED_BYTES", 1 << 20)
    monkeypatch.setattr(files, "MAX_TABLE_BYTES", 200 << 20)
    megabyte = module.compress(b"A,500000,600000\n" * (1 << 16))
    assert len(files.decompress(megabyte * 6, "t")) == 6 << 20
    tracemalloc.start()
    with refused("table-too-large"):
        files.decompress(megabyte * 400, "t")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 << 20


def test_running_out_of_memory_is_explained(tmp_path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(files, "parse_text", exhausted)
    (tmp_path / "t.csv").write_text("id,x,y\n")
    run("tracks", tmp_path / "t.csv", error="table-exceeds-memory")
